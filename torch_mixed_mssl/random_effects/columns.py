"""Read the columns that terms name. None of them may have gaps."""

import numbers

import numpy as np
import pandas as pd

from ..tables import ISO_DATE, Label, Table, as_label, in_rows, label_key, to_numbers


def read_labels(table: Table, name: str) -> tuple[np.ndarray, list[Label]]:
    """Each row's position ``(n,)`` among the column's distinct spellings, and those."""
    codes, distinct = pd.factorize(column_of(table, name))
    labels = [as_label(value) for value in distinct]
    is_blank = np.array([*(isinstance(x, str) and not x.strip() for x in labels), True])
    if (gaps := is_blank[codes]).any():
        raise ValueError(
            f"column {name!r} of X has a missing label (NaN) {in_rows(table.labels, gaps)}. "
            "Give those rows a label, or drop them."
        )
    return codes, labels


def merge_spellings(labels: list[Label]) -> tuple[np.ndarray, list[Label]]:
    """Each spelling's position among the labels, and the first spelling of each of those."""
    first: dict[object, tuple[int, Label]] = {}
    codes = [first.setdefault(label_key(x, keep_case=True), (len(first), x))[0] for x in labels]
    return np.array(codes), [label for _, label in first.values()]


def read_numbers(table: Table, name: str, fill: float | None = None) -> np.ndarray:
    """``(n,)`` in float64. Dates become days since 1970, durations days, and gaps any ``fill``."""
    column = with_dates(column_of(table, name))
    if column.dtype.kind == "M":
        column = column - pd.Timestamp(0, tz=column.dt.tz)
    if column.dtype.kind == "m":
        column = column / pd.Timedelta(days=1)
    # 01/02/2024 has two readings, so only ISO text is taken for dates.
    values = to_numbers(column, f"column {name!r} of X", "dates, read it with pandas.to_datetime")
    values = values if fill is None else np.where(np.isnan(values), fill, values)
    if (bad := ~np.isfinite(values)).any():
        value = values[bad][0]
        kind = "a missing value (NaN)" if np.isnan(value) else f"the value {value}"
        raise ValueError(
            f"column {name!r} of X has {kind} {in_rows(table.labels, bad)}, "
            "but its random effect needs a number in every row"
        )
    return values


def with_dates(column: pd.Series) -> pd.Series:
    """The column as datetime64 if it holds dates in any form: objects, periods or ISO text."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.start_time
    if column.dtype.kind != "O":
        return column
    texts = column.astype(object).map(lambda x: str(x).strip(), na_action="ignore")
    distinct = texts.dropna().unique()
    if len(distinct) == 0 or not all(map(ISO_DATE.fullmatch, distinct)):
        return column
    moments = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
    # An impossible date is left as text, for the error to name.
    return moments.dt.tz_localize(None) if moments.count() == texts.count() else column


def as_dates(days: np.ndarray, zone: str) -> pd.DatetimeIndex:
    """The inverse of :func:`read_numbers`, in a time zone unless that is empty."""
    dates = pd.to_datetime(days, unit="D").round("ms")
    return dates.tz_localize("UTC").tz_convert(zone) if zone else dates


def in_order(labels: list[Label]) -> list[Label]:
    """Numbers, then text."""
    return sorted(labels, key=lambda label: (not isinstance(label, numbers.Real), label))


def column_of(table: Table, name: str) -> pd.Series:
    assert table.names is not None
    return table.take_columns([table.names.index(name)]).columns()[0]
