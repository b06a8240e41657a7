import subprocess
import sys

import numpy as np
import pyro
import pytest
import torch
from pyro import poutine
from pyro.contrib.autoname import scope
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoDelta, AutoNormal, init_to_value
from scipy import stats

from tests.helpers import PENALTIES, log_joint, small_problem
from torch_mixed_mssl import MCECM, MixedOutcomeModel

EVERY_KIND = ["continuous", "binary", "ordinal", "count"]


def papers_log_posterior(values, X, Y, lambda0, lambda1, xi0, xi1):
    """For one continuous and two binary outcomes, in SciPy."""
    B, intercept, Omega, theta, eta = (
        values[k].numpy() for k in ("B", "intercept", "Omega", "theta", "eta")
    )
    X, Y, Sigma = X.numpy(), Y.numpy(), np.linalg.inv(Omega)
    mean = intercept + X @ B
    total = stats.norm(mean[:, 0], Sigma[0, 0] ** 0.5).logpdf(Y[:, 0]).sum()
    given = mean[:, 1:] + np.outer(Y[:, 0] - mean[:, 0], Sigma[0, 1:] / Sigma[0, 0])
    for row, sign in zip(given, 2 * Y[:, 1:] - 1, strict=True):
        spread = np.linalg.inv(Omega[1:, 1:]) * np.outer(sign, sign)
        total += np.log(stats.multivariate_normal.cdf(sign * row, cov=spread, abseps=1e-9))
    for entries, weight, spike, slab in (
        (B, theta, lambda0, lambda1),
        (Omega[np.triu_indices(3, 1)], eta, xi0, xi1),
    ):
        size = abs(entries)
        total += np.log(
            weight * slab * np.exp(-slab * size) + (1 - weight) * spike * np.exp(-spike * size)
        ).sum()
    return total - xi1 * Omega.trace() + (B.size - 1) * np.log1p(-theta) + 2 * np.log1p(-eta)


def test_the_trace_scores_the_papers_log_posterior():
    model, X, Y = small_problem(n=60)
    others = [small_problem(n=60, seed=seed) for seed in (1, 2)]
    points = [MCECM(model, seed=0).fit(X, y).values for y in (Y, *(other[2] for other in others))]
    gaps = [
        log_joint(model, v, X, Y).item() - papers_log_posterior(v, X, Y, **PENALTIES)
        for v in points
    ]
    assert np.ptp(gaps) < 1e-4


def test_it_simulates_without_outcomes(dtype, device):
    model = MixedOutcomeModel(["continuous", "binary", "count"], **PENALTIES)
    Y = model(torch.randn(7, 3, dtype=dtype, device=device))
    assert (Y.shape, Y.dtype) == ((7, 3), dtype)
    assert set(Y[:, 1].tolist()) <= {0, 1}


@pytest.fixture(scope="module")
def fitted():
    model, X, Y = small_problem(EVERY_KIND, n=80, p=3)
    return model, X, Y, MCECM(model, seed=0).fit(X, Y).values


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_draws_from_the_prior_and_from_a_fit(fitted, parallel):
    model, X, _, values = fitted
    assert Predictive(model, num_samples=3, parallel=parallel)(X)["Y"].shape == (3, 80, 4)
    posterior = {name: value.expand(200, *value.shape) for name, value in values.items()}
    draws = Predictive(model, posterior, parallel=parallel)(X)["Y"]
    expected = stats.norm.cdf((values["intercept"] + X @ values["B"])[:, 1])
    np.testing.assert_allclose(draws[:, :, 1].mean(0), expected, atol=4.5 * 0.5 / 200**0.5)


def test_fitted_gaps_are_refused_by_links_that_were_not_fitted(fitted):
    model, X, _, values = fitted
    fresh = MixedOutcomeModel([*model.links[:3], "count"], **PENALTIES)
    with pytest.raises(ValueError, match="belong to the links that were fitted"):
        poutine.condition(fresh, values)(X)


def test_do_scope_plate_and_rendering(fitted):
    model, X, Y, values = fitted
    forced = poutine.do(model, {"intercept": X.new_tensor([0, 1e4, 0, 0]), "B": 0 * values["B"]})
    assert forced(X)[:, 1].all()
    renamed = MCECM(scope(model, prefix="study"), seed=0).fit(X, Y).values
    assert torch.equal(renamed["study/B"], values["B"])
    with pyro.plate("replicates", 2, dim=-2):
        assert model(X).shape == (2, 80, 4)
    graph = pyro.render_model(model, model_args=(X, Y), render_distributions=True).source
    for edge in ("theta -> B", "eta -> Omega", "B -> Y", "Omega -> Y", "gaps_2 -> Y"):
        assert edge in graph


@pytest.mark.parametrize("guide_class", [AutoDelta, AutoNormal])
@pytest.mark.parametrize("kinds", [EVERY_KIND, ["binary"]])
def test_svi_runs_from_its_own_start(guide_class, kinds):
    model, X, Y = small_problem(kinds, n=40, p=2)
    elbo = Trace_ELBO(num_particles=2, vectorize_particles=True)
    svi = SVI(model, guide_class(model), pyro.optim.Adam({"lr": 0.05}), elbo)
    losses = [svi.step(X, Y) for _ in range(25)]
    assert np.mean(losses[-5:]) < losses[0]


def test_auto_delta_gains_nothing_from_the_mode():
    model, X, Y = small_problem(n=100)
    fit = MCECM(model, seed=0).fit(X, Y)
    guide = AutoDelta(model, init_loc_fn=init_to_value(values=fit.values))
    svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.003, "lrd": 0.97}), Trace_ELBO())
    losses = [svi.step(X, Y) for _ in range(150)]
    assert (fit.values["B"] == 0).any()
    assert losses[0] == pytest.approx(-log_joint(model, fit.values, X, Y).item())
    assert losses[0] - min(losses) < 0.5


def test_nuts_stays_around_the_mode():
    model, X, Y = small_problem(["continuous", "binary"], n=100, p=2, density=0.5)
    values = MCECM(model, seed=0).fit(X, Y).values
    kernel = NUTS(model, init_strategy=init_to_value(values=values), max_tree_depth=4)
    mcmc = MCMC(kernel, num_samples=30, warmup_steps=30, disable_progbar=True)
    mcmc.run(X, Y)
    draws = mcmc.get_samples()
    assert all(value.isfinite().all() for value in draws.values())
    assert (draws["B"].std(0) > 0.005).all()
    assert (draws["B"].mean(0) - values["B"]).abs().max() < 0.4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lambda0": 0.5}, "lambda0 must be above lambda1"),
        ({"xi1": 9.0}, "xi0 must be above xi1"),
        ({"lambda1": -1.0}, "lambda1 must be positive"),
        ({"xi0": [9.0, 10.0]}, "xi0 must be a number or broadcast"),
        ({"diagonal_penalty": -1}, "diagonal_penalty"),
        ({"theta_prior": (0, 1)}, "theta_prior"),
    ],
)
def test_bad_penalties_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        MixedOutcomeModel(["binary"] * 3, **PENALTIES | change)


def test_the_pyro_level_imports_neither_scikit_learn_nor_pandas():
    code = "import sys, torch_mixed_mssl; print({'sklearn', 'pandas', 'joblib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
