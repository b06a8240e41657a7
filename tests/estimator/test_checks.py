import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import stats
from sklearn import metrics
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from tests.estimator.conftest import quick
from torch_mixed_mssl.links import Censored, Count
from torch_mixed_mssl.metrics import mixed_score
from torch_mixed_mssl.simulation import simulate


def test_residuals_are_standard_normal_for_every_link():
    kinds = ["continuous", "binary", "ordinal", "count", Count("log"), Censored(0), "proportion"]
    data = simulate(500, 3, kinds, signal=(0.3, 0.6), density=0.5, seed=0)
    fit, X = quick(kinds).fit(data.X, data.Y), data.X.repeat(8, 0)
    Y = fit.sample(X, random_state=1)[0]
    Y[0, 1] = np.nan
    residuals = fit.residuals(X, Y)
    assert np.argwhere(np.isnan(residuals)).tolist() == [[0, 1]]
    assert (stats.kstest(residuals[1:], "norm").pvalue > 0.002).all()


def test_a_continuous_residual_is_the_standardised_error_even_far_out(fitted, frames):
    X, Y = frames
    Y.loc[:1, "pressure"] += [120, -120]
    errors = (Y.pressure - fitted.predict(X)[:, 0]) / fitted.covariance_[0, 0] ** 0.5
    np.testing.assert_allclose(fitted.residuals(X, Y)[:, 0], errors, atol=1e-8)


def test_scores_match_scikit_learns(fitted, frames):
    (X, Y), weights = frames, np.arange(300) % 3
    table, predicted = fitted.score_table(X, Y, weights), fitted.predict(X)
    sick, given = (Y.sick == "yes", predicted[:, 1]), {"sample_weight": weights}
    density = stats.norm.logpdf(Y.pressure, predicted[:, 0], fitted.covariance_[0, 0] ** 0.5)
    expected = {
        ("visits", "r2"): metrics.r2_score(Y.visits, predicted[:, 3], **given),
        ("pressure", "rmse"): metrics.root_mean_squared_error(Y.pressure, predicted[:, 0], **given),
        ("pressure", "log_likelihood"): np.average(density, weights=weights),
        ("sick", "auc"): metrics.roc_auc_score(*sick, **given),
        ("sick", "brier"): metrics.brier_score_loss(*sick, **given),
        ("sick", "log_likelihood"): -metrics.log_loss(*sick, **given),
        ("stage", "accuracy"): np.average(
            fitted.predict_labels(X).stage == Y.stage.astype(str), weights=weights
        ),
    }
    assert {cell: table.loc[cell] for cell in expected} == pytest.approx(expected)
    assert np.isnan([table.r2["sick"], table.auc["pressure"]]).all()


def assay():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((120, 2)), rng.permutation(120), ["dose", "age"])
    lower, latent = X.age * 0 + rng.uniform(-1, 1, 120), X + rng.standard_normal((120, 2))
    return X, pd.DataFrame({"toxin": np.maximum(latent.dose, lower), "sick": latent.age > 0}), lower


@pytest.mark.parametrize("form", ["frame", "series"])
@pytest.mark.parametrize("scoring", [None, mixed_score])
def test_limits_offsets_and_weights_follow_their_rows(form, scoring):
    (X, Y, lower), expected = assay(), []
    by_row = {"offset": np.linspace(0, 1, 120), "sample_weight": np.arange(120) % 3}
    for train, test in KFold(2).split(X):
        learn, judge = (
            {"X": X.iloc[rows], "y": Y.iloc[rows], "limits": {"toxin": (lower.iloc[rows], None)}}
            | {name: values[rows] for name, values in by_row.items()}
            for rows in (train, test)
        )
        fit = quick().fit(**learn)
        table = fit.score_table(**judge)
        expected.append(
            (table.r2["toxin"] + table.auc["sick"]) / 2 if scoring else fit.score(**judge)
        )
    limits = (
        {"toxin": (lower, None)} if form == "series" else pd.DataFrame({("toxin", "lower"): lower})
    )
    with sklearn.config_context(enable_metadata_routing=True):
        params = by_row | {"limits": limits}
        scores = cross_val_score(quick(), X, Y, cv=2, scoring=scoring, params=params)
    np.testing.assert_allclose(scores, expected)


def test_limits_that_cannot_follow_say_so():
    X, Y, lower = assay()
    with pytest.raises(ValueError, match="give limits as a frame"):
        cross_val_score(quick(), X, Y, cv=2, params={"limits": {"toxin": (lower.to_numpy(), None)}})
    with pytest.warns(UserWarning, match="enable_metadata_routing"):
        cross_val_score(quick(), X, Y, cv=2, params={"limits": {"toxin": (lower, None)}})


def test_the_scorer_takes_pipelines_and_searches():
    X, Y, _ = assay()
    pipeline = make_pipeline(StandardScaler(), quick())
    search = GridSearchCV(pipeline, {"mixedmssl__lambda0": [1e4, 10]}, scoring=mixed_score, cv=2)
    assert search.fit(X, Y).best_params_ == {"mixedmssl__lambda0": 10}
    assert mixed_score(search, X, Y) == pytest.approx(
        mixed_score(quick(lambda0=10).fit(X, Y), X, Y)
    )
