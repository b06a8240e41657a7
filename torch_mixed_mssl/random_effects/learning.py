"""From the terms that a user asked for, and the training rows, to their layouts."""

import dataclasses
import numbers

import numpy as np
import pandas as pd
import torch

from ..ops.basis import kernel_spectrum
from ..tables import Label, Table, listing
from .columns import as_label, in_order, read_labels, read_numbers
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
_ROUNDING = 1e-3
# A range to start from, as a share of the largest distance.
_FIRST_RANGE = 0.2


def learn_levels(
    table: Table, weights: np.ndarray, column: str, slopes: list[str], impute: bool
) -> list[Levels]:
    """The layouts of ``Groups``: the shifts, then each slope."""
    _, labels = read_labels(table, column)
    _check_several(labels, column)
    if len(labels) == len(weights):
        raise ValueError(
            f"column {column!r} of X has a level for every row, such as {labels[0]!r}, so its "
            "effect cannot be told from the residual"
        )
    layouts = [Levels(column, column, in_order(labels))]
    for slope in slopes:
        fill = float(np.nanmedian(read_numbers(table, slope, np.nan))) if impute else None
        values = read_numbers(table, slope, fill)
        if np.ptp(values) == 0:
            raise ValueError(f"column {slope!r} of X is always {values[0]:g}, so it has no slopes")
        center = float(np.average(values, weights=weights))
        scale = float(np.average((values - center) ** 2, weights=weights) ** 0.5)
        name = f"{column}:{slope}"
        layouts.append(Levels(name, column, layouts[0].labels, slope, center, scale, fill))
    return layouts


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
    layout = Places(
        term.name or "+".join(columns), columns, bool(term.lonlat), places, knots, 0, knots
    )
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
    known, matrix = _read_relationship(term.relationship, column)
    codes, labels = read_labels(table, column)
    _check_several(labels, column)
    rows = find_individuals(labels, known, column)
    unit, seen = float(np.average(matrix.diagonal()[rows][codes], weights=weights)), np.sort(rows)
    among = matrix[np.ix_(seen, seen)]
    if len(seen) == len(weights) and np.array_equal(among, among[0, 0] * np.eye(len(seen))):
        raise ValueError(
            f"column {column!r} of X has a level for every row, such as {labels[0]!r}, and none "
            "are related, so its effect cannot be told from the residual"
        )
    values, vectors = np.linalg.eigh(among)
    if not values[-1] > 0 or values[0] < -_ROUNDING * values[-1]:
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


def _read_relationship(frame: pd.DataFrame, column: str) -> tuple[list[Label], np.ndarray]:
    what = f"the relationship matrix of {column!r}"
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"{what} must be a pandas frame indexed by its labels, not {type(frame).__name__}"
        )
    labels = [as_label(value) for value in frame.index]
    # A header that was read from text is text, whatever the index has become.
    rows, header = (pd.Index([str(as_label(x)) for x in axis]) for axis in frame.axes)
    for axis in (rows, header):
        if axis.has_duplicates:
            raise ValueError(f"{what} repeats the label {axis[axis.duplicated()][0]!r}")
    if len(odd := rows.symmetric_difference(header)):
        raise ValueError(
            f"{what} must be square, with the same labels on its rows and columns, but only one "
            f"of them has {listing(list(odd), 10)}"
        )
    matrix = (
        frame.apply(pd.to_numeric, errors="coerce") if (frame.dtypes == "object").any() else frame
    )
    matrix = matrix.to_numpy(dtype=float, na_value=np.nan)[:, header.get_indexer(rows)]
    if not np.isfinite(matrix).all():
        i, j = np.argwhere(~np.isfinite(matrix))[0]
        raise ValueError(f"{what} holds {matrix[i, j]} for {labels[i]!r} and {labels[j]!r}")
    i, j = np.unravel_index(np.abs(matrix - matrix.T).argmax(), matrix.shape)
    if abs(matrix[i, j] - matrix[j, i]) > _ROUNDING * np.abs(matrix).max():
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
