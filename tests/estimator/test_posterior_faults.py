"""Cases in which a sampler can be wrong without any sign of it, each with its right value."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats
from sklearn.metrics import r2_score

from benchmarks.posterior import pairs
from torch_mixed_mssl import MixedMSSL
from torch_mixed_mssl.random_effects import Groups


def fit(X, Y, kinds=None, sample_weight=None, **options):
    model = MixedMSSL(kinds, selection="posterior", random_state=0, **options)
    return model.fit(X, Y, sample_weight)


def test_a_covariate_and_its_square_are_found_together():
    rng = np.random.default_rng(0)
    t = rng.uniform(10, 20, 300)
    X, y = (
        np.c_[t, t**2, rng.normal(size=(300, 8))],
        -3 * ((t - 15) / 5) ** 2 + rng.normal(size=300),
    )
    model = fit(X, y)
    assert model.inclusion_probability_[:2].min() > 0.99
    assert r2_score(y, model.predict(X)) == pytest.approx(0.45, abs=0.07)


def test_correlated_covariates_with_opposite_effects_are_found_together():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(300, 200))
    X[:, 1] = 0.95 * X[:, 0] + np.sqrt(1 - 0.95**2) * X[:, 1]
    model = fit(X, 1.4 * (X[:, 0] - X[:, 1]) + rng.normal(size=300))
    assert model.inclusion_probability_[:2].min() > 0.99


@pytest.mark.filterwarnings("ignore:the chains disagree")
@pytest.mark.parametrize("kind", ["continuous", "count", "ordinal"])
def test_clear_edges_are_found(kind):
    Y, true = pairs(kind, 0)
    selected = fit(None, Y, kind, num_draws=150).selected_edges(0.1)
    assert (selected & true).sum() >= 2 * 9
    assert (selected & ~true).sum() <= 2 * 2


@pytest.mark.parametrize("num_noise", [0, 150])
def test_one_effect_among_near_copies_has_a_credible_set(num_noise):
    rng = np.random.default_rng(2)
    copies = rng.normal(size=(300, 1)) + 0.1 * rng.normal(size=(300, 50))
    y = 8 / np.sqrt(300) * copies[:, 0] + rng.normal(size=300)
    sets = fit(np.c_[copies, rng.normal(size=(300, num_noise))], y).credible_sets()
    assert len(sets) == 1
    assert "x0" in sets.covariates[0]


def test_many_clear_effects_are_not_blurred():
    rng = np.random.default_rng(3)
    X = signal.lfilter([0.6], [1, -0.8], rng.normal(size=(600, 320)))[:, 20:]
    true = np.isin(np.arange(300), rng.choice(300, 37, replace=False))
    model = fit(X, X @ (true * rng.choice([-0.5, 0.5], 300)) + rng.normal(size=600))
    assert model.inclusion_probability_.sum() == pytest.approx(37, abs=6)
    assert 1 - true[model.selected(0.1)].mean() <= 0.13


def test_intervals_at_known_levels_count_uncertainty_once():
    rng, groups = np.random.default_rng(4), np.arange(300) % 10
    X = pd.DataFrame({"x": rng.normal(size=300), "group": groups})
    y = X.x + 5 * rng.normal(size=10)[groups] + rng.normal(size=300)
    lower, upper = fit(X, y, random_effects=[Groups("group")]).predict_interval(X, 0.8)
    assert (upper - lower).mean() == pytest.approx(2.6, abs=0.2)


def test_a_table_of_a_million_counts_has_the_spread_of_its_correlation():
    Y, counts = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]), np.array([1, 0.5, 0.5, 1]) * 1e6 / 3
    model = fit(None, Y, "binary", counts.round(), weight_kind="frequency")
    precision = model.to_arviz().posterior["precision"].to_numpy()
    correlation = -precision[..., 0, 1] / precision[..., 0, 0]
    # The outcomes agree with probability 1/2 + arcsin(correlation) / pi.
    error = stats.binom(10**6, 2 / 3).std() / 1e6 * np.pi * np.cos(np.pi / 6)
    assert correlation.mean() == pytest.approx(0.5, abs=error)
    assert correlation.std() == pytest.approx(error, rel=0.15)


def test_an_outcome_with_almost_no_noise_keeps_its_effects():
    rng = np.random.default_rng(5)
    X = rng.normal(size=(100, 4))
    model = fit(X, X[:, 0] + 1e-3 * X[:, 1] + 1e-5 * rng.normal(size=100))
    assert model.inclusion_probability_ == pytest.approx([1, 1, 0, 0], abs=0.05)
    assert model.covariance_**0.5 == pytest.approx(1e-5, rel=0.2)
