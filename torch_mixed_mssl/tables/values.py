"""Read one column as numbers or as labels. Blank text is a missing value."""

import datetime
import numbers
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .labels import Label, as_label, label_key, match_labels
from .table import in_rows

# Decimal commas, thousands separators, currencies, percentages and limits such as "<0.5".
_ALMOST_A_NUMBER = re.compile(r"[<>]?=?\s*[-+\u2212]?[$€£]?\s*\d[\d.,'\s]*[%$€£]?")
# A few of these may be labels, such as two doses. Many are measurements or dates.
_UNIT_OR_DATE = re.compile(r"[-+]?\d[\d.,]*\s*[^\d\s]{1,8}|\d{1,4}([-/.])\d\d?\1\d{1,4}([ T].*)?")
_FEW_LABELS = 8
# The minus sign, and the full-width forms of East Asian text.
_TYPESET = str.maketrans({"\u2212": "-"} | {chr(ord(x) + 0xFEE0): x for x in "+-.0123456789"})


def holds_labels(column: pd.Series, where: str) -> bool:
    """Whether a column is categorical. ``where`` names it in errors."""
    if isinstance(column.dtype, pd.CategoricalDtype) or pd.api.types.is_bool_dtype(column):
        return True
    if pd.api.types.is_numeric_dtype(column):
        return False
    present = _present(column, where)
    if len(present) and all(isinstance(value, bool | np.bool_) for value in present.unique()):
        return True
    is_number = _parse(present).notna()
    distinct = present[~is_number].unique()
    patterns = [_ALMOST_A_NUMBER, _UNIT_OR_DATE][: 1 + (len(distinct) > _FEW_LABELS)]
    almost = sum(any(p.fullmatch(str(value).strip()) for p in patterns) for value in distinct)
    numeric = present[is_number].nunique() + almost
    return 2 * numeric < present.nunique() and is_number.mean() < 0.5


def to_numbers(
    column: pd.Series, where: str, otherwise: str = "labels, give it the category dtype"
) -> np.ndarray:
    """The column as float64, with NaN where it is missing. ``otherwise`` ends the error."""
    if pd.api.types.is_complex_dtype(column):
        raise ValueError(f"Complex data not supported, in {where}")
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    present = _present(column.reset_index(drop=True), where)
    parsed = _parse(present)
    if parsed.isna().any():
        place = in_rows(column.index[present.index], parsed.isna())
        raise ValueError(
            f"{where} holds {present[parsed.isna()].iloc[0]!r}, which is not a number, {place}. "
            "Correct it, or mark it as missing (na_values and decimal in pandas.read_csv). If the "
            f"column holds {otherwise}."
        )
    return parsed.reindex(range(len(column))).to_numpy(dtype=float)


def find_labels(column: pd.Series, where: str) -> list[Label]:
    """The distinct labels: in the order of a categorical's categories, or else sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        spellings = list(_present(pd.Series(column.cat.categories, dtype=object), where))
    else:
        counts = _present(column, where).value_counts()
        # The commonest spelling of a label stands for it.
        spellings = sorted(
            counts.index, key=lambda value: (label_key(value), -counts.at[value], str(value))
        )
    labels: dict[object, Label] = {}
    for value in spellings:
        value = value.item() if isinstance(value, np.generic) else value
        plain = value if isinstance(value, bool | int | float) else str(value).strip()
        labels.setdefault(label_key(value), plain)
    if not isinstance(column.dtype, pd.CategoricalDtype) and all(
        isinstance(k, bool) for k in labels.values()
    ):
        return [False, True]
    return list(labels.values())


def to_codes(column: pd.Series, labels: Sequence[Label], where: str) -> np.ndarray:
    """Each entry's position among ``labels`` as float64, with NaN where it is missing."""
    codes, distinct = pd.factorize(column)
    places = match_labels(list(distinct), labels).astype(float)
    places[[isinstance(value, str) and not value.strip() for value in distinct]] = np.nan
    for code in np.flatnonzero(places < 0):
        raise ValueError(
            f"{where} holds {as_label(distinct[code])!r}, which is not among its labels "
            f"{list(labels)[:20]}, {in_rows(column.index, codes == code)}. To allow a label that "
            "the training rows lack, declare it in a pandas Categorical."
        )
    return np.append(places, np.nan)[codes]


def _present(column: pd.Series, where: str) -> pd.Series:
    """The entries that are not missing or blank."""
    present = column.dropna().astype(object)
    for kind in set(map(type, present)):
        if issubclass(kind, datetime.date | datetime.timedelta | pd.Period):
            raise ValueError(f"{where} holds dates or durations; turn them into numbers first")
        if not issubclass(kind, str | numbers.Number | np.bool_ | pd.Interval):
            raise TypeError(
                f"in {where}, each argument must be a string or a number, not {kind.__name__}"
            )
    blank = [isinstance(value, str) and not value.strip() for value in present]
    return present[~np.array(blank, dtype=bool)]


def _parse(present: pd.Series) -> pd.Series:
    stripped = present.map(lambda x: x.translate(_TYPESET).strip() if isinstance(x, str) else x)
    return pd.to_numeric(stripped, errors="coerce").astype(float)
