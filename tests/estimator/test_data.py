"""Data as people hold it, and data that is awkward."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy import sparse

from tests.estimator.conftest import clinic, quick
from tests.helpers import small_data
from torch_mixed_mssl import MixedMSSL
from torch_mixed_mssl.links import Censored

PAIR = ["pressure", "sick"]


@pytest.fixture(scope="module")
def clean():
    X, Y = clinic()
    return quick().fit(X, Y[PAIR])


def respell(column):
    return [
        [text, f" {text.upper()}", text, f"{text.title()} ", text][i % 5]
        for i, text in enumerate(column)
    ]


def with_blank_rows(X, Y):
    lines = X.join(Y).to_csv(index=False).splitlines()
    table = pd.read_csv(io.StringIO("\n".join([*lines[:9], "," * 6, *lines[9:], "," * 6])))
    return table[list(X)], table[list(Y)]


FORMS = {
    "nullable": lambda X, Y: (X.convert_dtypes(), Y.convert_dtypes()),
    "text numbers": lambda X, Y: (X.astype(str), Y.map(lambda value: f" {value} ")),
    "objects": lambda X, Y: (X.to_numpy(), Y.to_numpy()),
    "lists": lambda X, Y: (X.to_numpy().tolist(), Y.to_numpy().tolist()),
    "spellings": lambda X, Y: (X.assign(site=respell(X.site)), Y.assign(sick=respell(Y.sick))),
    "booleans": lambda X, Y: (X.assign(smoker=X.smoker == "yes"), Y.assign(sick=Y.sick == "yes")),
    "two numbers": lambda X, Y: (X, Y.assign(sick=np.where(Y.sick == "yes", 2, 1))),
    "categories": lambda X, Y: (X.astype({"site": "category"}), Y.astype({"sick": "category"})),
    "polars": lambda X, Y: (pl.DataFrame(X.to_dict("list")), pl.DataFrame(Y.to_dict("list"))),
    "blank rows": with_blank_rows,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.filterwarnings("error")
def test_every_form_of_a_table_gives_the_clean_result(form, frames, clean):
    fit = quick().fit(*FORMS[form](frames[0], frames[1][PAIR]))
    assert fit.outcome_types_ == ["continuous", "binary"]
    np.testing.assert_allclose(fit.coef_, clean.coef_, atol=1e-9)


@pytest.mark.parametrize(
    "convert", [torch.tensor, sparse.csr_matrix, sparse.coo_array, np.asfortranarray]
)
def test_every_kind_of_matrix_gives_the_same_fit_and_is_left_alone(convert):
    data = small_data(["continuous", "binary"])
    X, expected = convert(data.X), quick().fit(data.X, data.Y)
    np.testing.assert_allclose(
        quick().fit(X, convert(data.Y)).predict(X), expected.predict(data.X), atol=1e-9
    )
    np.testing.assert_array_equal(
        X.toarray() if sparse.issparse(X) else X, small_data(["continuous", "binary"]).X
    )


def test_one_outcome_drops_the_outcome_dimension(frames):
    X, Y = frames
    fit = quick().fit(X, Y.sick)
    assert (fit.coef_.shape, fit.predict(X).shape, fit.outcome_names_) == ((6,), (300,), ["sick"])
    assert quick().fit(X, Y[["sick"]]).predict(X).shape == (300, 1)


def test_types_and_labels_are_shown(fitted):
    assert fitted.outcome_types_ == ["continuous", "binary", "ordinal", "count"]
    assert fitted.covariate_names_ == [
        "age",
        "dose",
        "smoker[yes]",
        "site[north]",
        "site[west]",
        "noise",
    ]
    assert "binary (1 = yes, 0 = no)" in fitted.summary()
    assert "ordinal (low < mid < high)" in fitted.summary()


def test_whole_numbers_are_not_silently_a_count(frames):
    with pytest.warns(
        UserWarning, match="'visits' hold whole numbers, and were taken as continuous"
    ) as caught:
        assert quick().fit(frames[0], frames[1].visits).outcome_types_ == ["continuous"]
    assert caught[0].filename == __file__


def changed(frame, name, value):
    frame = frame.astype({name: object})
    frame.loc[4, name] = value
    return frame


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda X, Y: (changed(X, "age", "?"), Y), r"'age' of X holds '\?'"),
        (
            lambda X, Y: (X.assign(age=X.age.round(-1).map("{:.0f},5".format)), Y),
            r"'age' of X holds '\d+,5'",
        ),
        (lambda X, Y: (changed(X, "age", np.inf), Y), r"infinite values \(inf\) in columns 'age'"),
        (
            lambda X, Y: (changed(changed(X, "site", " "), "dose", None), Y),
            "'dose', 'site'. Pass impute=True",
        ),
        (
            lambda X, Y: (X.assign(id=[f"P{i}" for i in X.index]), Y),
            "'id' of X looks like an identifier",
        ),
        (lambda X, Y: (X.assign(day=pd.Timestamp("2020-01-01")), Y), "'day' of X holds dates"),
        (
            lambda X, Y: (X.assign(day=[f"2020-01-{i % 20 + 1}" for i in X.index]), Y),
            "'day' of X holds '2020",
        ),
        (
            lambda X, Y: (X.assign(age=X.age.map("{:.0f} yr".format)), Y),
            r"'age' of X holds '\d+ yr'",
        ),
        (lambda X, Y: (X.rename(columns={"age": "dose"}), Y), "more than one column named 'dose'"),
        (lambda X, Y: (X, Y[::-1]), "row indexes of X and y disagree"),
        (lambda X, Y: (X, Y[1:]), "X has 300, y has 299"),
        (
            lambda X, Y: (X, changed(Y, "sick", "maybe")),
            "'sick' of y has the labels 'maybe', 'no', 'yes'",
        ),
        (lambda X, Y: (X, changed(Y, "pressure", "n/a")), "'pressure' of y holds 'n/a'"),
        (lambda X, Y: (X, changed(Y, "visits", -1)), "'visits' of Y holds -1"),
        (lambda X, Y: (X, changed(Y, "visits", 2.5)), r"'visits' of Y holds 2\.5"),
        (lambda X, Y: (X, Y.assign(pressure=np.nan)), "'pressure' of y has no observed value"),
    ],
)
def test_bad_data_is_named(frames, spoil, message):
    with pytest.raises(ValueError, match=message):
        quick({"visits": "count"}).fit(*spoil(*frames))


def test_limits_by_row_are_data(frames):
    with pytest.raises(ValueError, match="pass limits="):
        quick(Censored(np.zeros(300))).fit(frames[0], frames[1].pressure)


def test_gaps_are_filled_from_the_training_rows(frames):
    X, y = changed(changed(frames[0], "age", None), "site", None), frames[1].pressure
    filled = X.fillna({"age": X.age.median(), "site": X.site.mode()[0]})
    original = X.copy()
    np.testing.assert_allclose(
        quick(impute=True).fit(X, y).predict(X[4:5]), quick().fit(filled, y).predict(filled[4:5])
    )
    pd.testing.assert_frame_equal(X, original)


def test_new_rows_are_matched_by_name(fitted, frames):
    X, Y = frames
    np.testing.assert_array_equal(
        fitted.predict(X.iloc[:, ::-1].assign(extra=1)), fitted.predict(X)
    )
    np.testing.assert_array_equal(
        fitted.log_likelihood(X[:9], Y.iloc[:9, ::-1]), fitted.log_likelihood(X[:9], Y[:9])
    )
    with pytest.raises(ValueError, match=r"lacks columns.*'dose'"):
        fitted.predict(X.drop(columns="dose"))
    with pytest.raises(ValueError, match="'site' of X holds 'south'"):
        fitted.predict(changed(X, "site", "south"))


def test_a_label_seen_only_without_an_outcome_can_be_predicted(frames):
    X, y = changed(frames[0], "site", "abroad"), frames[1].pressure.mask(frames[0].index == 4)
    with pytest.warns(UserWarning, match=r"'site\[abroad\]' are constant"):
        fit = quick().fit(X, y)
    assert fit.predict(X)[4] == fit.predict(changed(X, "site", "east"))[4]


def test_simulated_codes_are_read_as_their_labels(fitted, frames):
    X, Y = frames[0][:5], frames[1][:5]
    codes = Y.assign(sick=(Y.sick == "yes").astype(int), stage=Y.stage.cat.codes).to_numpy()
    np.testing.assert_array_equal(fitted.log_likelihood(X, codes), fitted.log_likelihood(X, Y))


def test_a_whole_number_level_above_those_fitted_can_be_scored(frames):
    X, y = (
        frames[0],
        np.digitize(frames[0].dose + frames[0].noise * np.sin(np.arange(300)), [-1, 0, 2]),
    )
    assert quick("ordinal").fit(X[y < 3], y[y < 3]).score(X, y) > 0.3


def one_in(size):
    return (np.arange(size) == 7).astype(int)


AWKWARD = {
    "if they mean a missing value": lambda X, Y: (changed(X, "smoker", "?"), Y),
    "covariates 'odd' are constant": lambda X, Y: (X.assign(odd=0.1), Y),
    r"\('odd', 'dose'\) the first repeats": lambda X, Y: (X.assign(odd=5 - 2 * X.dose), Y),
    "outcomes 'odd', 'never' are constant": lambda X, Y: (X, Y.assign(odd=2.5, never=0)),
    "outcomes 'odd' vary in fewer than 5": lambda X, Y: (X, Y.assign(odd=one_in(len(Y)))),
    "separate outcomes 'odd' perfectly": lambda X, Y: (X, Y.assign(odd=X.smoker)),
    "'odd' repeats 'pressure'": lambda X, Y: (X, Y.assign(odd=Y.pressure)),
    "'odd' repeats 'sick'": lambda X, Y: (X, Y.assign(odd=Y.sick)),
}


@pytest.mark.parametrize("message", AWKWARD)
@pytest.mark.parametrize("selection", ["sparse", "predictive"])
def test_awkward_data_gives_a_finite_fit_and_a_warning(message, selection):
    X, Y = clinic(500)
    X, Y = AWKWARD[message](X, Y[PAIR])
    with pytest.warns(UserWarning, match=message):
        fit = MixedMSSL(selection=selection, random_state=0).fit(X, Y)
    assert fit.converged_
    assert np.isfinite(fit.log_likelihood(X[:50], Y[:50])).all()
    assert fit.coef_[0, 0] == pytest.approx(0.8, abs=0.1)


def test_more_outcomes_than_rows():
    data = small_data(["continuous"] * 28 + ["binary"] * 2, n=20, p=3)
    with np.errstate(all="raise"):
        fit = MixedMSSL(random_state=0).fit(data.X, data.Y)
    assert np.linalg.eigvalsh(fit.precision_).min() > 0
    assert np.isfinite(fit.log_likelihood(data.X_test, data.Y_test)).all()


@pytest.mark.parametrize("absent", ["low", "mid", "high"])
def test_a_level_that_the_training_rows_lack_stays_possible(frames, absent):
    X, y = frames[0], frames[1].stage
    fit = MixedMSSL(random_state=0).fit(X[y != absent], y[y != absent])
    assert 0 < fit.predict_probabilities(X[y != absent])["stage"][absent].mean() < 0.01
    assert np.isfinite(fit.log_likelihood(X, y)).all()
