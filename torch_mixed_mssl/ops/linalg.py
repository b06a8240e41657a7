"""Inverses and solves for positive definite matrices.

They go through Cholesky factors and never wait for the device. Torch's batched LU is avoided: with
MKL it fails on matrices of some 150 rows or more, once ``torch.set_num_threads`` has been called.

Where a function says so, a diagonal matrix may be *packed* as the column ``(..., q, 1)``.
"""

from collections.abc import Callable

import torch
from torch import Tensor


def is_packed(matrix: Tensor) -> bool:
    return matrix.shape[-1] < matrix.shape[-2]


def diagonal(matrix: Tensor) -> Tensor:
    """``(..., q, 1)``, of a matrix that may be packed."""
    return matrix if is_packed(matrix) else matrix.diagonal(0, -2, -1)[..., None]


def unpacked(matrix: Tensor) -> Tensor:
    """``(..., q, q)``, likewise."""
    return matrix[..., 0].diag_embed() if is_packed(matrix) else matrix


def diagonal_like(column: Tensor, matrix: Tensor) -> Tensor:
    """The diagonal matrix of ``(..., q, 1)``, packed if ``matrix`` is."""
    return column if is_packed(matrix) else unpacked(column)


def multiply(matrix: Tensor, right: Tensor) -> Tensor:
    """``matrix @ right``, where the first may be packed, or both."""
    return matrix * right if is_packed(matrix) else matrix @ right


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor; NaN where there is none, so that a failure cannot pass for a result."""
    factor, failure = torch.linalg.cholesky_ex(matrix)
    return factor.masked_fill(failure.bool()[..., None, None], torch.nan)


def inverse_of_factor(factor: Tensor) -> Tensor:
    """The inverse of ``factor @ factor.mT``, for a lower triangular ``(..., q, q)`` factor."""
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    root = torch.linalg.solve_triangular(factor, identity, upper=False)
    return root.mT @ root


def invert(matrix: Tensor) -> Tensor:
    """``(..., q, q) -> (..., q, q)``, or packed."""
    if is_packed(matrix):
        return matrix.reciprocal()
    return inverse_of_factor(cholesky(matrix))


def invert_sparse(matrix: Tensor) -> Tensor:
    """As :func:`invert`, but it waits for the device, and factors only the rows with an edge."""
    linked = (matrix.count_nonzero(-1) > 1).reshape(-1, matrix.shape[-1]).any(0).nonzero()[:, 0]
    inverse = matrix.diagonal(0, -2, -1).reciprocal().diag_embed()
    inverse[..., linked[:, None], linked] = invert(matrix[..., linked[:, None], linked])
    return inverse


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """``inverse(matrix) @ right``, for ``(..., q, q)``, or packed, and ``(..., q, k)``."""
    return right / matrix if is_packed(matrix) else solve_factored(cholesky(matrix), right)


def solve_factored(factor: Tensor, right: Tensor) -> Tensor:
    """The same, from the matrix's lower Cholesky factor."""
    half = torch.linalg.solve_triangular(factor, right, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors. A matrix that is not finite gets NaN, and raises no error."""
    values, vectors = torch.linalg.eigh(matrix.nan_to_num(0.0, 0.0, 0.0))
    return values + 0 * matrix.sum(-1), vectors


def matrix_function(matrix: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """A symmetric ``(..., q, q)`` matrix with ``function`` applied to its eigenvalues."""
    values, vectors = eigh(matrix)
    return (vectors * function(values)[..., None, :]) @ vectors.mT


def correlation(covariance: Tensor) -> Tensor:
    """``(..., q, q)``, scaled to a unit diagonal."""
    scale = covariance.diagonal(0, -2, -1).rsqrt()[..., None]
    return covariance * (scale * scale.mT)
