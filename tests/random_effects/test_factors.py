import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.hidden_designs import found_and_false, hidden_factors
from torch_mixed_mssl import MixedMSSL
from torch_mixed_mssl.links import Censored
from torch_mixed_mssl.random_effects import Factors, Groups
from torch_mixed_mssl.simulation import simulate


def fit(X, Y, *terms, types=None, weights=None, **options):
    model = MixedMSSL(types, random_effects=list(terms or [Factors()]), random_state=0, **options)
    return model.fit(X, Y, weights)


def edges(model, truth):
    return found_and_false(np.triu(model.precision_, 1), truth.precision)


def correlation(truth):
    covariance = truth.loadings @ truth.loadings.T + np.linalg.inv(truth.precision)
    return covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))


@pytest.fixture(scope="module")
def truth():
    return hidden_factors(0)


@pytest.fixture(scope="module")
def model(truth):
    index = [f"plot {i}" for i in range(len(truth.X))]
    return fit(pd.DataFrame(truth.X, index), pd.DataFrame(truth.Y, index))


@pytest.mark.parametrize("seed", [1, 2])
def test_with_many_rows_no_factor_stands_in_for_an_edge_and_no_edge_echoes_another(seed):
    truth = hidden_factors(seed, 3, n=3000, q=20, pairs=5)
    model = fit(truth.X, truth.Y)
    assert (model.factor_loadings_.shape[1], *edges(model, truth)) == (3, 5, 0)


@pytest.mark.filterwarnings("ignore:duplicated outcomes")
@pytest.mark.parametrize(("outcome", "noise"), [(0, 0.0), (0, 0.1), (29, 0.0)])
def test_an_outcome_that_repeats_another_gets_an_edge_and_at_most_one_factor(truth, outcome, noise):
    copy = truth.Y[:, outcome] + np.random.default_rng(0).normal(0, noise, len(truth.Y))
    model = fit(truth.X, np.c_[truth.Y, copy])
    assert model.factor_loadings_.shape[1] in (2, 3)
    assert model.partial_correlation_[outcome, -1] > 0.8


@pytest.mark.parametrize("selection", ["sparse", "predictive"])
@pytest.mark.parametrize("rank", [0, 2, 4])
def test_the_factors_and_the_network_are_told_apart(rank, selection):
    truth = hidden_factors(rank + 1, rank)
    model = fit(truth.X, truth.Y, selection=selection)
    found, false = edges(model, truth)
    assert model.factor_loadings_.shape == (30, rank)
    assert found >= 8
    assert false <= 1
    assert np.abs(model.residual_correlation_ - correlation(truth)).mean() < 0.04


def test_a_chain_of_edges_is_no_factor():
    rng = np.random.default_rng(0)
    covariance = 0.7 ** np.abs(np.subtract.outer(*[np.arange(20)] * 2))
    Y = rng.multivariate_normal(np.zeros(20), covariance, 600)
    Y[:, 10:] = Y[:, 10:] > 0
    model = fit(None, Y)
    assert model.factor_scores_.shape == (600, 0)
    assert found_and_false(np.triu(model.precision_, 1), np.eye(20, k=1)) == (19, 0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        MixedMSSL(random_state=0).fit(None, Y[:, :10])


def test_rare_independent_outcomes_have_no_factors_and_no_edges():
    rng = np.random.default_rng(0)
    Y = rng.random((300, 150)) < np.geomspace(0.004, 0.3, 150)
    with pytest.warns(UserWarning, match="outcomes"):
        model = fit(None, Y * 1.0)
    assert model.factor_loadings_.shape[1] == len(model.edges_table()) == 0


def test_spare_factors_leave_the_edges(truth):
    model = fit(truth.X, truth.Y, Factors(4))
    assert (model.factor_loadings_ != 0).any().sum() == 4
    assert edges(model, truth)[0] >= 8


def test_every_link_with_gaps_and_weights():
    truth, rng = hidden_factors(1, n=800, q=40), np.random.default_rng(0)
    Y, types = truth.Y.copy(), [None] * 40
    Y[:, :4], types[:4] = np.floor(np.exp(Y[:, :4] / 2 + 1)), ["count"] * 4
    Y[:, 4:8], types[4:8] = np.digitize(Y[:, 4:8], [-1, 0, 1]), ["ordinal"] * 4
    Y[:, 8:12], types[8:12] = Y[:, 8:12].clip(min=-0.5), [Censored(-0.5)] * 4
    Y[:, 12:16] = np.sin((0.6 + Y[:, 12:16] / 4).clip(0, np.pi / 2)) ** 2
    types[12:16] = ["proportion"] * 4
    Y[rng.random(Y.shape) < 0.1] = np.nan
    model = fit(truth.X, Y, types=types, weights=rng.uniform(0.5, 1.5, 800))
    assert model.factor_loadings_.shape[1] == 2
    assert edges(model, truth)[1] <= 1
    assert np.abs(model.residual_correlation_ - correlation(truth)).mean() < 0.04


def test_group_effects_are_not_taken_for_factors():
    truth, rng = hidden_factors(2, rank=1, q=16, pairs=4), np.random.default_rng(0)
    site = np.arange(1000) % 100
    shifts = rng.normal(size=(100, 1)) * rng.normal(size=8) + rng.normal(0, 0.5, (100, 8))
    Y = truth.Y + np.pad(shifts[site], [(0, 0), (0, 8)])
    model = fit(
        pd.DataFrame(truth.X).assign(site=site).rename(columns=str), Y, Groups("site"), Factors()
    )
    assert list(model.variance_table()) == ["covariates", "site", "factors", "residual"]
    assert model.factor_loadings_.shape[1] == 1
    assert np.abs(model.residual_correlation_ - correlation(truth)).mean() < 0.04


def test_loadings_have_a_fixed_rotation_and_sign(truth, model):
    order = np.random.default_rng(0).permutation(30)
    other = fit(truth.X, truth.Y[:, order])
    np.testing.assert_allclose(
        other.factor_loadings_, model.factor_loadings_.iloc[order], atol=0.03
    )
    standardized = (
        model.factor_loadings_.to_numpy() / np.sqrt(model.covariance_.diagonal())[:, None]
    )
    gram = standardized.T @ standardized
    assert abs(gram[0, 1]) < 1e-9
    assert gram[0, 0] > gram[1, 1]
    assert (standardized.max(0) > -standardized.min(0)).all()


def test_scores_likelihoods_and_conditional_means_are_the_closed_forms():
    truth = hidden_factors(3, q=24, pairs=8)
    X, Y = truth.X, truth.Y[:, :12] * np.geomspace(0.1, 100, 12)
    model = fit(X, Y, Factors(2))
    loadings, covariance = model.factor_loadings_.to_numpy(), model.covariance_
    np.testing.assert_allclose(covariance, loadings @ loadings.T + np.linalg.inv(model.precision_))
    residuals = Y - model.predict(X)
    expected = residuals @ np.linalg.solve(covariance, loadings)
    np.testing.assert_allclose(model.factor_scores_, expected, atol=1e-8)
    density = stats.multivariate_normal(cov=covariance).logpdf(residuals)
    np.testing.assert_allclose(model.log_likelihood(X, Y), density)
    given = np.column_stack([np.full(len(Y), np.nan), Y[:, 1:]])
    shift = residuals[:, 1:] @ np.linalg.solve(covariance[1:, 1:], covariance[1:, 0])
    np.testing.assert_allclose(model.predict(X, given=given)[:, 0], model.predict(X)[:, 0] + shift)
    table = model.variance_table(shares=False)
    np.testing.assert_allclose(table.factors, np.square(loadings).sum(1))
    np.testing.assert_allclose(table.factors + table.residual, covariance.diagonal())


def test_a_saved_fit_is_whole(truth, model, tmp_path):
    model.save(tmp_path / "model")
    X, Y = pd.DataFrame(truth.X[:5]), pd.DataFrame(truth.Y[:5])
    for copy in (MixedMSSL.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert copy.random_effects == [Factors()]
        assert copy.summary() == model.summary()
        pd.testing.assert_frame_equal(copy.factor_scores_, model.factor_scores_)
        np.testing.assert_array_equal(copy.log_likelihood(X, Y), model.log_likelihood(X, Y))
    assert model.factor_scores_.index[3] == "plot 3"


def test_the_bootstrap_keeps_the_network_that_the_factors_leave(truth, model):
    draws = model.bootstrap(pd.DataFrame(truth.X), pd.DataFrame(truth.Y), num_draws=6)
    usual = np.triu((draws.precision != 0).mean(0) > 0.5, 1)
    assert found_and_false(usual, truth.precision) == edges(model, truth)
    assert draws.values["loadings"].shape == (6, 30, 2)


@pytest.mark.parametrize("p", [10, 300])
def test_a_strong_factor_is_warned_of(p):
    truth = hidden_factors(0, q=16, pairs=0)
    X = np.hstack([truth.X, np.random.default_rng(0).normal(size=(1000, p - 10))])
    with pytest.warns(UserWarning, match=r"strong factor.*Factors\(\)"):
        MixedMSSL(random_state=0).fit(X, truth.Y)


@pytest.mark.parametrize("network", ["pairs", "a strong chain"])
def test_no_factor_is_not_warned_of(network):
    truth = hidden_factors(0, rank=0)
    if network == "a strong chain":
        truth = simulate(1000, 20, 10, signal=(0.3, 1), density=0.1, seed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        MixedMSSL(random_state=0).fit(truth.X, truth.Y)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ([Factors(30)], {}, "below that of the 30 outcomes"),
        ([Factors(1.5)], {}, "whole number"),
        ([Factors(), Factors(2)], {}, "more than once"),
        ([Factors()], {"df": 4}, "heavy tails"),
    ],
)
def test_bad_terms_are_named(truth, terms, options, message):
    with pytest.raises(ValueError, match=message):
        fit(truth.X, truth.Y, *terms, **options)
