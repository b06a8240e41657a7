"""``MCECM.predictive``, against closed forms and against simulation from the program itself."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

from tests.helpers import PENALTIES, small_problem
from torch_mixed_mssl import MCECM, MixedMSSL, MixedOutcomeModel
from torch_mixed_mssl.distributions import (
    Basis,
    DiagonalPrecision,
    GaussianEffects,
    LatentRegression,
    SpikeSlabLaplace,
)
from torch_mixed_mssl.infer import Draws
from torch_mixed_mssl.random_effects import Groups

KINDS = ["continuous", "binary", "ordinal", "count"]
ONE_SD = stats.norm.cdf(1) - stats.norm.cdf(-1)


def scattered(df, count=6):
    """A model, three rows, and draws that lie far apart in every site."""
    model, X, Y = small_problem(KINDS, penalties={"df": df}, p=2, n=100)
    mode = MCECM(model, seed=0, tolerance=0.5).fit(X, Y).values
    values = {name: x.expand(count, *x.shape).clone() for name, x in mode.items()}
    for name, x in values.items():
        if name in ("B", "intercept") or name.startswith("gaps"):
            x *= (0.3 * torch.randn_like(x)).exp()
    root = torch.randn(count, 4, 1).double().mul(0.3).add(0.7)
    covariance = root * root.mT + 0.5 * torch.eye(4)
    scale = covariance.diagonal(0, 1, 2).sqrt()
    scale[:, 0] = 1
    values["Omega"] = (covariance / scale[..., None] / scale[:, None]).inverse()
    return model, X[:3], Y[:3], Draws(values, torch.empty(0), torch.empty(0))


def site_of(model, draws, index, *args, **kwargs):
    values = {name: x[index] for name, x in draws.values.items()}
    trace = pyro.poutine.trace(pyro.condition(model, values)).get_trace(*args, **kwargs)
    return trace.nodes["Y"]["fn"]


def simulated(model, draws, each, *args, **kwargs):
    sites = (site_of(model, draws, s, *args, **kwargs) for s in range(len(draws.values["B"])))
    return torch.cat([site.sample((each,)) for site in sites])


def assert_mean(found, samples, slack=0.003):
    error = samples.std(0) / len(samples) ** 0.5
    assert ((found - samples.mean(0)).abs() <= 4.5 * error + slack * samples.std(0) + 1e-9).all()


@pytest.mark.parametrize("df", [None, 6])
def test_draws_give_the_mixture_that_the_program_simulates(df):
    model, X, Y, draws = scattered(df)
    offset = torch.tensor([0.0, 0.3, -0.2]).double()
    predictive = MCECM(model).predictive(draws, X, offset=offset)
    samples = simulated(model, draws, 20_000, X, offset=offset)
    assert_mean(predictive.mean, samples, 0.02 if df else 0)
    own = predictive.sample((2, 30_000)).flatten(0, 1)
    # Rows share a draw, and so are correlated.
    assert_mean((own[:, 0] * own[:, 1]).mean(0), samples[:, 0] * samples[:, 1], 0.02)

    for limit, level in zip(predictive.interval(0.8), (0.1, 0.9), strict=True):
        assert ((samples < limit).double().mean(0) <= level + 0.005).all()
        assert ((samples <= limit).double().mean(0) >= level - 0.005).all()
    share = torch.special.ndtr(predictive.residuals(Y))
    assert (share >= (samples < Y).double().mean(0) - 0.006).all()
    assert (share <= (samples <= Y).double().mean(0) + 0.006).all()

    each = [site_of(model, draws, s, X, offset=offset).log_prob(Y) for s in range(6)]
    expected = torch.stack(each).logsumexp(0) - np.log(6)
    torch.testing.assert_close(predictive.log_prob(Y), expected, atol=0.02, rtol=0)


@pytest.mark.parametrize("df", [None, 6])
def test_conditioning_on_draws_agrees_with_rejection_sampling(df):
    model, X, _, draws = scattered(df)
    given = torch.full((3, 4), torch.nan).double()
    given[0, 1:3], given[1, 3] = torch.tensor([1.0, 1.0]), 0
    predictive = MCECM(model).predictive(draws, X, given)
    samples, own = simulated(model, draws, 60_000, X), predictive.sample((40_000,))
    lower, upper = predictive.interval(0.8)
    for row, known in enumerate(given):
        kept = samples[((samples[:, row] == known) | known.isnan()).all(1), row]
        assert_mean(predictive.mean[row], kept, 0.03)
        assert_mean(own[:, row].mean(0), kept, 0.03)
        assert_mean((own[:, row, 0] * own[:, row, 2]).mean(0), kept[:, 0] * kept[:, 2], 0.03)
        inside = (lower[row] <= kept) & (kept <= upper[row])
        assert inside[:, 0].double().mean() == pytest.approx(0.8, abs=0.02)
        event = torch.full_like(given, torch.nan)
        event[row, 1] = 1
        chance = predictive.log_prob(event)[row].exp()
        assert chance.item() == pytest.approx(kept[:, 1].mean().item(), abs=0.015)
    assert predictive.residuals(samples[0]).isnan().equal(given.isfinite())


def test_many_outcomes_are_conditioned_through_the_mixtures_moments():
    q, X = 12, torch.ones(1, 1).double()
    model = MixedOutcomeModel(["continuous"] * q, **PENALTIES, diagonal=True)
    B = torch.randn(50, 1, 1).double() + 0.1 * torch.randn(50, 1, q)
    values = {"B": B, "intercept": 0 * B[:, 0], "theta": B.new_full((50,), 0.5)}
    draws = Draws(values | {"Omega": torch.eye(q).double().expand(50, q, q)}, B, B)
    Y, mean, covariance = B[0] + 1, B[:, 0].mean(0), B[:, 0].T.cov() + torch.eye(q)
    found = MCECM(model).predictive(draws, X).log_prob(Y)
    assert found.item() == pytest.approx(stats.multivariate_normal(mean, covariance).logpdf(Y))
    given = Y.clone()
    given[0, 0] = torch.nan
    expected = mean[0] + covariance[0, 1:] @ covariance[1:, 1:].inverse() @ (Y[0] - mean)[1:]
    assert MCECM(model).predictive(draws, X, given).mean[0, 0] == pytest.approx(expected)


def own_program(X, Y, basis, Z):
    """One outcome, a term, a further site, and priors that are built from numbers."""
    B = pyro.sample("slopes", SpikeSlabLaplace(20.0, 1.0, 0.5).expand([2, 1]).to_event(2))
    level = pyro.sample("level", dist.Normal(0.0, 1.0).expand([1]).mask(False).to_event(1))
    noise = pyro.sample("noise", DiagonalPrecision(0.1, [False]))
    weight = pyro.sample("weight", dist.Normal(0.0, 3.0).expand([1, 1]).to_event(2))
    variance = pyro.sample("variance", dist.Exponential(0.1).expand([1]).to_event(1))
    offset = basis @ pyro.sample("U", GaussianEffects(basis, variance)) + Z @ weight
    outcomes = LatentRegression(X, B, noise, ["continuous"], intercept=level, offset=offset)
    with pyro.plate("rows", len(X)):
        pyro.sample("outcomes", outcomes, obs=Y)


@pytest.mark.parametrize("kind", ["new levels", "declared levels", "kernel"])
def test_a_mode_of_a_users_program_gives_the_kriging_distribution(kind):
    X, Z, level = torch.randn(72, 2).double(), torch.randn(72, 1).double(), torch.arange(72) // 6
    kernel = torch.eye(12).double()
    if kind == "kernel":
        kernel = (-(torch.arange(12.0) - torch.arange(12.0)[:, None]).abs().double() / 3).exp()

    def basis(index):
        if kind == "kernel":
            return Basis.from_kernel(kernel, index)
        return Basis.groups(index, 12 if kind == "declared levels" else None)

    effects = 2 * torch.linalg.cholesky(kernel) @ torch.randn(12, 1).double()
    Y = X[:, :1] + Z + effects[level] + torch.randn(72, 1)
    optimizer = MCECM(own_program, seed=0)
    fit = optimizer.fit(X[:60], Y[:60], basis(level[:60]), Z[:60])
    predictive, values = optimizer.predictive(fit, X, None, basis(level), Z), fit.values

    fixed = X @ values["slopes"] + values["level"] + Z @ values["weight"]
    prior, noise = values["variance"] * kernel[level][:, level], torch.eye(72) / values["noise"]
    gain = prior[:, :60] @ (prior + noise)[:60, :60].inverse()
    covariance = prior - gain @ prior[:60] + noise
    torch.testing.assert_close(predictive.mean, fixed + gain @ (Y - fixed)[:60], atol=0.01, rtol=0)
    lower, upper = predictive.interval(ONE_SD)
    torch.testing.assert_close(
        (upper - lower)[:, 0] / 2, covariance.diag().sqrt(), rtol=1e-3, atol=0
    )
    found = predictive.sample((20_000,))[..., 0].T.cov()
    assert (
        (found - covariance).abs() < 0.05 * covariance.diag().outer(covariance.diag()).sqrt()
    ).all()


@pytest.mark.filterwarnings("ignore::torch_mixed_mssl.ConvergenceWarning")
def test_intervals_at_known_levels_count_the_intercepts_uncertainty_once():
    rng, group = np.random.default_rng(0), np.arange(300) // 30
    X = pd.DataFrame({"x": rng.normal(size=300), "group": group})
    y = X.x + 5 * rng.normal(size=10)[group] + rng.normal(size=300)
    design = np.c_[X.x, np.eye(10)[group]]
    deviation = np.sqrt(np.linalg.lstsq(design, y)[1][0] / 289)
    width = 2 * stats.norm.ppf(0.9) * deviation * np.sqrt(1 + 1 / 30)
    options = {"selection": "posterior", "num_draws": 150, "random_state": 0}
    model = MixedMSSL(random_effects=[Groups("group")], **options).fit(X, y)
    lower, upper = model.predict_interval(X, 0.8)
    np.testing.assert_allclose(upper - lower, width, rtol=0.04)
    lower, upper = model.predict_interval(X[:1].assign(group=99), 0.8)
    assert upper - lower > 2.56 * model.random_effects_["group"].std().item()

    X, Y = torch.tensor(X[["x"]].to_numpy()), torch.tensor(y.to_numpy())[:, None]
    optimizer = MCECM(MixedOutcomeModel(["continuous"], **PENALTIES), seed=0)
    draws = optimizer.posterior(
        X, Y, bases={"g": Basis.groups(torch.tensor(group))}, num_draws=100, num_chains=4
    )
    bases = {"g": Basis.groups(torch.arange(11))}
    lower, upper = optimizer.predictive(draws, X[:11], bases=bases, num_draws=200).interval(0.8)
    np.testing.assert_allclose((upper - lower)[:10], width, rtol=0.04)
    assert (upper - lower)[10] > 2.56 * draws.mean["effects_g"].std()


def test_results_have_the_designs_dtype(dtype):
    model, X, Y = small_problem(dtype=dtype)
    predictive = MCECM(model).predictive(MCECM(model, seed=0).fit(X, Y), X)
    results = [
        predictive.mean,
        *predictive.interval(),
        predictive.sample(),
        predictive.residuals(Y),
    ]
    assert {(x.dtype, x.shape) for x in results} == {(dtype, Y.shape)}
    assert predictive.log_prob(Y).dtype == dtype


def test_what_does_not_fit_the_program_is_named():
    model, X, Y = small_problem()
    optimizer = MCECM(model, seed=0)
    fit, groups = optimizer.fit(X, Y), {"g": Basis.groups(torch.arange(200) % 3)}
    for call, message in [
        (lambda: optimizer.predictive(X, Y), "takes a Fit"),
        (lambda: optimizer.predictive(fit, X[:, :2]), r"site 'B' has shape \(2, 3\) at these rows"),
        (lambda: optimizer.predictive(fit, X, bases=groups), "no value for site 'variance_g'"),
        (lambda: optimizer.predictive(fit, X / 0), "X has NaN or infinite values"),
        (lambda: optimizer.predictive(fit, X).log_prob(Y[:5]), r"shape \(200, 3\)"),
        (lambda: optimizer.predictive(fit, X).residuals(Y + 1), "takes only 0 and 1"),
        (lambda: optimizer.predictive(fit, X).interval(95), "level must be between 0 and 1"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
