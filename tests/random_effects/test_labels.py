"""Labels and places whose type or units change between ``fit`` and ``predict``."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.random_effects.conftest import estimator, families
from torch_mixed_mssl import MixedMSSL
from torch_mixed_mssl.plots import plot_spatial
from torch_mixed_mssl.random_effects import Groups, Related, Spatial
from torch_mixed_mssl.tables import label_key, match_labels

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG, CODE = np.random.default_rng(0), pd.Series(np.arange(120) % 12 + 1)
X = pd.DataFrame({"x": RNG.normal(size=120)})
y = X.x + 2 * RNG.normal(size=13)[CODE] + RNG.normal(size=120)
DAYS = pd.Timestamp("2020-01-01") + pd.to_timedelta(CODE, unit="D")
NUMBERS = {"whole": CODE, "float": CODE * 1.0, "categorical": CODE.astype("category")}
NUMERALS = {"padded": CODE.map("{:03}".format), "decimal": CODE.map("{:.1f}".format)}
DATES = {
    "datetime64": DAYS,
    "date": DAYS.dt.date,
    "text": DAYS.dt.strftime("%Y-%m-%d"),
    "text with time": DAYS.dt.strftime("%Y-%m-%dT%H:%M:%S"),
    "categorical": DAYS.astype("category"),
}


def fit(term, column, **options):
    return estimator(term, lambda0=5, **options).fit(X.assign(g=column), y)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (NUMBERS["whole"], [*NUMBERS.values(), *NUMERALS.values()]),
        (NUMERALS["padded"], NUMBERS.values()),
        (NUMERALS["decimal"], NUMBERS.values()),
        (DAYS, [*DATES.values(), DAYS.dt.tz_localize("Europe/Berlin")]),
        (DATES["date"], DATES.values()),
        (CODE.map("S{}".format), [CODE.map(" S{}\u00a0".format)]),
    ],
)
def test_a_level_is_found_in_another_type(before, after):
    model = fit(Groups("g"), before)
    expected = model.predict(X.assign(g=before))
    for column in after:
        np.testing.assert_array_equal(model.predict(X.assign(g=column)), expected)


def test_a_category_is_found_in_another_type():
    model = MixedMSSL(lambda0=5).fit(X.assign(g=NUMERALS["padded"].astype("category")), y)
    np.testing.assert_array_equal(
        *(model.predict(X.assign(g=g)) for g in (CODE, NUMERALS["padded"]))
    )


def test_spaces_do_not_split_a_level():
    labels = CODE.map("S{}".format)
    spaced = fit(Groups("g"), labels.mask(X.index > 100, labels + " "))
    pd.testing.assert_frame_equal(
        spaced.random_effects_["g"], fit(Groups("g"), labels).random_effects_["g"]
    )


@pytest.mark.parametrize(
    ("usual", "odd", "term"),
    [("clay", "clay.", []), ("sandy loam", "sandy-loam", []), ("Löss", "Loss", [])]
    + [(usual, odd, [Groups("g")]) for usual, odd in [("S1", "s1"), ("001", "1"), ("a", "a,")]],
)
def test_a_near_miss_is_named_with_both_spellings(usual, odd, term):
    column = np.array([usual, "peat", "silt"], dtype=object)[CODE % 3]
    column[7] = odd
    with pytest.warns(UserWarning, match=f"column 'g' of X holds both (?=.*'{usual}').*'{odd}'"):
        estimator(*term, lambda0=5).fit(X.assign(g=column), y)


@pytest.mark.parametrize("labels", [["A+", "A-", "A"], ["<5", ">5", "5+"], ["S1_11", "S11_1", "x"]])
def test_labels_that_only_look_alike_pass_in_silence(labels):
    assert len(fit(Groups("g"), np.array(labels)[CODE % 3]).random_effects_["g"]) == 3


def test_two_texts_of_one_number_are_not_guessed_at():
    model = fit(Groups("g"), NUMERALS["padded"])
    with pytest.warns(UserWarning, match="'1', which is taken as a new level, not as '001'"):
        model.predict(X.assign(g=CODE.astype(str)))
    assert match_labels([1.1, "1.10", 2**60 + 1], ["1.1", "1.10", 2**60]).tolist() == [-1, 1, -1]


@given(st.lists(st.text() | st.integers() | st.dates().map(str), unique_by=label_key, min_size=1))
def test_distinct_labels_find_themselves_through_spaces(labels):
    padded = [f" {label} " if isinstance(label, str) else label for label in labels]
    assert match_labels(padded, labels).tolist() == list(range(len(labels)))


def test_a_relationship_matrix_survives_a_csv_file():
    X, y, matrix = families(6)
    X, names = X.assign(animal=X.index.map("{:03}".format)), X.index.map("{:03}".format)
    matrix = pd.DataFrame(matrix.to_numpy(), names, names)
    read = pd.read_csv(io.StringIO(matrix.to_csv()), index_col=0)
    models = (estimator(Related("animal", m), lambda0=5) for m in (matrix, read, read.astype(str)))
    first, *others = (model.fit(X, y).predict(X) for model in models)
    np.testing.assert_allclose(others, [first, first])


@pytest.mark.parametrize("name", DATES)
def test_dates_in_any_form_are_times_and_are_shown_as_dates(name, tmp_path):
    fit(Spatial("g", range=2), DATES[name]).save(tmp_path / "model")
    model, numbered = MixedMSSL.load(tmp_path / "model"), fit(Spatial("g", range=2), CODE)
    assert model.random_effects_["g"].index.tolist() == DAYS[:12].tolist()
    assert plot_spatial(model).lines[-1].get_xdata()[0] == DAYS[0]
    expected = numbered.predict(X.assign(g=CODE))
    np.testing.assert_allclose(model.predict(X.assign(g=DAYS)), expected, atol=1e-6)


def test_ambiguous_dates_are_not_guessed_at():
    with pytest.raises(ValueError, match=r"'02/01/2020'.* read it with pandas.to_datetime"):
        fit(Spatial("g"), DAYS.dt.strftime("%d/%m/%Y"))


def test_typeset_numbers_are_read():
    model = fit(Groups("g"), CODE)
    rows = pd.DataFrame({"x": ["\u22121.5", "\uff12\uff0e\uff15"], "g": 1})
    np.testing.assert_array_equal(model.predict(rows), model.predict(rows.assign(x=[-1.5, 2.5])))


def test_times_keep_their_zone():
    times = (DAYS + pd.Timedelta(minutes=7)).dt.tz_localize("Asia/Tokyo")
    index = fit(Spatial("g", range=2), times).random_effects_["g"].index
    assert list(map(str, index)) == list(map(str, times[:12]))


@pytest.mark.parametrize(
    ("before", "after"), [(CODE, 1000 * CODE), (1000 * CODE, CODE), (CODE, DAYS), (DAYS, CODE)]
)
def test_other_units_are_warned_of(before, after):
    model = fit(Spatial("g", range=2), before)
    for method in (model.predict, model.sample):
        with pytest.warns(UserWarning, match="far from .* training places of 'g'.* same units"):
            method(X.assign(g=after))


def test_a_forecast_or_a_few_far_rows_are_not():
    model = fit(Spatial("g", range=1), CODE)
    for column in (CODE + 12, CODE.mask(X.index < 30, 1e4), CODE / 20):
        assert np.isfinite(model.predict(X.assign(g=column))).all()


@pytest.mark.parametrize(
    "recode", [pd.Categorical, lambda codes: np.array(["", "1st", "two", "z"])[codes]]
)
def test_a_category_gets_a_slope_for_each_label(recode, tmp_path):
    rng, group, code = np.random.default_rng(0), np.arange(1800) // 18, np.arange(1800) % 3 + 1
    slopes = 2 * rng.normal(size=100)
    y = rng.normal(size=100)[group] + slopes[group] * (code == 2) + rng.normal(size=1800)
    X = pd.DataFrame({"dose": recode(code), "g": group})
    estimator(Groups("g", slopes=["dose"]), lambda0=20).fit(X, y).save(tmp_path / "model")
    model, names = MixedMSSL.load(tmp_path / "model"), [f"g:dose[{x}]" for x in X.dose[:3]]
    variances = model.variance_table(shares=False).iloc[0]
    # A term's variance is over all rows, of which each label has a third.
    np.testing.assert_allclose(variances[names], [0, slopes.var() / 3, 0], atol=0.2)
    assert np.polyfit(model.random_effects_[names[1]].iloc[:, 0], slopes, 1)[0] == pytest.approx(
        1, abs=0.1
    )
    assert np.std(y - model.predict(X)) < 1
