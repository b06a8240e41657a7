"""Predictions, against the conditional normal distribution at the fitted parameters."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.random_effects.conftest import estimator, families
from torch_mixed_mssl.random_effects import Groups, Related, Spatial


def kriged(model, X, y, kernel, train):
    """The mean and standard deviation of new outcomes in all rows, given those of ``train``."""
    mean, noise = model.intercept_ + model.coef_[0] * X.x.to_numpy(), model.covariance_[0, 0]
    gain = np.linalg.solve(
        kernel[np.ix_(train, train)] + noise * np.eye(train.sum()), kernel[train]
    ).T
    variance = noise + kernel.diagonal() - (gain * kernel[:, train]).sum(1)
    return mean + gain @ (y - mean)[train], np.sqrt(variance)


def assert_predicts(model, X, expected, rtol=1e-3):
    lower, upper = model.predict_interval(X, stats.norm.cdf(1) - stats.norm.cdf(-1))
    np.testing.assert_allclose(model.predict(X), expected[0], atol=5e-3)
    np.testing.assert_allclose((upper - lower) / 2, expected[1], rtol=rtol)


def test_unseen_relatives_and_strangers():
    X, y, relationship = families()
    train = (X.index % 5 > 0) & (X.index >= 10)
    model = estimator(Related("animal", 7 * relationship.iloc[::-1])).fit(X[train], y[train])
    kernel = model.variance_table(shares=False).animal.item() * relationship.to_numpy()
    assert_predicts(model, X, kriged(model, X, y, kernel, train))
    assert set(model.random_effects_["animal"].index) == set(X.animal)


def test_new_times_near_and_far():
    X, y, _ = families()
    X, train = X[["x"]].assign(day=X.index // 2 + 1000 * (X.index > 195)), X.index < 180
    model = estimator(Spatial("day", range=4)).fit(X[train], y[train])
    kernel = np.exp(-np.abs(np.subtract.outer(*[X.day.to_numpy()] * 2)) / 4)
    kernel *= model.variance_table(shares=False).day.item() / (1 - kernel[:180, :180].mean())
    assert_predicts(model, X, kriged(model, X, y, kernel, train))


def test_known_and_new_levels_of_nested_groups():
    X, y, _ = families()
    X = X[["x"]].assign(family=X.index // 5, farm=X.index // 20)
    y = y + 2 * np.random.default_rng(0).normal(size=10)[X.farm]
    train = ((X.farm > 0) & (X.family % 8 != 7)).to_numpy()
    model = estimator(Groups("farm"), Groups("family")).fit(X[train], y[train])
    variances = model.variance_table(shares=False).iloc[0]
    kernel = sum(variances[t] * np.equal.outer(*[X[t].to_numpy()] * 2) for t in ("farm", "family"))
    assert_predicts(model, X, kriged(model, X, y, kernel, train), rtol=0.01)


def test_a_new_level_is_integrated_over_for_all_outcomes_together(grouped):
    model, X, Y, _ = grouped
    new, seen = X[:5].assign(clinic="elsewhere"), Y[:5]
    scale = np.sqrt(model.variance_table(shares=False).clinic.to_numpy())
    total = model.covariance_ + model.random_effect_correlation_["clinic"].to_numpy() * np.outer(
        scale, scale
    )
    mean = model.intercept_ + new.iloc[:, :-1].to_numpy() @ model.coef_.T
    np.testing.assert_allclose(
        model.predict(new)[:, 1], stats.norm.cdf(mean[:, 1] / total[1, 1] ** 0.5)
    )

    slope, pressure = total[0, 1] / total[0, 0], seen.pressure.to_numpy()
    chance = stats.norm.cdf(
        mean[:, 1] + slope * (pressure - mean[:, 0]), 0, (total[1, 1] - slope * total[0, 1]) ** 0.5
    )
    np.testing.assert_allclose(model.predict(new, given=seen[["pressure"]])[:, 1], chance)
    density = stats.norm.pdf(pressure, mean[:, 0], total[0, 0] ** 0.5)
    np.testing.assert_allclose(
        model.log_likelihood(new, seen), np.log(density * np.where(seen.sick, chance, 1 - chance))
    )


def test_rows_of_one_level_share_its_draw(grouped):
    model, X, _, _ = grouped
    rows = X[:5].assign(clinic=["new", "new", "other", "k00", "k00"])
    _, between, within = model.variance_table(shares=False).iloc[0]
    known = 1 / (1 / between + 20 / within)
    labels = pd.factorize(rows.clinic)[0]
    expected = np.equal.outer(labels, labels) * np.where(
        labels == 2, known, between
    ) + within * np.eye(5)
    draws = model.sample(rows, 20_000, random_state=0)[..., 0]
    error = np.sqrt(2 * np.outer(expected.diagonal(), expected.diagonal()) / len(draws))
    assert (np.abs(np.cov(draws.T) - expected) < 4 * error).all()


def test_a_misspelt_level_is_new_and_said_to_be(grouped):
    model, X, _, _ = grouped
    with pytest.warns(UserWarning, match="'K00 ', which is taken as a new level, not as 'k00'"):
        predicted = model.predict(X[:1].assign(clinic="K00 "))
    np.testing.assert_array_equal(predicted, model.predict(X[:1].assign(clinic="new")))
