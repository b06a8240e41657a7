import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from benchmarks.hidden_designs import compositional, found_and_false
from torch_mixed_mssl import MixedMSSL
from torch_mixed_mssl.links import Count, Reads
from torch_mixed_mssl.random_effects import Factors, Groups


def fit(X, Y, types="count", offset=None, **options):
    return MixedMSSL(types, compositional=True, random_state=0, **options).fit(X, Y, offset=offset)


@pytest.fixture(scope="module")
def truth():
    return compositional(0)


@pytest.fixture(scope="module")
def model(truth):
    return fit(truth.X, truth.Y)


@given(st.floats(-3, 8), st.floats(0.3, 3))
def test_the_link_gives_the_poisson_lognormal(loc, scale):
    link = Reads(loc, scale)
    rates = np.exp(loc + scale * special.ndtri((np.arange(4000) + 0.5) / 4000))
    counts = torch.tensor(np.unique(np.floor(rates[200::400])))
    lower, upper = link.interval(counts)
    expected = stats.poisson.cdf(counts.numpy()[:, None], rates).mean(1)
    np.testing.assert_allclose(special.ndtr((upper.numpy() - loc) / scale), expected, atol=0.04)
    assert link.observe(upper - (upper - lower).clamp(max=1) / 2).equal(counts)


@pytest.mark.parametrize(
    ("design", "least_edges"),
    [({}, 8), ({"depth_ratio": 10}, 8), ({"log_depth": 4.7, "depth_ratio": 0.1}, 0)],
)
def test_effects_and_edges_are_those_of_the_abundances(design, least_edges):
    truth = compositional(1, **design)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = fit(truth.X, truth.Y)
    effects = found_and_false(model.coef_, truth.coef)
    edges = found_and_false(np.triu(model.precision_, 1), truth.precision)
    assert effects[0] >= (4 if least_edges else 3)
    assert edges[0] >= least_edges
    assert effects[1] + edges[1] <= 1
    assert model.coef_[-1, 0] == pytest.approx(2, abs=0.5)


def test_an_offset_in_fit_changes_nothing(truth, model):
    other = fit(truth.X, truth.Y, offset=np.log(truth.Y.sum(1)))
    np.testing.assert_allclose(other.coef_, model.coef_)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        np.testing.assert_allclose(other.predict(truth.X[:3]), model.predict(truth.X[:3]))


def test_predictions_are_expected_shares_or_counts(truth, model):
    X, totals = truth.X[:4], np.array([10.0, 100, 1000, 5000])
    rng = np.random.default_rng(0)
    noise = rng.multivariate_normal(np.zeros(31), model.covariance_, (40_000, 1))
    expected = special.softmax(model.intercept_ + X @ model.coef_.T + noise, -1).mean(0)
    shares = model.predict(X)
    np.testing.assert_allclose(shares, expected, rtol=0.1)
    np.testing.assert_allclose(shares.sum(1), 1)
    np.testing.assert_allclose(model.predict(X[2:]), shares[2:])
    np.testing.assert_allclose(model.predict(X, offset=np.log(totals)), shares * totals[:, None])
    samples = model.sample(X, 4000, offset=np.log(totals), random_state=0)
    assert (samples.sum(-1) == totals).all()
    np.testing.assert_allclose(samples.mean(0)[3] / 5000, expected[3], rtol=0.2)


def test_intervals_cover_and_residuals_are_normal(truth, model):
    offset = np.log(truth.Y.sum(1))
    lower, upper = model.predict_interval(truth.X, 0.8, offset=offset)
    assert 0.79 < np.mean((lower <= truth.Y) & (upper >= truth.Y)) < 0.9
    assert model.residuals(truth.X, truth.Y).std() == pytest.approx(1, abs=0.06)
    assert model.score(truth.X, truth.Y) == model.score(truth.X, truth.Y, offset=offset) > 0


def test_known_counts_tell_of_the_hidden_ones(truth, model):
    given, offset = truth.Y.astype(float), np.log(truth.Y.sum(1))
    given[:, :6] = np.nan
    plain, told = (model.predict(truth.X, given=x, offset=offset) for x in (None, given))
    np.testing.assert_array_equal(told[:, 6:], given[:, 6:])
    errors = [np.square(np.log1p(x) - np.log1p(truth.Y))[:, :6].mean() for x in (told, plain)]
    assert errors[0] < errors[1] / 2


def test_other_outcomes_stand_beside_the_counts(truth, tmp_path):
    rng = np.random.default_rng(0)
    Y = pd.DataFrame(truth.Y).add_prefix("taxon ").astype(float)
    types = dict.fromkeys(Y, "count") | {"taxon 0": Count("log")}
    Y = Y.mask(rng.random(Y.shape) < 0.05).assign(weight=5 + truth.X[:, 1] + rng.normal(size=200))
    X = pd.DataFrame(truth.X).add_prefix("x").assign(batch=np.arange(200) % 10)
    model = fit(X, Y, types, random_effects=[Factors(), Groups("batch")])
    assert found_and_false(model.coef_[:-1], truth.coef) == (4, 0)
    assert model.coef_[-1, 1] == pytest.approx(1, abs=0.2)
    assert model.outcome_types_[1] == "count"
    model.save(tmp_path / "model")
    counts = MixedMSSL.load(tmp_path / "model").predict(X, offset=np.full(200, 7.0))
    np.testing.assert_allclose(counts[:, :-1].sum(1), np.exp(7))
    np.testing.assert_allclose(counts[:, -1], model.predict(X)[:, -1])


def test_taxa_and_rows_without_reads_do_no_harm(truth):
    Y = np.pad(truth.Y, [(0, 0), (0, 2)])
    Y[0], Y[5, -1] = 0, 1
    with pytest.warns(UserWarning, match="constant"):
        model = fit(truth.X, Y)
    assert found_and_false(model.coef_[:-2], truth.coef) == (4, 0)
    assert model.predict(truth.X)[:, -2:].max() < 1e-3


def test_the_bootstrap_covers_the_effects(truth, model):
    lower, upper = model.bootstrap(truth.X, truth.Y, num_draws=20).interval(0.99)
    assert (lower[truth.coef != 0] > 0.5).all()
    assert ((lower < 0) & (upper > 0))[truth.coef == 0].mean() > 0.95


def test_the_log_total_as_an_offset_is_warned_of(truth):
    Y, options = truth.Y[:, -4:], {"lambda0": 50, "diagonal": True}
    with pytest.warns(UserWarning, match="compositional=True"):
        MixedMSSL("count", **options).fit(truth.X, Y, offset=np.log(Y.sum(1)))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*compositional")
        MixedMSSL("count", **options).fit(truth.X, Y, offset=truth.X[:, 1])


@pytest.mark.parametrize(
    ("types", "message"), [("continuous", "at least two counts"), (Count("sqrt"), "Count\\('log'")]
)
def test_what_is_no_composition_is_refused(truth, types, message):
    with pytest.raises(ValueError, match=message):
        fit(truth.X, truth.Y, types)
