"""The chains against quadrature and closed forms, and the contract of ``MCECM.posterior``."""

import copy
import pickle

import arviz
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Predictive
from scipy import signal, special, stats

from benchmarks import exact_posterior as exact
from tests.helpers import small_problem
from torch_mixed_mssl import MCECM, ConvergenceWarning, MixedOutcomeModel
from torch_mixed_mssl.distributions import (
    Basis,
    GaussianEffects,
    LatentRegression,
    SpikeSlabLaplace,
)
from torch_mixed_mssl.infer.posterior import summary
from torch_mixed_mssl.infer.posterior.diagnostics import diagnose
from torch_mixed_mssl.links import Ordinal

# Many short chains cost little more than a few on problems this small.
RUN = {"num_chains": 32, "num_draws": 200, "num_warmup": 60}
LONG = RUN | {"num_chains": 128}
SHORT = {"num_chains": 4, "num_draws": 8, "num_warmup": 6}
BOUND = 0.03
# R-hat judges each chain, and these are many and short. Their mean is held to the exact value.
pytestmark = pytest.mark.filterwarnings("ignore:the chains disagree")


def sample(model, *arrays, given=None, run=RUN, **kwargs):
    given = {
        name: torch.tensor(value, dtype=torch.float64) for name, value in (given or {}).items()
    }
    tensors = (torch.tensor(x, dtype=torch.float64) for x in arrays)
    return MCECM(pyro.condition(model, given), seed=0).posterior(*tensors, **run, **kwargs)


def model_of(kinds, spike=20.0, **options):
    return MixedOutcomeModel(kinds, lambda0=spike, lambda1=1.0, xi0=10.0, xi1=1.0, **options)


def correlated(n, p, rng, correlation=0.8):
    return np.sqrt(correlation) * rng.normal(size=(n, 1)) + np.sqrt(1 - correlation) * rng.normal(
        size=(n, p)
    )


def assert_close(posterior, probability, mean):
    found = posterior.inclusion_probability["B"].flatten()
    assert found == pytest.approx(probability[: len(found)], abs=BOUND)
    assert posterior.mean["B"].flatten() == pytest.approx(mean[: len(found)], abs=0.02)


@pytest.mark.parametrize("spike", [4.0, 500.0])
def test_a_continuous_outcome_agrees_with_quadrature(spike):
    rng = np.random.default_rng(0)
    X = correlated(50, 3, rng) + 1
    y = 0.6 * X[:, 0] + rng.normal(size=50)
    grid = [exact.axis(2.5, 1 / spike, 30)] * 3
    wanted = exact.integrate(exact.gaussian(X, y, 1.0), grid, [(spike, 1.0, 0.3)] * 3)
    assert ((wanted[0] > 0.1) & (wanted[0] < 0.9)).any()
    model = model_of(["continuous"], spike, diagonal=True)
    assert_close(sample(model, X, y[:, None], given={"theta": 0.3}), *wanted)


@pytest.mark.parametrize("most", [1, 3])
def test_a_binary_outcome_with_frequencies_agrees_with_quadrature(most):
    rng = np.random.default_rng(1)
    X, weights = correlated(60 // most, 2, rng), rng.integers(1, most + 1, 60 // most)
    y = (0.3 + 0.6 * X[:, 0] + rng.normal(size=len(X)) > 0).astype(float)
    grid = [exact.axis(3, 0.05, 30)] * 2 + [exact.axis(2, 2, 12)]
    wanted = exact.integrate(exact.probit(X, y, weights), grid, [(20.0, 1.0, 0.3)] * 2 + [None])
    model, weights = model_of(["binary"], diagonal=True), torch.tensor(weights).double()
    posterior = sample(model, X, y[:, None], given={"theta": 0.3}, run=LONG, weights=weights)
    assert_close(posterior, *wanted)
    assert posterior.mean["intercept"].item() == pytest.approx(wanted[1][2], abs=0.02)


def test_heavy_tailed_residuals_agree_with_quadrature():
    rng = np.random.default_rng(9)
    x = rng.normal(size=40)
    y = 0.4 * x + rng.standard_t(3, 40)
    y[0] = 50

    def log_likelihood(at):
        return stats.t(3).logpdf(y - at[:, :1] * x - at[:, 1:]).sum(1)

    grid = [exact.axis(2, 0.05, 60), exact.axis(2, 2, 30)]
    wanted = exact.integrate(log_likelihood, grid, [(20, 1, 0.4), None])
    model, given = model_of(["continuous"], diagonal=True, df=3), {"theta": 0.4, "Omega": [[1]]}
    assert_close(sample(model, x[:, None], y[:, None], given=given, run=LONG), *wanted)


def test_a_latent_slab_weight_is_integrated_out():
    rng = np.random.default_rng(2)
    X = rng.normal(size=(50, 1))
    y = 0.3 * X[:, 0] + rng.normal(size=50)
    # With one entry, only the mean of the weight's prior matters.
    wanted = exact.integrate(exact.gaussian(X, y, 1.0), [exact.axis(2, 0.05, 200)], [(20, 1, 0.25)])
    model = model_of(["continuous"], diagonal=True, theta_prior=(1, 3))
    posterior = sample(model, X, y[:, None])
    assert_close(posterior, *wanted)
    assert posterior.mean["theta"].item() == pytest.approx((1 + wanted[0][0]) / 5, abs=0.01)


@pytest.mark.parametrize("pairs", [1, 3])
def test_correlated_mixed_outcomes_agree_with_quadrature(pairs):
    """With three pairs, outcomes share their turns, and a pair falls into one."""
    rng, covariance = np.random.default_rng(3), np.array([[1, 0.7], [0.7, 1]])
    x = rng.normal(size=60)
    Y = 0.3 * x[:, None] + rng.multivariate_normal([0, 0], covariance, 60)
    Y[:, 1] = Y[:, 1] > 0
    grid = [exact.axis(2, 0.05, 80)] * 2
    wanted = exact.integrate(exact.mixed_pair(x, Y, 0.7), grid, [(20.0, 1.0, 0.4)] * 2)
    order = [0, 1] if pairs == 1 else [0, 2, 3, 4, 1, 5]
    precision = np.kron(np.eye(pairs), np.linalg.inv(covariance))[np.ix_(order, order)]
    kinds = [["continuous", "binary"][k % 2] for k in order]
    given = {"theta": 0.4, "Omega": precision, "intercept": np.zeros(2 * pairs)}
    posterior = sample(
        model_of(kinds), x[:, None], np.tile(Y, pairs)[:, order], given=given, run=LONG
    )
    assert_close(posterior, *(np.tile(part, pairs)[order] for part in wanted))


def test_an_edge_between_continuous_outcomes_agrees_with_quadrature():
    Y = np.random.default_rng(4).multivariate_normal([0, 0], [[1, 0.3], [0.3, 1]], 50)
    S = np.cov(Y.T) * 49 + 2 * np.eye(2)

    def log_likelihood(at):
        edge, first, second = at.T
        determinant = (first * second - edge**2).clip(min=1e-300)
        return (49 * np.log(determinant) - S[0, 0] * first - S[1, 1] * second) / 2 - S[0, 1] * edge

    diagonal = np.linspace(0.05, 3.5, 50), np.ones(50)
    grid = [exact.axis(2, 0.1, 40), diagonal, diagonal]
    probability, mean = exact.integrate(log_likelihood, grid, [(10, 1, 0.5), None, None])
    assert 0.1 < probability[0] < 0.9
    posterior = sample(model_of(["continuous"] * 2), np.ones((50, 1)), Y, given={"eta": 0.5})
    assert posterior.inclusion_probability["Omega"][0, 1] == pytest.approx(
        probability[0], abs=BOUND
    )
    assert posterior.values["Omega"][:, 0, 1].mean() == pytest.approx(mean[0], abs=0.02)


def test_an_edge_between_binary_outcomes_is_close_to_quadrature():
    Y = np.random.default_rng(5).multivariate_normal([0, 0], [[1, 0.35], [0.35, 1]], 100) > 0
    wanted = exact.integrate(exact.binary_edge(Y, 1.0), [exact.axis(5, 0.1, 300)], [(10, 1, 0.5)])
    assert 0.1 < wanted[0][0] < 0.9
    given = {"eta": 0.5, "intercept": [0, 0], "theta": 0.5}
    posterior = sample(model_of(["binary"] * 2), np.zeros((100, 1)), Y, given=given)
    assert posterior.inclusion_probability["Omega"][0, 1] == pytest.approx(wanted[0][0], abs=BOUND)
    assert posterior.values["Omega"].inverse().diagonal(0, 1, 2) == pytest.approx(1.0)


def test_an_ordinal_outcome_with_gaps_and_an_offset_agrees_with_quadrature():
    rng = np.random.default_rng(6)
    x, offset = rng.normal(size=(2, 50))
    y = np.digitize(0.3 + 0.3 * x + offset + rng.normal(size=50), [0, 0.8]).astype(float)
    y[:5] = np.nan

    def log_likelihood(at):
        mean, gap = (at[:, :1] * x + at[:, 1:2] + offset)[:, 5:], at[:, 2:]
        below, above = special.ndtr(-mean), special.ndtr(mean - gap)
        chance = np.choose(y[5:].astype(int), [below, 1 - below - above, above]).clip(min=1e-300)
        return np.log(chance).sum(1) + 0.1 * (np.log(gap) - gap)[:, 0]

    grid = [exact.axis(2, 0.05, 30), exact.axis(2, 2, 15), (np.linspace(0.03, 3, 40), np.ones(40))]
    wanted = exact.integrate(log_likelihood, grid, [(20, 1, 0.4), None, None])
    model, offset = model_of([Ordinal(3)], diagonal=True), torch.tensor(offset)
    posterior = sample(model, x[:, None], y[:, None], given={"theta": 0.4}, offset=offset)
    assert_close(posterior, *wanted)
    assert posterior.mean["gaps_0"].item() == pytest.approx(wanted[1][2], abs=0.02)


def grouped(X, Y, basis, correlation):
    q = Y.shape[1]
    B = pyro.sample("B", SpikeSlabLaplace(*X.new_tensor([20, 1, 0.4])).expand([1, q]).to_event(2))
    intercept = pyro.sample("intercept", dist.Normal(X.new_zeros(q), 1).mask(False).to_event(1))
    variance = pyro.sample("variance", dist.Exponential(X.new_ones(q)).to_event(1))
    if correlation == "latent":
        correlation = pyro.sample("correlation", dist.LKJ(q, X.new_tensor(2.0)))
    offset = basis @ pyro.sample("U", GaussianEffects(basis, variance, correlation))
    identity, kinds = torch.eye(q).double(), ["continuous"] * q
    with pyro.plate("rows", len(X)):
        outcomes = LatentRegression(X, B, identity, kinds, intercept=intercept, offset=offset)
        pyro.sample("Y", outcomes, obs=Y)


@pytest.mark.parametrize("copies", [1, 5])
def test_a_covariate_that_is_constant_in_groups_agrees_with_quadrature(copies):
    rng, index = np.random.default_rng(7), np.arange(200) % 10
    x, shifts = rng.normal(size=(2, 10))
    y = (0.6 * x + shifts)[index] + rng.normal(size=200)
    means = y.reshape(20, 10).mean(0)

    def log_likelihood(at):
        squares, total = (means - at[:, :1] * x).var(1) * 10, at[:, 1] + 1 / 20
        return -(9 * np.log(total) + squares / total) / 2 - at[:, 1]

    grid = [exact.axis(3, 0.05, 100), (np.linspace(0.01, 10, 500), np.ones(500))]
    probability, mean = exact.integrate(log_likelihood, grid, [(20, 1, 0.4), None])
    assert 0.1 < probability[0] < 0.9
    basis, Y = Basis.groups(torch.tensor(index)), np.tile(y[:, None], copies)
    posterior = sample(grouped, x[index, None], Y, basis=basis, correlation=None)
    assert_close(posterior, probability[:1].repeat(copies), mean[:1].repeat(copies))
    assert posterior.mean["variance"] == pytest.approx(mean[1], rel=0.06)


def test_the_correlation_of_group_effects_agrees_with_quadrature():
    rng, index = np.random.default_rng(8), np.arange(60) % 12
    shifts = rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 12)
    Y = shifts[index] + rng.normal(size=(60, 2))
    S = np.cov(Y.reshape(5, 12, 2).mean(0).T) * 11

    def log_likelihood(at):
        r, first, second = at.T
        a, b, c = first + 0.2, second + 0.2, r * np.sqrt(first * second)
        misfit = (S[0, 0] * b + S[1, 1] * a - 2 * S[0, 1] * c) / (a * b - c * c)
        return -(11 * np.log(a * b - c * c) + misfit) / 2 - first - second + np.log1p(-r * r)

    variances = np.linspace(0.04, 8, 100), np.ones(100)
    _, mean = exact.integrate(
        log_likelihood, [exact.axis(1, 9, 20), variances, variances], [None] * 3
    )
    basis = Basis.groups(torch.arange(96) % 12)
    Y = np.r_[Y, np.full((36, 2), np.nan)]  # rows without outcomes change nothing
    posterior = sample(grouped, np.ones((96, 1)), Y, basis=basis, correlation="latent")
    assert posterior.mean["correlation"][0, 1] == pytest.approx(mean[0], abs=0.03)
    assert posterior.mean["variance"] == pytest.approx(mean[1:], rel=0.05)


@pytest.mark.parametrize("learn_prior", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_draws_suit_predictive_and_leave_the_global_state_alone(dtype, learn_prior):
    model, X, Y = small_problem(["continuous", "binary", "ordinal", "count"], dtype=dtype, n=60)
    state = torch.get_rng_state()
    first, second = (
        MCECM(model, seed=3).posterior(X, Y, learn_prior=learn_prior, **SHORT) for _ in range(2)
    )
    assert torch.equal(state, torch.get_rng_state())
    assert all(torch.equal(first.values[name], value) for name, value in second.values.items())
    assert first.values["B"].dtype == first.inclusion_probability["B"].dtype == dtype
    assert first.by_chain()["B"].shape == (4, 8, 5, 4)
    assert not any(x.is_inference() for x in (*first.values.values(), first.selected))
    assert Predictive(model, first.values)(X)["Y"].shape == (32, 60, 4)


def test_sparse_covariates_give_the_same_draws():
    model, X, Y = small_problem(n=60)
    X = X * (X.abs() > 1)
    dense, sparse = (MCECM(model, seed=0).posterior(x, Y, **SHORT) for x in (X, X.to_sparse()))
    torch.testing.assert_close(dense.mean, sparse.mean)


def test_kept_draws_are_bounded_and_the_averages_use_all(monkeypatch):
    model, X, Y = small_problem(n=60)
    full = MCECM(model, seed=0).posterior(X, Y, num_draws=40, num_chains=4)
    monkeypatch.setattr(summary, "_KEPT_ELEMENTS", 1000 // 16)
    thinned = MCECM(model, seed=0).posterior(X, Y, num_draws=40, num_chains=4)
    assert len(full.values["B"]) == 160
    assert sum(x.numel() for x in thinned.values.values()) <= 1000
    torch.testing.assert_close(full.inclusion_probability, thinned.inclusion_probability)


def test_chains_that_have_not_settled_warn():
    model, X, Y = small_problem(["binary"] * 3)
    start = {"B": torch.full((5, 3), 20.0)}
    with pytest.warns(ConvergenceWarning, match="chains disagree"):
        posterior = MCECM(model, seed=0, init=start).posterior(X, Y, num_draws=8, num_warmup=0)
    assert not posterior.converged.any()


def test_a_close_correlation_of_binary_outcomes_agrees_with_quadrature():
    Y = np.repeat([[0, 0], [1, 1], [0, 1], [1, 0]], [120, 120, 30, 30], 0)
    edge, width = exact.axis(8, 0.1, 2000)
    log_mass = exact.binary_edge(Y, 8.0)(edge[:, None]) + np.log(width)
    mass = special.softmax(log_mass + np.logaddexp(*exact.log_mixture(edge, 10, 1, 0.5)))
    wanted = mass @ (-2 * edge / (1 + np.sqrt(1 + 4 * edge**2)))
    model, given = model_of(["binary"] * 2, diagonal_penalty=8.0), {"eta": 0.5, "intercept": [0, 0]}
    draws = sample(model, np.zeros((300, 1)), Y, given=given).values["Omega"]
    assert draws.inverse()[:, 0, 1].mean() == pytest.approx(wanted, abs=0.005)


@pytest.mark.parametrize("family", ["normal", "student"])
def test_an_intercept_with_a_prior_leaves_the_slope_its_spread(family):
    """The normal has a step of its own, and the other is a further site."""
    rng = np.random.default_rng(10)
    x = rng.normal(3 if family == "normal" else 1, size=250)
    y = 1 + x + rng.normal(size=250)

    def program(X, Y):
        B = pyro.sample("B", SpikeSlabLaplace(20.0, 0.01, 0.5).expand([1, 1]).to_event(2))
        zero = X.new_zeros(1)
        prior = dist.Normal(zero, 100) if family == "normal" else dist.StudentT(5, zero, 100)
        level = pyro.sample("level", prior.to_event(1))
        outcomes = LatentRegression(X, B, X.new_ones(1, 1), ["continuous"], intercept=level)
        with pyro.plate("rows", len(X)):
            pyro.sample("Y", outcomes, obs=Y)

    run = RUN if family == "normal" else {"num_chains": 2, "num_draws": 300, "num_warmup": 40}
    draws = sample(program, x[:, None], y[:, None], run=run).values
    assert draws["B"].std() == pytest.approx(1 / (x.std() * 250**0.5), rel=0.15)
    assert draws["level"].std() == pytest.approx(
        np.hypot(1, x.mean() / x.std()) / 250**0.5, rel=0.15
    )


def test_a_parameter_is_not_held_in_silence():
    model, X, Y = small_problem(n=60)

    def program(X, Y):
        model(X, Y, offset=pyro.param("held slope", X.new_ones(())) * X[:, 0])

    with pytest.warns(UserWarning, match="'held slope'.* have no prior.* at the mode"):
        MCECM(program, seed=0).posterior(X, Y, **SHORT)
    assert pyro.param("held slope") != 1


def test_by_default_it_runs_until_it_is_precise_or_says_what_is_not():
    model, X, Y = small_problem(n=60)
    posterior = MCECM(model, seed=0).posterior(X, Y)
    assert posterior.converged.all()
    assert max(x.max() for x in posterior.r_hat.values()) <= 1.05
    assert min(x.min() for x in posterior.effective_draws.values()) >= 100
    with pytest.warns(ConvergenceWarning, match=r"R-hat is .* of outcome \d.*num_draws=\d+"):
        assert not MCECM(model, seed=0).posterior(X, Y, max_draws=10).converged.any()


def test_selections_and_sets_are_by_site_and_the_old_mask_stays():
    model, X, Y = small_problem(penalties={"unpenalized": [4]}, density=0.7, n=80)
    posterior = MCECM(model, seed=0).posterior(X, Y, num_draws=50, num_chains=4)
    selected, probability = posterior.selected(fdr=0.05), posterior.inclusion_probability["B"]
    assert 0 < (1 - probability[:4][selected["B"][:4]]).mean() <= 0.05
    assert selected["B"][4].all()
    assert selected["Omega"].equal(selected["Omega"].mT)
    sure = {(k, (j,)) for j, k in (probability[:4] >= 0.95).nonzero().tolist()}
    assert sure <= {found[:2] for found in posterior.credible_sets(0.95)}
    for mask in (copy.deepcopy(posterior.selected), pickle.loads(pickle.dumps(posterior.selected))):
        assert type(mask) is torch.Tensor
        assert mask.shape == (200, 5, 3)
    assert pickle.loads(pickle.dumps(posterior)).selected(0.05)["B"].equal(selected["B"])


@pytest.mark.parametrize(("length", "memory"), [(9, 0.0), (101, -0.5), (400, 0.95)])
def test_the_diagnostics_are_arvizs(length, memory):
    draws = signal.lfilter([1], [1, -memory], np.random.default_rng(0).standard_t(3, (4, length)))
    draws = np.stack([draws, draws.round() + np.arange(4)[:, None]], -1)
    r_hat, effective = diagnose(torch.tensor(draws))
    assert r_hat == pytest.approx([arviz.rhat(x) for x in draws.transpose(2, 0, 1)])
    assert effective == pytest.approx([arviz.ess(x) for x in draws.transpose(2, 0, 1)], rel=0.01)


@pytest.mark.parametrize("bad", [{"num_draws": 3}, {"num_chains": 0}, {"num_warmup": 1.5}])
def test_a_bad_schedule_is_refused_by_name(bad):
    model, X, Y = small_problem()
    with pytest.raises(ValueError, match=next(iter(bad))):
        MCECM(model).posterior(X, Y, **bad)


@pytest.mark.filterwarnings("ignore::torch_mixed_mssl.ConvergenceWarning")
def test_a_learned_prior_leaves_only_the_programs_own_sites_even_in_inference_mode():
    with torch.inference_mode():
        model, X, Y = small_problem()
        draws = MCECM(model, seed=0).posterior(X, Y, num_draws=8, learn_prior=True)
        MCECM(model, seed=0).posterior(X, Y, num_draws=8)
    assert draws.mean.keys() == MCECM(model, init=draws.mean).fit(X, Y).values.keys()
    assert type(draws.selected) is type(draws.selected)  # as assert_close demands
