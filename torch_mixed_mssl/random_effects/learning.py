"""From the terms that a user asked for, and the training rows, to their layouts."""

import dataclasses
import numbers

import numpy as np
import pandas as pd
import torch

from ..ops.basis import kernel_spectrum
from ..tables import (
    Label,
    Table,
    as_label,
    find_labels,
    holds_labels,
    listing,
    match_labels,
    to_codes,
    to_numbers,
    warn_of_lookalikes,
)
from .columns import column_of, in_order, merge_spellings, read_labels, read_numbers, with_dates
from .layouts import (
    Levels,
    Places,
    Relatives,
    cartesian,
    distances,
    distinct_rows,
    find_individuals,
    read_places,
)
from .terms import Related, Spatial

# Relationships are often read from text with a few digits. Relative to the largest, this much
# asymmetry, or a negative eigenvalue of this size, is taken as rounding.
ROUNDING = 1e-3
# A range to start from, as a share of the largest distance.
_FIRST_RANGE = 0.2


def learn_levels(
    table: Table, weights: np.ndarray, column: str, slopes: list[str], impute: bool
) -> list[Levels]:
    """The layouts of ``Groups``: the shifts, then each slope."""
    _, labels = merge_spellings(read_labels(table, column)[1])
    _check_several(labels, column)
    warn_of_lookalikes(labels, f"column {column!r} of X")
    if len(labels) == len(weights):
        raise ValueError(
            f"column {column!r} of X has a level for every row, such as {labels[0]!r}, so its "
            "effect cannot be told from the residual"
        )
    layouts = [shifts := Levels(column, column, in_order(labels))]
    for slope in slopes:
        values, layout = column_of(table, slope), dataclasses.replace(shifts, slope=slope)
        is_flag = pd.api.types.infer_dtype(values) == "boolean"
        is_category = not is_flag and holds_labels(values, f"column {slope!r} of X")
        learn = _slopes_of_labels if is_category else _slopes_of_numbers
        layouts += learn(layout, slope, table, weights, impute)
    return layouts


def _slopes_of_numbers(
    layout: Levels, slope: str, table: Table, weights: np.ndarray, impute: bool
) -> list[Levels]:
    fill = None
    if impute:
        fill = float(np.nanmedian(to_numbers(column_of(table, slope), f"column {slope!r} of X")))
    values = read_numbers(table, slope, fill)
    if np.ptp(values) == 0:
        raise ValueError(f"column {slope!r} of X is always {values[0]:g}, so it has no slopes")
    center = float(np.average(values, weights=weights))
    scale = float(np.average((values - center) ** 2, weights=weights) ** 0.5)
    name = f"{layout.column}:{slope}"
    return [dataclasses.replace(layout, name=name, center=center, scale=scale, fill=fill)]


def _slopes_of_labels(
    layout: Levels, slope: str, table: Table, weights: np.ndarray, impute: bool
) -> list[Levels]:
    """A term for every label's indicator, so that none of them is the reference."""
    values, where = column_of(table, slope), f"column {slope!r} of X"
    labels = find_labels(values, where)
    codes = to_codes(values, labels, where)
    seen = ~np.isnan(codes)
    shares = np.bincount(codes[seen].astype(int), weights[seen], len(labels)) / weights.sum()
    fill = float(shares.argmax())
    shares[int(fill)] += 1 - shares.sum()
    if np.count_nonzero(shares) < 2:
        raise ValueError(f"{where} is always {labels[int(fill)]!r}, so it has no slopes")
    return [
        dataclasses.replace(
            layout,
            name=f"{layout.column}:{slope}[{labels[code]}]",
            scale=float(shares[code] ** 0.5),
            fill=fill if impute else None,
            category=(labels, code),
        )
        for code in np.flatnonzero(shares).tolist()
    ]


def learn_places(table: Table, weights: np.ndarray, term: Spatial, columns: list[str]) -> Places:
    """The layout of ``Spatial``, at its given range or else at a first guess."""
    if not columns or (term.lonlat and len(columns) != 2):
        wanted = "a longitude and a latitude" if term.lonlat else "at least one column"
        raise ValueError(f"Spatial needs {wanted}, got {term.columns!r}")
    if not isinstance(term.num_knots, numbers.Integral) or term.num_knots < 2:
        raise ValueError(f"num_knots must be a whole number above 1, got {term.num_knots!r}")
    if term.range is not None and not (
        isinstance(term.range, numbers.Real) and 0 < term.range < np.inf
    ):
        raise ValueError(f"range must be None or a positive number, got {term.range!r}")
    places = np.unique(read_places(table, columns, term.lonlat), axis=0)
    knots = places[_spread_evenly(cartesian(places, term.lonlat), term.num_knots)]
    if len(knots) == 1:
        raise ValueError(
            f"columns {listing(columns)} of X hold only one place, {places[0].tolist()}, so its "
            "effect cannot be told from the intercept"
        )
    name, read = (
        term.name or "+".join(columns),
        {c: with_dates(column_of(table, c)) for c in columns},
    )
    dates = {c: str(x.dt.tz or "") for c, x in read.items() if x.dtype.kind == "M"}
    layout = Places(name, columns, bool(term.lonlat), places, knots, 0, knots, dates=dates)
    guess = _FIRST_RANGE * float(distances(knots, knots, term.lonlat).max())
    return with_range(layout, float(term.range or guess), table, weights)


def with_range(layout: Places, range_: float, table: Table, weights: np.ndarray) -> Places:
    """``layout`` at another range, for these training rows."""
    values, vectors = kernel_spectrum(
        (distances(layout.knots, layout.knots, layout.lonlat) / -range_).exp()
    )
    layout = dataclasses.replace(layout, range=range_, projection=(vectors / values.sqrt()).numpy())
    places, index = distinct_rows(read_places(table, layout.columns, layout.lonlat))
    features, shares = (
        layout.features(places),
        torch.from_numpy(np.bincount(index, weights) / weights.sum()),
    )
    captured = float(shares @ features.square().sum(1))
    common = float((shares @ features).square().sum())
    return dataclasses.replace(layout, missed=1 - captured, size=captured - common)


def learn_relatives(table: Table, weights: np.ndarray, term: Related, column: str) -> Relatives:
    """The layout of ``Related``."""
    known, matrix = read_square(term.relationship, f"the relationship matrix of {column!r}")
    codes, labels = read_labels(table, column)
    _check_several(labels, column)
    rows = find_individuals(labels, known, column)
    unit, seen = float(np.average(matrix.diagonal()[rows][codes], weights=weights)), np.unique(rows)
    among = matrix[np.ix_(seen, seen)]
    if len(seen) == len(weights) and np.array_equal(among, among[0, 0] * np.eye(len(seen))):
        raise ValueError(
            f"column {column!r} of X has a level for every row, such as {labels[0]!r}, and none "
            "are related, so its effect cannot be told from the residual"
        )
    values, vectors = np.linalg.eigh(among)
    if not values[-1] > 0 or values[0] < -ROUNDING * values[-1]:
        raise ValueError(
            f"the relationship matrix of {column!r} must be positive semi-definite and not zero, "
            f"but its eigenvalues run from {values[0]:.3g} to {values[-1]:.3g}"
        )
    # Eigenvalues no larger than the most negative one are rounding, too.
    kept = values > max(-values[0], np.finfo(float).eps ** 0.5 * values[-1])
    features = matrix[:, seen] @ (vectors[:, kept] / np.sqrt(values[kept] * unit))
    novel = np.sqrt((matrix.diagonal() / unit - np.square(features).sum(1)).clip(min=0))
    novel[seen] = 0
    return Relatives(column, column, known, features, novel)


def read_square(frame: pd.DataFrame, what: str) -> tuple[list[Label], np.ndarray]:
    """The labels and the values of a symmetric frame, which errors call ``what``."""
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"{what} must be a pandas frame indexed by its labels, not {type(frame).__name__}"
        )
    labels = [as_label(value) for value in frame.index]
    header = [as_label(value) for value in frame.columns]
    for axis in (labels, header):
        if (repeats := pd.Index(merge_spellings(axis)[0]).duplicated()).any():
            raise ValueError(f"{what} repeats the label {axis[repeats.argmax()]!r}")
    # A header that was read from a file is text, whatever the index has become.
    order = match_labels(labels, header, keep_case=True)
    odd = [label for label, place in zip(labels, order, strict=True) if place < 0]
    if odd := odd + [header[j] for j in np.setdiff1d(np.arange(len(header)), order)]:
        raise ValueError(
            f"{what} must be square, with the same labels on its rows and columns, but only one "
            f"of them has {listing(odd, 10)}"
        )
    is_numeric = all(map(pd.api.types.is_numeric_dtype, set(frame.dtypes)))
    parsed = frame if is_numeric else frame.astype(object).apply(pd.to_numeric, errors="coerce")
    matrix = parsed.to_numpy(dtype=float, na_value=np.nan)[:, order]
    if not np.isfinite(matrix).all():
        i, j = np.argwhere(~np.isfinite(matrix))[0]
        value = as_label(frame.iat[i, order[j]])
        raise ValueError(f"{what} holds {value!r} for {labels[i]!r} and {labels[j]!r}")
    i, j = np.unravel_index(np.abs(matrix - matrix.T).argmax(), matrix.shape)
    if abs(matrix[i, j] - matrix[j, i]) > ROUNDING * np.abs(matrix).max():
        raise ValueError(
            f"{what} is not symmetric: it holds {matrix[i, j]:g} for {labels[i]!r} and "
            f"{labels[j]!r}, but {matrix[j, i]:g} the other way round"
        )
    return labels, (matrix + matrix.T) / 2


def _check_several(labels: list[Label], column: str) -> None:
    if len(labels) == 1:
        raise ValueError(
            f"column {column!r} of X has only one level, {labels[0]!r}, so its effect cannot be "
            "told from the intercept"
        )


def _spread_evenly(points: np.ndarray, count: int) -> list[int]:
    """Up to ``count`` distinct points, each the farthest from those before it."""
    chosen: list[int] = []
    gaps = np.full(len(points), np.inf)
    farthest = int(np.square(points - points.mean(0)).sum(1).argmin())
    while len(chosen) < count and gaps[farthest] > 0:
        chosen.append(farthest)
        gaps = np.minimum(gaps, np.square(points - points[farthest]).sum(1))
        farthest = int(gaps.argmax())
    return chosen
