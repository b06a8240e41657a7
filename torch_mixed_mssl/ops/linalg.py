"""Inverses and solves for positive definite matrices.

They go through Cholesky factors and never wait for the device. Torch's batched LU is avoided: with
MKL it fails on matrices of some 150 rows or more, once ``torch.set_num_threads`` has been called.
"""

import torch
from torch import Tensor


def inverse_of_factor(factor: Tensor) -> Tensor:
    """The inverse of ``factor @ factor.mT``, for a lower triangular ``(..., q, q)`` factor."""
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    root = torch.linalg.solve_triangular(factor, identity, upper=False)
    return root.mT @ root


def invert(matrix: Tensor) -> Tensor:
    """``(..., q, q) -> (..., q, q)``."""
    return inverse_of_factor(torch.linalg.cholesky_ex(matrix).L)


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """``inverse(matrix) @ right``, for ``(..., q, q)`` and ``(..., q, k)``."""
    return solve_factored(torch.linalg.cholesky_ex(matrix).L, right)


def solve_factored(factor: Tensor, right: Tensor) -> Tensor:
    """The same, from the matrix's lower Cholesky factor."""
    half = torch.linalg.solve_triangular(factor, right, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)
