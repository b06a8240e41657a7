"""What is learned from the columns of the covariate matrix ``(n, p)``, dense or sparse."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..ops import sparse
from ..ops.numerics import full_precision
from ..ops.shapes import BLOCK_ELEMENTS


def to_numpy(tensor: Tensor) -> np.ndarray:
    """A float64 copy on the CPU."""
    return tensor.detach().cpu().numpy().astype(float)


def column_moments(X: Tensor, weights: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Weighted means and standard deviations ``(p,)``; the latter is infinite if constant."""
    share = weights / weights.sum()
    if sparse.is_sparse(X):
        rows, columns, values = sparse.entries(X)

        def total(terms: Tensor) -> Tensor:
            return share.new_zeros(X.shape[1]).index_add_(0, columns, terms * share[rows])

        center, filled = total(values), total(torch.ones_like(values))
        variance = total((values - center[columns]).square())
        variance += (1 - filled).clamp(min=0) * center.square()
    else:
        size = _rows_a_block(X)
        blocks = list(zip(X.split(size), share.split(size), strict=True))
        center = torch.stack([part @ block.double() for block, part in blocks]).sum(0)
        variance = torch.stack([part @ (block - center).square_() for block, part in blocks]).sum(0)
    lowest, highest = extremes(X)
    varies = highest - lowest > 2 * torch.finfo(X.dtype).eps * center.abs()
    return to_numpy(center), to_numpy(variance.sqrt().where(varies, torch.inf))


def standardized(X: Tensor, center: Tensor, scale: Tensor, dtype: torch.dtype) -> Tensor:
    """A copy on the device of ``center``. It is sparse if ``X`` is and ``center`` is 0."""
    if sparse.is_sparse(X) and not center.any():
        rows, columns, values = (part.to(center.device) for part in sparse.entries(X))
        return sparse.from_entries(rows, columns, (values / scale[columns]).to(dtype), X.shape)
    X, result = X.to_dense(), center.new_empty(X.shape, dtype=dtype)
    for source, target in zip(
        X.split(_rows_a_block(X)), result.split(_rows_a_block(X)), strict=True
    ):
        target.copy_((source.to(center.device) - center).div_(scale))
    return result


def indicator_columns(X: Tensor) -> np.ndarray:
    """Mask ``(p,)`` of the columns that hold 0 and 1, and nothing else."""
    lowest, highest = extremes(X)
    indicators = (lowest == 0) & (highest == 1)
    if sparse.is_sparse(X):
        _, columns, values = sparse.entries(X)
        indicators[columns[values != values.round()]] = False
    else:
        candidates = X[:, indicators]
        indicators[indicators.clone()] = (candidates == candidates.round()).all(0)
    return indicators.cpu().numpy()


def clear_columns(X: Tensor, columns: list[int]) -> None:
    """Set these columns to 0, in place."""
    if sparse.is_sparse(X):
        places = X.indices()[1]
        X.values()[torch.isin(places, places.new_tensor(columns))] = 0
    else:
        X[:, columns] = 0


@full_precision()
def repeated_columns(X: Tensor, preferred: Sequence[int]) -> dict[int, int]:
    """Map each column of scaled ``X`` that repeats another, up to sign and shift, to that one.

    Columns are equal if they agree, within rounding, in several random directions.
    """
    probes = np.random.default_rng(0).standard_normal((len(X), 6)) / len(X) ** 0.5
    keys = to_numpy(
        X.t() @ torch.as_tensor(probes - probes.mean(0), dtype=X.dtype, device=X.device)
    )
    keys *= np.sign(keys[:, :1])
    tolerance = 1000 * torch.finfo(X.dtype).eps
    order = np.flatnonzero(keys.any(1))
    order = order[keys[order, 0].argsort()]
    near = np.diff(keys[order, 0]) < tolerance
    copies: dict[int, int] = {}
    for run in np.split(order, np.flatnonzero(~near) + 1) if near.any() else []:
        members = sorted(run.tolist(), key=lambda j: (j not in preferred, j))
        for place, j in enumerate(members[1:], 1):
            same = (abs(keys[members[:place]] - keys[j]) < tolerance).all(1)
            if same.any():
                copies[j] = members[same.argmax()]
    return copies


def _rows_a_block(X: Tensor) -> int:
    return max(1, BLOCK_ELEMENTS // max(X.shape[1], 1))


def extremes(X: Tensor) -> tuple[Tensor, Tensor]:
    """The lowest and the highest value ``(p,)`` of each column."""
    if not sparse.is_sparse(X):
        return X.amin(0), X.amax(0)
    _, columns, values = sparse.entries(X)
    is_full, zeros = columns.bincount(minlength=X.shape[1]) == len(X), values.new_zeros(X.shape[1])
    lowest = zeros.masked_fill(is_full, torch.inf).scatter_reduce(0, columns, values, "amin")
    return lowest, zeros.masked_fill(is_full, -torch.inf).scatter_reduce(0, columns, values, "amax")
