"""Notice cells that do not belong in their column, such as 9999 for a missing value."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..ops import sparse
from .matrix import column_moments, extremes, to_numpy
from .table import in_rows, warn

_CODE = re.compile(r"-9|-?99+(\.9+)?")
_TAIL = 30  # values, from whose spacing the weight of a column's tail is estimated


def warn_of_outliers(
    matrix: Tensor, names: Sequence[str], rows: pd.Index, what: str, advice: str = ""
) -> None:
    """Warn of the outliers in ``matrix`` ``(n, p)``, where NaN is missing."""
    suspects, findings = _suspects(matrix), []
    false_alarm = min(1e-3, 0.01 / max(len(names), 1))  # for a column with a tail like Pareto's
    for start in range(0, len(suspects), 256):
        block = suspects[start : start + 256]
        for j, column in zip(block, to_numpy(sparse.dense_columns(matrix, block)).T, strict=True):
            findings += [
                f"column {names[j]!r} of {what} holds {value:.10g} {in_rows(rows, column == value)}"
                for value in _outliers(column[~np.isnan(column)], false_alarm)
            ]
    if findings:
        more = f"; and {len(findings) - 10} more" * (len(findings) > 10)
        warn(
            f"{'; '.join(findings[:10])}{more}. That is far from the other values, and can "
            f"hide effects. If it is a code for a missing value, make it NaN{advice}."
        )


def _suspects(matrix: Tensor) -> list[int]:
    """The columns in which an extreme is a code, or has a good part of the sum of squares."""
    if not sparse.is_sparse(matrix) and matrix.sum().isnan():
        matrix = matrix.where(~matrix.isnan(), matrix.nanmean(0))
    weights = torch.ones(len(matrix), dtype=torch.float64, device=matrix.device)
    (center, scale), ends = column_moments(matrix, weights), to_numpy(torch.stack(extremes(matrix)))
    is_far = ((ends - center) / scale) ** 2 > len(matrix) / (4 if sparse.is_sparse(matrix) else 12)
    codes = [value for value in np.unique(ends[(ends <= -9) | (ends >= 99)]) if _is_code(value)]
    return np.flatnonzero((is_far | np.isin(ends, codes)).any(0)).tolist()


def _outliers(values: np.ndarray, false_alarm: float) -> list[float]:
    """Up to three of the farthest values, if a gap that the rest cannot explain sets them apart."""
    distinct = np.unique(values)
    if len(distinct) < 3:
        return []
    is_code = np.isin(distinct, [value for value in distinct[[0, -1]] if _is_code(value)])
    middle = np.median(values[~np.isin(values, distinct[is_code])])
    farthest = distinct[np.argsort(-abs(distinct - middle))]
    outliers = [distinct[0]] if is_code[0] and distinct[0] < 0 <= distinct[1] else []
    for count in range(1, min(len(distinct) - 1, 4)):
        is_apart = np.isin(values, farthest[:count])
        apart, rest = abs(values[is_apart] - middle), np.sort(abs(values[~is_apart] - middle))[::-1]
        if all(map(_is_code, farthest[:count])):
            found = apart.min() > 2 * rest[0]
        else:
            dominates = apart @ apart > rest @ rest and len(apart) < len(rest) / 10
            found = dominates and _chance_of_gap(apart.min(), rest) < false_alarm
        outliers += list(farthest[:count]) * int(found)
    return list(dict.fromkeys(outliers))


def _chance_of_gap(distance: float, others: np.ndarray) -> float:
    """Of so long a step beyond the descending ``others``, if their tail is a power (Hill, 1975)."""
    tail = others[: min(_TAIL, len(others) // 2) + 1]
    # A tie says only that a spacing was below the resolution, as in small counts.
    tail = tail[tail > 0] + (
        others[others > 0].min() if len(np.unique(tail)) < len(tail) / 2 else 0
    )
    if len(tail) < 5:
        return 1.0
    weight = max(np.log(tail[:-1] / tail[-1]).mean(), 0.15)  # at least about a normal's
    steps = len(tail) - 1
    return float((1 + max(np.log(distance / tail[0]), 0) / (steps * weight)) ** -steps)


def _is_code(value: float) -> bool:
    return bool(_CODE.fullmatch(f"{value:.10g}" if value == round(value) else f"{value:.6g}"))
