"""Stray values, shares, no covariates, and messages that name the row."""

import io
import warnings

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, sparse, stats

from tests.estimator.conftest import quick
from torch_mixed_mssl import MixedMSSL, plots
from torch_mixed_mssl.links import Proportion
from torch_mixed_mssl.tables.outliers import warn_of_outliers

ORDINARY = {
    "normal": lambda rng, n: rng.normal(50, 10, n),
    "income": lambda rng, n: rng.lognormal(10, 1.2, n).round(),
    "count": lambda rng, n: rng.negative_binomial(0.2, 0.02, n),
    "rare count": lambda rng, n: rng.poisson(0.03, n) * rng.geometric(0.4, n),
    "rare indicator": lambda rng, n: np.arange(n) == 3,
    "indicator": lambda rng, n: rng.random(n) < 0.4,
    "age up to 99": lambda rng, n: rng.integers(18, 100, n),
    "returns": lambda rng, n: rng.standard_t(4, n),
}


def findings(columns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        matrix = torch.tensor(np.array(columns, dtype=float).T)
        warn_of_outliers(matrix, ["a"] * len(columns), pd.RangeIndex(len(matrix)), "X")
    return "".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("kind", ORDINARY)
def test_skewed_but_ordinary_columns_get_no_warning(kind):
    rng = np.random.default_rng(0)
    assert [findings([ORDINARY[kind](rng, n)]) for n in (30, 300, 3000) for _ in range(20)] == [
        ""
    ] * 60


@pytest.mark.parametrize(
    ("kind", "value", "count"),
    [
        ("normal", 9999, 1), ("normal", 512.3, 1), ("normal", 5000, 4), ("normal", -999, 180),
        ("income", -999, 20), ("income", 99999999, 1), ("indicator", 99, 10), ("count", -9, 5),
        ("returns", 9999, 30),
    ],
)  # fmt: skip
def test_a_stray_value_or_a_code_is_named(kind, value, count):
    column = ORDINARY[kind](np.random.default_rng(0), 300).astype(float)
    column[0], column[7 : 7 + count] = np.nan, value
    assert f"holds {value} in row 7" in findings([column])


@pytest.mark.parametrize(("table", "column"), [(0, "age"), (1, "pressure")])
def test_a_fit_names_the_column_the_row_and_the_value(frames, table, column):
    X, Y = (frame.set_axis([f"id{i}" for i in range(300)]) for frame in frames)
    (X, Y)[table].loc["id17", column] = 9999
    with pytest.warns(UserWarning, match=f"'{column}' of [Xy] holds 9999 in row 'id17'"):
        quick().fit(X, Y.pressure, np.arange(300) > 3)


def test_a_code_in_sparse_covariates_is_named(frames):
    X = np.where(np.arange(300) == 5, -999, frames[0].dose.clip(lower=0))[:, None]
    with pytest.warns(UserWarning, match="holds -999 in row 5"):
        quick().fit(sparse.csr_array(X), frames[1].pressure)


@pytest.mark.parametrize(
    ("argument", "column", "value"),
    [
        ("X", "age", np.inf), ("X", "age", np.nan), ("X", "age", "old"), ("y", "visits", 2.5),
        ("y", "pressure", np.inf), ("y", "pressure", "high"), ("offset", None, -np.inf),
        ("sample_weight", None, -1.0),
    ],
)  # fmt: skip
def test_errors_name_the_rows_label(frames, argument, column, value):
    X, Y = (frame.set_axis(range(1000, 1300)) for frame in frames)
    given = {"X": X, "y": Y, "offset": 0 * X.age, "sample_weight": 1.0 * (X.age > 30)}
    table = given[argument] = given[argument].astype({column: object} if column else float)
    table.loc[(1017, column) if column else 1017] = value
    with pytest.raises(ValueError, match="in row 1017"):
        quick({"visits": "count"}).fit(**given)


@pytest.mark.parametrize("selection", ["sparse", "predictive"])
@pytest.mark.parametrize("nothing", [lambda X: None, lambda X: X[[]]], ids=["None", "empty"])
def test_the_network_of_the_outcomes_alone(frames, nothing, selection, tmp_path):
    (X, Y), rng = frames, np.random.default_rng(0)
    Y = Y[["pressure", "sick"]].assign(twin=Y.pressure + rng.normal(0, 8, 300))
    MixedMSSL(selection=selection, random_state=0).fit(nothing(X), Y).save(tmp_path / "model")
    fit = MixedMSSL.load(tmp_path / "model")
    assert fit.coef_.shape == (3, 0)
    means = [Y.pressure.mean(), (Y.sick == "yes").mean(), Y.twin.mean()]
    np.testing.assert_allclose(fit.predict(nothing(X))[0], means, rtol=0.005)
    line = np.polyval(np.polyfit(Y.pressure, Y.twin, 1), Y.pressure)
    np.testing.assert_allclose(fit.predict(nothing(X), given=Y[["pressure"]])[:, 2], line, atol=1.5)
    assert "twin" in fit.summary()
    assert fit.bootstrap(nothing(X), Y, num_draws=2).coef.shape == (2, 3, 0)
    assert fit.marginal_effects(nothing(X)).empty
    assert fit.sure_screening().shape == (3, 0)
    mpl.use("agg")
    for plot in (plots.plot_network, plots.plot_effects, plots.plot_path, plots.plot_criterion):
        plot(fit).figure.canvas.draw()
    assert len(plots.plot_residuals(fit, nothing(X), Y).get_legend().get_texts()) == 3
    mpl.pyplot.close("all")


def test_no_covariates_at_given_penalties_is_maximum_likelihood(frames, fitted):
    y = frames[1].pressure
    fit = quick(diagonal_penalty=0).fit(None, y)
    assert (fit.intercept_, fit.covariance_.item()) == pytest.approx((y.mean(), y.var(ddof=0)))
    with pytest.raises(ValueError, match="must hold the covariates of fit"):
        fitted.predict(None)


def cover():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((400, 3))
    return X, np.sin((0.6 + 0.5 * X[:, 0] + rng.normal(0, 0.2, 400)).clip(0, np.pi / 2)) ** 2


def test_proportions_stay_between_0_and_1():
    X, y = cover()
    fit = MixedMSSL("proportion", random_state=0).fit(X, y)
    np.testing.assert_allclose(fit.coef_, [0.5, 0, 0], atol=0.03)
    for values in (fit.predict(9 * X), *fit.predict_interval(9 * X), fit.sample(X)):
        assert (values.min(), values.max()) == pytest.approx((0, 1), abs=1e-9)
        assert ((values >= 0) & (values <= 1)).all()
    with pytest.raises(ValueError, match="divide percentages by 100"):
        MixedMSSL("proportion").fit(X, 100 * y)
    assert "'proportion'" in quick().fit(X, y).summary()
    assert "'proportion'" not in quick().fit(X, 2 * y).summary()


def test_a_proportions_density_integrates_to_1_and_to_its_mean():
    X, y = cover()
    fit, row = quick("proportion").fit(X, y), np.array([[-0.8, 0, 0]])
    nodes, weights = np.polynomial.legendre.leggauss(200)
    angles = (nodes + 1) * np.pi / 4
    shares, weights = (
        np.r_[np.sin(angles) ** 2, 0, 1],
        np.r_[weights * np.pi / 4 * np.sin(2 * angles), 1, 1],
    )
    mass = np.exp(fit.log_likelihood(row.repeat(202, 0), shares)) * weights
    assert (mass.sum(), mass @ shares) == pytest.approx((1, fit.predict(row).item()))
    wide = integrate.quad(lambda z: np.sin(z) ** 2 * stats.norm.pdf(z, 1, 3), 0, np.pi / 2)[0]
    mean = Proportion().mean(*torch.tensor([1.0, 3.0]).double())
    assert mean.item() == pytest.approx(wide + stats.norm.sf(np.pi / 2, 1, 3))


def test_the_summary_gives_the_scale_of_each_outcomes_effects(fitted):
    lines = {line.split()[0]: line for line in fitted.summary().split("\n\n")[1].splitlines()}
    assert lines["pressure"].endswith("the outcome's units")
    assert lines["visits"].endswith("latent residual SDs")


@pytest.fixture(scope="module")
def heavy():
    rng = np.random.default_rng(0)
    X, scale = rng.standard_normal((300, 10)), stats.gamma(2, scale=0.5).rvs((300, 1), rng) ** -0.5
    noise = scale * rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 300)
    Y = np.c_[X[:, :3].sum(1) + noise[:, 0], X[:, 4] + noise[:, 1] > 0]
    Y[7, 0] = 9999
    with pytest.warns(UserWarning, match="9999 in row 7"):
        return MixedMSSL(df=4, random_state=0).fit(X, Y), X, Y


@pytest.mark.parametrize("selection", ["sparse", "posterior"])
@pytest.mark.filterwarnings("ignore:column 'y0'")
def test_heavy_tails_find_the_effects_that_one_code_erases(heavy, selection):
    _, X, Y = heavy
    fit = MixedMSSL(df=4, selection=selection, random_state=0).fit(X, Y)
    assert fit.effects_table().covariate.tolist() == ["x0", "x1", "x2", "x4"]
    np.testing.assert_allclose(fit.coef_[0, :3], 1, atol=0.2)


def test_predictions_have_the_heavy_tails(heavy):
    fit, X, _ = heavy
    X, (variance, shared) = X[:20], fit.covariance_[0]
    loc, given = (
        fit.intercept_ + X @ fit.coef_.T,
        np.c_[np.linspace(-9, 9, 20), np.full(20, np.nan)],
    )
    np.testing.assert_allclose(fit.predict(X)[:, 1], stats.t.cdf(loc[:, 1], 4), atol=2e-3)
    upper = stats.t.ppf(0.975, 4, loc[:, 0], variance**0.5)
    np.testing.assert_allclose(fit.predict_interval(X)[1][:, 0], upper)
    error = given[:, 0] - loc[:, 0]
    spread = np.sqrt((1 - shared**2 / variance) * (4 + error**2 / variance) / 5)
    expected = stats.t.cdf((loc[:, 1] + shared / variance * error) / spread, 5)
    np.testing.assert_allclose(fit.predict(X, given=given)[:, 1], expected, atol=2e-3)
    np.testing.assert_allclose(
        fit.log_likelihood(X, given), stats.t.logpdf(error, 4, 0, variance**0.5)
    )
    X = X.repeat(200, 0)
    assert (
        stats.kstest(fit.residuals(X, fit.sample(X, random_state=1)[0]), "norm").pvalue > 0.005
    ).all()


@pytest.mark.parametrize("separator", [";", "\t"])
def test_a_file_read_with_the_wrong_separator_is_named_as_the_cause(frames, separator):
    table = pd.read_csv(io.StringIO(frames[1].to_csv(sep=separator)))
    with (
        pytest.warns(UserWarning, match="again with sep="),
        pytest.raises(ValueError, match="of y"),
    ):
        quick().fit(table.iloc[:, :-2], table.iloc[:, -2:])


def test_the_variance_table_has_the_variance_of_heavy_tails():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(5000, 1))
    model = quick(df=4).fit(x, x[:, 0] + rng.standard_t(4, 5000))
    assert model.variance_table().covariates.item() == pytest.approx(1 / 3, abs=0.02)
    assert f"{model.variance_table(False).residual.item() ** 0.5:.3g}" in model.summary()
