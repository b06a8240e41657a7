import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.estimator.conftest import clinic, quick
from tests.helpers import small_data
from torch_mixed_mssl.results import prediction


def test_simulation_agrees_with_means_probabilities_and_intervals(fitted, frames):
    X = frames[0][:4]
    draws = fitted.sample(X, 40_000, random_state=0)
    assert (abs(draws.mean(0) - fitted.predict(X)) < 5 * draws.std(0) / 200 + 1e-4).all()
    stage = fitted.predict_probabilities(X)["stage"]
    np.testing.assert_allclose((draws[..., 2] == 2).mean(0), stage["high"], atol=0.0125)
    lower, upper = fitted.predict_interval(X, 0.8)
    inside = ((lower <= draws) & (draws <= upper)).mean(0)
    np.testing.assert_allclose(inside[:, 0], 0.8, atol=0.01)
    assert (inside > 0.79).all()
    np.testing.assert_array_equal(
        fitted.sample(X, 2, random_state=1), fitted.sample(X, 2, random_state=1)
    )


def test_conditional_prediction_agrees_with_rejection_sampling(fitted, frames):
    X = frames[0][:1]
    draws = fitted.sample(X, 200_000, random_state=0)[:, 0]
    kept = draws[(draws[:, 1] == 1) & (draws[:, 2] == 2)]
    predicted = fitted.predict(X, given=pd.DataFrame({"stage": ["high"], "sick": ["yes"]}))[0]
    assert (abs(predicted - kept.mean(0)) <= 5 * kept.std(0) / len(kept) ** 0.5).all()
    assert abs(predicted[0] - fitted.predict(X)[0, 0]) > 0.5


def test_gaussian_conditionals_and_likelihood_are_the_closed_forms():
    data = small_data(["continuous"] * 3)
    X, Y = data.X, data.Y * [1, 10, 0.1]
    fit = quick().fit(X, Y)
    residual, Sigma = Y - fit.predict(X), fit.covariance_
    np.testing.assert_allclose(
        fit.log_likelihood(X, Y), stats.multivariate_normal(cov=Sigma).logpdf(residual)
    )
    expected = Y.copy()
    expected[:, 1] += (
        residual[:, [0, 2]] @ np.linalg.solve(Sigma[::2, ::2], Sigma[::2, 1]) - residual[:, 1]
    )
    np.testing.assert_allclose(fit.predict(X, given=Y * [1, np.nan, 1]), expected)
    partial = np.linalg.inv(np.linalg.inv(Sigma)[:2, :2])
    assert fit.partial_correlation_[0, 1] == pytest.approx(
        partial[0, 1] / np.sqrt(partial[0, 0] * partial[1, 1])
    )
    assert fit.partial_correlation_[0, 1] > 0.3


def test_labels_are_the_users_own(fitted):
    X, Y = clinic(seed=1)
    labels = fitted.predict_labels(X.set_index(X.index + 10))
    assert labels.index[0] == 10
    assert (labels.sick.to_numpy() == Y.sick).mean() > 0.75
    assert set(labels.stage) == {"low", "mid", "high"}
    assert (fitted.predict_labels(X, given=Y[["sick"]]).sick == Y.sick).all()


def test_marginal_effects_are_changes_in_the_prediction(fitted, frames):
    X = frames[0]
    effects = fitted.marginal_effects(X).set_index(["outcome", "covariate"]).marginal_effect

    def contrast(name, high, low):
        return (
            fitted.predict(X.assign(**{name: high})) - fitted.predict(X.assign(**{name: low}))
        ).mean(0)

    assert effects["sick", "smoker[yes]"] == pytest.approx(contrast("smoker", "yes", "no")[1])
    assert effects["pressure", "site[west]"] == pytest.approx(contrast("site", "west", "east")[0])
    assert effects["visits", "dose"] == pytest.approx(
        contrast("dose", X.dose + 0.005, X.dose - 0.005)[3] * 100, rel=1e-3
    )


def test_chunks_do_not_change_results(fitted, frames, monkeypatch):
    X, Y, offset = frames[0][:20], frames[1][:20], np.linspace(0, 1, 20)

    def results():
        return (
            fitted.predict(X, offset=offset),
            fitted.predict(X, given=Y[["sick", "visits"]], offset=offset),
            fitted.log_likelihood(X, Y, offset=offset),
            fitted.marginal_effects(X, offset=offset).marginal_effect,
        )

    whole = results()
    monkeypatch.setattr(prediction, "_CHUNK_ELEMENTS", 500)
    for chunked, expected in zip(results(), whole, strict=True):
        np.testing.assert_allclose(chunked, expected)


def test_tables_name_the_true_effects(fitted):
    effects, edges = fitted.effects_table(), fitted.edges_table()
    assert list(zip(effects.outcome, effects.covariate, strict=True)) == [
        ("pressure", "age"),
        ("pressure", "site[west]"),
        ("sick", "dose"),
        ("sick", "smoker[yes]"),
        ("stage", "dose"),
        ("visits", "dose"),
    ]
    assert (effects.slab_probability > 0.99).all()
    assert len(edges) >= 3
    assert (edges.partial_correlation > 0).all()
    assert len(fitted.effects_table(include_zeros=True)) == 24
    assert len(fitted.edges_table(include_zeros=True)) == 6


def test_sure_screening_applies_the_papers_threshold():
    data = small_data(["continuous"] * 2, density=1)
    fit = quick(outcome_scale=None).fit(data.X, data.Y)
    threshold = 30 * np.sqrt(np.log(5) / (200 * 25)) * fit.precision_.diagonal()[:, None]
    expected = fit.coef_ * (abs(fit.coef_ * data.X.std(0)) > threshold)
    np.testing.assert_array_equal(fit.sure_screening(30), expected)
    assert 0 < np.count_nonzero(expected) < np.count_nonzero(fit.coef_)
