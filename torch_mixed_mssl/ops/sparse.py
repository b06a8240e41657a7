"""The few things that are asked of a matrix ``(n, p)`` which may be dense or sparse."""

import warnings

import torch
from torch import Tensor


def is_sparse(matrix: Tensor) -> bool:
    return matrix.layout is not torch.strided


def num_stored(matrix: Tensor) -> int:
    """How many entries take memory."""
    return matrix._nnz() if is_sparse(matrix) else matrix.numel()


def entries(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The rows, columns and values of a sparse matrix in any layout, row by row."""
    matrix = matrix.to_sparse_coo().coalesce()
    return matrix.indices()[0], matrix.indices()[1], matrix.values()


def from_entries(rows: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The inverse of :func:`entries`, in the COO layout."""
    places = torch.stack([rows, columns])
    return torch.sparse_coo_tensor(places, values, shape, check_invariants=False).coalesce()


def compressed(matrix: Tensor) -> Tensor:
    """A sparse matrix in the layout whose products are fastest: CSR, with small indices."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        matrix = matrix.to_sparse_csr()
        if max(num_stored(matrix), *matrix.shape) >= 2**31:
            return matrix
        starts, columns = matrix.crow_indices().int(), matrix.col_indices().int()
        return torch.sparse_csr_tensor(
            starts, columns, matrix.values(), matrix.shape, check_invariants=False
        )


def take_rows(matrix: Tensor, index: Tensor) -> Tensor:
    """The rows ``index`` ``(s,)`` of a CSR matrix, dense."""
    starts = matrix.crow_indices().long()
    first, lengths = starts[index], starts[index + 1] - starts[index]
    owner = torch.repeat_interleave(lengths)
    places = (
        torch.arange(len(owner), device=index.device) + (first + lengths - lengths.cumsum(0))[owner]
    )
    values = matrix.values()
    dense = values.new_zeros(len(index), matrix.shape[1])
    return dense.index_put_((owner, matrix.col_indices()[places].long()), values[places])


def dense_columns(matrix: Tensor, columns: list[int]) -> Tensor:
    """A dense copy ``(n, len(columns))``."""
    matrix = matrix.to_sparse_coo() if is_sparse(matrix) else matrix
    index = torch.tensor(columns, dtype=torch.long, device=matrix.device)
    return matrix.index_select(1, index).to_dense()


def product(matrix: Tensor, right: Tensor) -> Tensor:
    """``matrix @ right`` for ``right`` of shape ``(..., p, q)``; differentiable in ``right``."""
    if not is_sparse(matrix):
        return matrix @ right
    flat = right.movedim(-2, 0)
    result = matrix.to_sparse_coo() @ flat.flatten(1)
    return result.unflatten(1, flat.shape[1:]).movedim(0, -2)


def nonfinite_columns(matrix: Tensor) -> tuple[list[int], list[int]]:
    """The columns that hold NaN, and those that hold an infinite value."""
    if is_sparse(matrix):
        _, columns, values = entries(matrix)
        return columns[values.isnan()].unique().tolist(), columns[values.isinf()].unique().tolist()
    suspects = (~matrix.sum(0).isfinite()).nonzero()[:, 0]
    values = matrix[:, suspects]
    return suspects[values.isnan().any(0)].tolist(), suspects[values.isinf().any(0)].tolist()


def scalar_like(matrix: Tensor) -> Tensor:
    """A dense 0 with the dtype and device of ``matrix``, from which to make other tensors."""
    return torch.zeros((), dtype=matrix.dtype, device=matrix.device)
