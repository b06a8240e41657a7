import numpy as np
import pyro
import pytest
import torch
from sklearn.decomposition import FactorAnalysis

from benchmarks.hidden_designs import hidden_factors
from tests.helpers import PENALTIES, direct_search_gain, small_data
from torch_mixed_mssl import MCECM, ConvergenceWarning, MixedOutcomeModel


def with_a_factor(kinds, n=150, seed=0):
    """Data from the program itself, at fixed values."""
    rng, q = np.random.default_rng(seed), len(kinds)
    model = MixedOutcomeModel(kinds, **PENALTIES, num_factors=1)
    X, precision = torch.tensor(rng.normal(size=(n, 2))), torch.eye(q).double()
    precision[0, 1] = precision[1, 0] = 0.6
    scale = precision.inverse().diagonal().sqrt()
    values = {
        "B": torch.tensor(rng.normal(size=(2, q)) * (rng.random((2, q)) < 0.4)),
        "intercept": torch.full((q,), 0.3).double(),
        "Omega": precision * scale.outer(scale),
        "loadings": torch.tensor(rng.uniform(0.7, 1.3, (q, 1))),
    }
    return model, X, pyro.poutine.condition(model, values)(X)


def factor_analysis(Y, rank):
    """The covariance, and the variances given the factors, by maximum likelihood."""
    options = {"diagonal": True, "diagonal_penalty": 0, "num_factors": rank}
    model = MixedOutcomeModel(["continuous"] * Y.shape[1], **PENALTIES, **options)
    # So many copies of each row make the prior of the loadings negligible.
    weights = torch.full((len(Y),), 100.0).double()
    values = MCECM(model, seed=0).fit(Y[:, :0], Y, weights=weights).values
    unique = values["Omega"].inverse()
    return values["loadings"] @ values["loadings"].T + unique, unique.diagonal()


def test_continuous_outcomes_give_the_factor_analysis_of_scikit_learn():
    Y = torch.tensor(hidden_factors(0, n=4000, q=24, pairs=0).Y[:, :12])
    expected = FactorAnalysis(2, tol=1e-9, svd_method="lapack", max_iter=10**5).fit(Y)
    np.testing.assert_allclose(factor_analysis(Y, 2)[0], expected.get_covariance(), atol=2e-3)


def test_a_heywood_case_converges_to_the_regression_on_the_outcome_that_is_the_factor():
    correlation = torch.tensor([[1, 0.8, 0.8], [0.8, 1, 0.5], [0.8, 0.5, 1]]).double()
    noise = torch.randn(500, 3, generator=torch.Generator().manual_seed(0)).double()
    Y = noise @ torch.linalg.cholesky(correlation).T
    covariance, unique = Y.T.cov(correction=0), factor_analysis(Y, 1)[1]
    expected = covariance.diagonal() - covariance[0].square() / covariance[0, 0]
    np.testing.assert_allclose(unique, expected, atol=1e-3)


@pytest.mark.parametrize(
    "kinds", [["continuous"] * 6, ["continuous", "binary", "continuous"] * 2], ids=str
)
def test_no_direct_search_improves_on_the_mode(kinds):
    model, X, Y = with_a_factor(kinds)
    Y[::7, 2] = torch.nan
    fit = MCECM(model, seed=0).fit(X, Y)
    assert fit.converged
    assert fit.values["Omega"][0, 1] != 0
    assert direct_search_gain(model, fit.values, X, Y) < 0.02


def test_known_loadings_count_in_the_mode():
    kinds = ["continuous"] * 5 + ["binary"]
    _, X, Y = with_a_factor(kinds)
    model = MixedOutcomeModel(kinds, **PENALTIES, known_loadings=np.ones((6, 1)))
    assert direct_search_gain(model, MCECM(model, seed=0).fit(X, Y).values, X, Y) < 0.02


def test_a_held_precision_stays():
    model, X, Y = with_a_factor(["continuous"] * 5)
    precision = torch.eye(5).double() + 0.2
    held = pyro.poutine.condition(model, {"Omega": precision, "eta": torch.tensor(0.5).double()})
    values = MCECM(held, seed=0).fit(X, Y).values
    assert "Omega" not in values
    assert direct_search_gain(held, values, X, Y) < 0.02


def test_a_weight_counts_as_repeats(dtype):
    model, X, Y = with_a_factor(["continuous", "binary", "binary"] * 2)
    X, Y, counts = X.to(dtype), Y.to(dtype), torch.arange(len(X)) % 3
    weighted = MCECM(model, seed=0).fit(X, Y, weights=counts.to(dtype)).values
    repeated = MCECM(model, seed=0).fit(*(x.repeat_interleave(counts, 0) for x in (X, Y))).values
    for values in (weighted, repeated):
        values["loadings"] = values["loadings"].abs()
    torch.testing.assert_close(weighted, repeated, atol=5e-3, rtol=0)


def test_a_path_ends_at_a_mode_and_bootstrap_draws_surround_it():
    model, X, Y = with_a_factor(["continuous"] * 6)
    optimizer = MCECM(model, seed=0)
    last = optimizer.path(X, Y, lambda0=[10.0, 25.0], xi0=[4.0, 8.0]).last.values
    assert direct_search_gain(model, last, X, Y) < 0.02
    draws = MCECM(model, seed=0, init=last).bootstrap(X, Y, num_draws=12).values["loadings"]
    assert ((draws.mean(0) - last["loadings"]).abs() < draws.std(0)).all()


def test_a_fit_that_is_cut_short_is_finite_and_says_so():
    model, X, Y = with_a_factor(["continuous", "binary"] * 3)
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        fit = MCECM(model, seed=0, max_iterations=3).fit(X, Y)
    assert all(value.isfinite().all() for value in fit.values.values())


def test_step_is_refused():
    data = small_data()
    model = MixedOutcomeModel(["continuous", "binary", "binary"], **PENALTIES, num_factors=1)
    with pytest.raises(ValueError, match=r"use fit\(\)"):
        MCECM(model).step(torch.tensor(data.X), torch.tensor(data.Y))
