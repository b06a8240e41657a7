"""Read the columns that terms name. None of them may have gaps."""

import numbers

import numpy as np
import pandas as pd

from ..tables import Label, Table, in_rows, to_numbers


def read_labels(table: Table, name: str) -> tuple[np.ndarray, list[Label]]:
    """Each row's position ``(n,)`` among the column's distinct labels, and those."""
    codes, distinct = pd.factorize(_column(table, name))
    labels = [as_label(value) for value in distinct]
    is_blank = np.array([*(isinstance(x, str) and not x.strip() for x in labels), True])
    if (gaps := is_blank[codes]).any():
        raise ValueError(
            f"column {name!r} of X has a missing label (NaN) {in_rows(table.labels, gaps)}. "
            "Give those rows a label, or drop them."
        )
    return codes, labels


def read_numbers(table: Table, name: str, fill: float | None = None) -> np.ndarray:
    """``(n,)`` in float64. Dates become days since 1970, and gaps any ``fill``."""
    column = _column(table, name)
    if column.dtype.kind == "M":
        column = (column - pd.Timestamp(0, tz=column.dt.tz)) / pd.Timedelta(days=1)
    values = to_numbers(column, f"column {name!r} of X")
    values = values if fill is None else np.where(np.isnan(values), fill, values)
    if (bad := ~np.isfinite(values)).any():
        value = values[bad][0]
        kind = "a missing value (NaN)" if np.isnan(value) else f"the value {value}"
        raise ValueError(
            f"column {name!r} of X has {kind} {in_rows(table.labels, bad)}, "
            "but its random effect needs a number in every row"
        )
    return values


def as_label(value: object) -> Label:
    """A label that can be saved. Unlike those of covariates, identifiers keep their spelling."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    return value if isinstance(value, bool | int | float) else str(value)


def in_order(labels: list[Label]) -> list[Label]:
    """Numbers, then text."""
    return sorted(labels, key=lambda label: (not isinstance(label, numbers.Real), label))


def _column(table: Table, name: str) -> pd.Series:
    assert table.names is not None
    return table.take_columns([table.names.index(name)]).columns()[0]
