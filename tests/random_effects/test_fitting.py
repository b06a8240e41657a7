import pickle
import warnings

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from scipy import spatial, stats
from sklearn.model_selection import KFold, cross_val_score

from benchmarks.random_effects import clustered_rows
from tests.random_effects.conftest import clinics, estimator, families
from torch_mixed_mssl import MixedMSSL, plots
from torch_mixed_mssl.random_effects import Groups, Related, Spatial


def selected(model):
    return set(model.effects_table()[["outcome", "covariate"]].itertuples(index=False, name=None))


def field(n=300, range_=0.15, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.random((n, 3)), columns=["east", "north", "x"])
    kernel = np.exp(-spatial.distance_matrix(*[X[["east", "north"]]] * 2) / range_)
    effects = np.linalg.cholesky(kernel) @ rng.normal(size=(n, 4))
    return X, pd.DataFrame(effects + 0.5 * rng.normal(size=(n, 4))).add_prefix("y"), effects


def test_group_level_covariates_are_not_mistaken_for_the_groups(grouped):
    model, X, _, shifts = grouped
    assert selected(model) == {("pressure", "age"), ("sick", "age")}
    assert model.covariate_names_ == list(X.columns[:-1])
    assert list(model.feature_names_in_) == list(X.columns)
    effects = model.random_effects_["clinic"]
    assert list(effects.index) == sorted(set(X.clinic))
    assert np.corrcoef(effects.pressure, shifts[:, 0])[0, 1] > 0.97
    truth = np.corrcoef(shifts.T)[0, 1]
    assert model.random_effect_correlation_["clinic"].iloc[0, 1] == pytest.approx(truth, abs=0.2)


@pytest.mark.parametrize("seed", [1003, 1012, 1031])
def test_without_effects_the_coefficients_beside_groups_are_exactly_zero(seed):
    X, Y, _ = clustered_rows(np.random.default_rng(seed), 0)
    assert not MixedMSSL(random_effects=[Groups("group")], random_state=0).fit(X, Y).coef_.any()


def test_a_real_group_level_effect_is_found():
    X, Y, _ = clinics(60, 6)
    model = estimator(Groups("clinic")).fit(X, Y.pressure + 12 * X.c3)
    assert {covariate for _, covariate in selected(model)} == {"age", "c3"}


def test_the_variance_table_adds_up(grouped):
    model, X, _, shifts = grouped
    shares, variances = model.variance_table(), model.variance_table(shares=False)
    assert list(shares) == ["covariates", "clinic", "residual"]
    np.testing.assert_allclose(shares.sum(axis=1), 1)
    np.testing.assert_allclose(variances.covariates, np.var(X.iloc[:, :-1] @ model.coef_.T, 0))
    assert variances.clinic.pressure == pytest.approx(100 * shifts[:, 0].var(), rel=0.2)
    assert "clinic: 20 levels" in model.summary()


def test_folds_by_group_warn_of_clustering_unless_it_is_modelled():
    X, Y, _ = clinics()
    with pytest.warns(UserWarning, match=r"'pressure'.* cluster by groups.*Groups\(column\)"):
        MixedMSSL(random_state=0, cv=2).fit(X[["age"]], Y, groups=X.clinic)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        MixedMSSL(random_state=0, cv=2).fit(X[["age"]], Y, groups=np.arange(400) % 20)
        model = estimator(Groups("clinic")).fit(X, Y, groups=X.clinic)
    assert selected(model) == {("pressure", "age"), ("sick", "age")}


def test_slopes_are_in_the_users_units_and_their_column_stays():
    X, Y, _ = clinics()
    slopes = pd.Series(np.random.default_rng(1).normal(size=20), X.clinic.unique())
    y = Y.pressure + X.clinic.map(slopes) * (X.age - 50)
    model = estimator(Groups("clinic", slopes=["age"]), unpenalized=["age"]).fit(
        X[["clinic", "age"]], y
    )
    total = model.coef_[0] + model.random_effects_["clinic:age"].iloc[:, 0]
    assert np.abs(total - 1 - slopes).mean() < 0.25


@pytest.mark.parametrize("selection", ["sparse", "predictive"])
def test_every_link_with_gaps_weights_and_offsets(selection):
    rng, group = np.random.default_rng(0), np.arange(300) // 15
    X, shifts = pd.DataFrame({"x": rng.normal(size=300), "g": group}), rng.normal(size=20)
    offset = rng.normal(size=300) / 2
    z = (X.x + shifts[group] + offset).to_numpy() + rng.normal(size=(4, 300))
    Y = pd.DataFrame(
        {"a": z[0].clip(-1), "b": np.digitize(z[1], [-1, 0, 1]), "c": np.exp(z[2]) // 1}
    )
    Y = Y.mask(rng.random(Y.shape) < 0.2)
    model = estimator(
        Groups("g"), selection=selection, outcome_types={"b": "ordinal", "c": "count"}
    )
    model.fit(X, Y, rng.uniform(0.5, 2, 300), offset=offset, limits={"a": (-1, None)})
    assert model.coef_.all()
    assert (model.random_effects_["g"].corrwith(pd.Series(shifts)) > 0.85).all()


def test_the_bootstrap_knows_how_few_the_groups_are():
    X, Y, _ = clinics()
    X, y = X[["c0", "age", "clinic"]], Y.pressure
    model = estimator(Groups("clinic"), unpenalized=["c0", "age"]).fit(X, y)
    _, between, within = model.variance_table(shares=False).iloc[0]
    covariance = between * np.equal.outer(*[np.array(X.clinic.tolist())] * 2) + within * np.eye(400)
    design = np.column_stack([X.c0, X.age, np.ones(400)])
    errors = np.linalg.inv(design.T @ np.linalg.solve(covariance, design)).diagonal() ** 0.5
    np.testing.assert_allclose(model.bootstrap(X, y).coef[:, 0].std(0), errors[:2], rtol=0.25)


def test_the_range_is_learned_and_new_places_are_interpolated():
    X, Y, effects = field()
    model = estimator(Spatial(["east", "north"], num_knots=150), diagonal=True).fit(
        X[:250], Y[:250]
    )
    assert 0.09 < model.spatial_range_["east+north"] < 0.25
    assert np.corrcoef(model.predict(X[250:]).ravel(), effects[250:].ravel())[0, 1] > 0.7
    mpl.use("agg")
    dots = plots.plot_spatial(model, "y2").collections[0]
    np.testing.assert_array_equal(dots.get_array(), model.random_effects_["east+north"].y2)
    pyplot.close()


def test_independent_species_keep_the_spatial_variance_that_they_have_alone():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(size=(400, 3)), columns=["east", "north", "x"])
    X[["east", "north"]] = X[["east", "north"]].to_numpy()[np.arange(400) % 25]
    X[["east", "north"]] += 0.01 * rng.normal(size=(400, 2))  # surveys come in clusters
    places = X[["east", "north"]].to_numpy()
    root = np.linalg.cholesky(np.exp(-spatial.distance.cdist(places, places) / 0.3))
    Y = 2.5 * root @ rng.normal(size=(400, 3)) + rng.normal(size=(400, 3))
    Y = (np.quantile(Y, 0.92, axis=0) < Y) * 1.0
    model = estimator(Spatial(["east", "north"], range=0.3), unpenalized=["x"], diagonal=True)
    together, *alone = (
        model.fit(X, y).variance_table(shares=False)["east+north"].to_numpy() for y in (Y, *Y.T)
    )
    np.testing.assert_allclose(together, np.concatenate(alone), rtol=0.3)


def test_a_range_is_learned_in_inference_mode_too():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(size=(80, 2)), columns=["east", "height"])
    y = np.sin(6 * X.east) + X.height + 0.3 * rng.normal(size=80)
    model = estimator(Spatial(["east"], num_knots=10))
    expected = model.fit(X, y).predict(X)
    with torch.inference_mode():
        np.testing.assert_allclose(model.fit(X, y).predict(X), expected)


def test_degrees_across_the_date_line_are_kilometres():
    X, Y, _ = field(80)
    degrees = X.assign(east=(179.5 + X.east + 180) % 360 - 180)
    kilometres = X.assign(east=111.195 * X.east, north=111.195 * X.north)
    first, second = (
        estimator(Spatial(["east", "north"], lonlat=lonlat, range=15))
        .fit(table, Y.y0)
        .predict(table)
        for lonlat, table in ((True, degrees), (False, kilometres))
    )
    np.testing.assert_allclose(first, second, atol=2e-3)


def test_repeated_dates_share_an_effect():
    rng, day = np.random.default_rng(0), np.arange(200) // 4
    X = pd.DataFrame({"day": pd.Timestamp("2020-01-01") + pd.to_timedelta(day, "D")})
    model = estimator(Spatial("day")).fit(X, np.sin(day / 5) + rng.normal(size=200) / 2)
    assert len(model.random_effects_["day"]) == 50
    assert np.abs(model.predict(X) - np.sin(day / 5)).mean() < 0.2


def test_a_singular_relationship_of_clones_is_a_grouping():
    X, Y, _ = clinics(10, 6)
    X = X[["age", "clinic"]]
    clones = pd.DataFrame(np.equal.outer(*[np.arange(60) // 6] * 2) * 3.0)
    related = estimator(Related("clinic", clones)).fit(X.assign(clinic=range(60)), Y.pressure)
    groups = estimator(Groups("clinic")).fit(X, Y.pressure)
    np.testing.assert_allclose(related.variance_table(), groups.variance_table(), atol=0.005)


def test_arrays_and_cross_validation_need_nothing_special():
    X, Y, _ = clinics()
    array = np.column_stack([pd.factorize(X.clinic)[0], X.age])
    model, folds = estimator(Groups(0), unpenalized=[1]), KFold(2, shuffle=True, random_state=0)
    assert cross_val_score(model, array, Y.pressure, cv=folds).min() > 0.6
    assert model.fit(array, Y.pressure).covariate_names_ == ["x1"]


def test_a_posterior_has_the_effects_of_the_mode(grouped):
    mode, X, Y, _ = grouped
    model = estimator(Groups("clinic"), selection="posterior", cv=None).fit(X, Y)
    assert stats.pearsonr(model.predict(X)[:, 0], mode.predict(X)[:, 0])[0] > 0.99
    np.testing.assert_allclose(model.variance_table(), mode.variance_table(), atol=0.15)


def test_every_kind_of_term_is_saved_and_pickled(tmp_path):
    X, y, relationship = families(12)
    X = X.assign(pen=np.arange(60) % 6, day=np.arange(60) % 15)
    terms = Related("animal", relationship), Groups("pen", ["x"]), Spatial("day", range=3)
    model = estimator(*terms).fit(X[5:], y[5:])
    model.save(tmp_path / "model")
    loaded = MixedMSSL.load(tmp_path / "model")
    for copy in (
        loaded,
        pickle.loads(pickle.dumps(model)),
        loaded.__sklearn_clone__().fit(X[5:], y[5:]),
    ):
        np.testing.assert_array_equal(copy.predict_interval(X), model.predict_interval(X))
        assert copy.summary() == model.summary()


def test_the_plot_stacks_the_shares_under_plain_names(grouped):
    mpl.use("agg")
    model, X, Y, _ = grouped
    name = r"_ward $\frac$"
    model = estimator(Groups(name)).fit(X.rename(columns={"clinic": name}), Y)
    ax = plots.plot_variance(model)
    ax.figure.canvas.draw()
    widths = [[bar.get_width() for bar in bars] for bars in ax.containers]
    np.testing.assert_allclose(widths, model.variance_table().T)
    assert ax.get_legend().get_texts()[1].get_text() == name
    with pytest.raises(ValueError, match="no Spatial term"):
        plots.plot_spatial(model)
    pyplot.close()


def test_an_outcome_that_is_constant_within_groups_converges():
    X, _, _ = clinics()
    model = estimator(Groups("clinic")).fit(X[["age", "clinic"]], np.arange(400) // 20 % 2)
    assert model.variance_table().clinic.item() > 0.9


@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
def test_close_outcomes_settle_under_several_terms():
    """Steps are damped here, and a damped score once drove the residual variances apart."""
    rng, n = np.random.default_rng(1), 120
    X = pd.DataFrame({"dose": rng.normal(size=n).round(2), "age": rng.normal(50, 10, n).round(1)})
    X["ward"], X["day"] = rng.choice(8, n), rng.integers(0, 10, n).astype(float)
    X["family"] = rng.choice(list("abcd"), n)
    level = X.dose + rng.normal(size=8)[X.ward] + rng.normal(size=n)
    sick, other = level + rng.normal(size=n) / 2 > 0, (level + rng.normal(size=n)) / 2
    kinship = pd.DataFrame(np.kron(np.eye(2), [[1, 0.5], [0.5, 1]]), list("abcd"), list("abcd"))
    terms = [
        Groups("ward", slopes=["age"]),
        Spatial("day", num_knots=6),
        Related("family", kinship),
    ]
    model = MixedMSSL(random_effects=terms, random_state=0, progress=False)
    model.fit(
        X, pd.DataFrame({"level": level, "sick": sick, "other": other}), rng.uniform(0.5, 1.5, n)
    )
    variances = np.diag(np.linalg.inv(model.precision_))
    np.testing.assert_allclose(variances[[0, 2]], [1, 0.5], rtol=0.35)


def test_the_intercepts_of_many_outcomes_that_share_a_field_settle_quickly():
    X, _, effects = field(500, 0.3)
    Y = 1.5 * effects[:, :1] + np.random.default_rng(1).normal(size=(500, 30)) > 0
    terms = [Spatial(["east", "north"], num_knots=40)]
    model = MixedMSSL(random_effects=terms, diagonal=True, random_state=0).fit(X, Y)
    assert model.n_iter_ < 25
