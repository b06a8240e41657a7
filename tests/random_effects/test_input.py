import numpy as np
import pandas as pd
import pytest

from tests.random_effects.conftest import estimator, families
from torch_mixed_mssl.random_effects import Groups, Related, Spatial

X, y, MATRIX = families(4)
X = X.assign(
    pen=list("ab") * 10, east=np.arange(20.0), north=np.arange(20.0) + 80, one="only", zero=0
)


def with_entry(row, column, value):
    matrix = MATRIX.copy()
    matrix.loc[row, column] = value
    return Related("animal", matrix)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([Groups("barn")], "Groups names 'barn', which is not a column of X"),
        ([Groups("one")], "column 'one' of X has only one level, 'only'"),
        ([Groups("animal")], "column 'animal' of X has a level for every row, such as 'a0'"),
        ([Groups("pen", ["zero"])], "column 'zero' of X is always 0"),
        ([Groups("pen", ["one"])], "column 'one' of X is always 'only', so it has no slopes"),
        ([Groups("pen"), Groups("pen")], "a term named 'pen'"),
        ([Groups(["pen", "one"])], "Groups takes one column"),
        (["pen"], "must be a list of Groups, Spatial, Related, Factors and Community"),
        ([Spatial("zero")], r"'zero' of X hold only one place, \[0.0\]"),
        ([Spatial(["east", "north"], lonlat=True)], "'north' of X holds 91, which is no latitude"),
        ([Spatial("east", lonlat=True)], "needs a longitude and a latitude"),
        ([Spatial("east", range=0)], "range must be None or a positive number, got 0"),
        ([Spatial("east", num_knots=1)], "num_knots must be a whole number above 1, got 1"),
        ([Related("animal", MATRIX.to_numpy())], "of 'animal' must be a pandas frame"),
        ([Related("animal", MATRIX.iloc[1:, 1:])], "'animal' of X holds 'a0', which its relation"),
        ([Related("animal", MATRIX.iloc[1:])], "must be square.* only one of them has 'a0'"),
        ([Related("animal", pd.concat([MATRIX, MATRIX[:1]]))], "repeats the label 'a0'"),
        ([Related("animal", MATRIX // 1)], "a level for every row, such as 'a0', and none are"),
        ([Related("animal", 1 - MATRIX)], "of 'animal' must be positive semi-definite"),
        ([with_entry("a1", "a2", 0.25)], "not symmetric: it holds 0.25 for 'a1' and 'a2', but 0.5"),
        (
            [Related("animal", MATRIX.astype(str).replace("0.5", "half"))],
            "of 'animal' holds 'half' for 'a0' and 'a1'",
        ),
        ([with_entry("a1", "a2", np.nan)], "of 'animal' holds nan for 'a1' and 'a2'"),
    ],
)
def test_a_bad_term_is_named_with_its_value(terms, message):
    with pytest.raises((ValueError, TypeError), match=message):
        estimator(*terms).fit(X, y)


@pytest.mark.parametrize(
    ("term", "column", "value", "message"),
    [
        (Groups("pen"), "pen", None, r"'pen' of X has a missing label \(NaN\) in row 3"),
        (Groups("pen"), "pen", " ", "'pen' of X has a missing label"),
        (
            Spatial("east", range=2),
            "east",
            np.nan,
            r"'east' of X has a missing value \(NaN\) in row 3",
        ),
        (Spatial("east", range=2), "east", np.inf, "'east' of X has the value inf in row 3"),
        (Related("animal", MATRIX), "animal", "stray", "'animal' of X holds 'stray'"),
    ],
)
def test_a_bad_row_is_named_in_fit_and_in_predict(term, column, value, message):
    good = X[["x", column]]
    bad = good.assign(**{column: good[column].mask(good.index == 3, value)})
    model = estimator(term, impute=True, lambda0=5).fit(good, y)
    for call in (lambda: model.predict(bad), lambda: model.fit(bad, y)):
        with pytest.raises(ValueError, match=message):
            call()


def test_a_terms_column_is_needed_and_is_no_covariate():
    model = estimator(Groups("pen"), lambda0=5).fit(X[["x", "pen"]], y)
    with pytest.raises(ValueError, match="lacks columns that were there in fit: 'pen'"):
        model.predict(X[["x"]])
    with pytest.raises(ValueError, match="unpenalized names 'pen', which random_effects has taken"):
        model.set_params(unpenalized=["pen"]).fit(X[["x", "pen"]], y)
