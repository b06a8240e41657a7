"""Between the rows and a small matrix for each outcome, a block of outcomes at a time."""

import torch
from torch import Tensor

from ...ops.shapes import BLOCK_ELEMENTS


def row_products(columns: Tensor, weights: Tensor) -> Tensor:
    """Sums of products ``(q, d, d)`` of ``columns`` ``(d, n)``, under ``weights`` ``(q, n)``."""
    blocks = weights.split(_block_size(columns))
    return torch.cat([(block[:, None] * columns) @ columns.mT for block in blocks])


def row_variances(columns: Tensor, covariance: Tensor) -> Tensor:
    """``(q, n)``, of the products of ``columns`` with coefficients of ``(q, d, d)`` covariance."""
    blocks = covariance.split(_block_size(columns))
    return torch.cat([(block @ columns).mul_(columns).sum(1) for block in blocks])


def _block_size(columns: Tensor) -> int:
    return max(1, BLOCK_ELEMENTS // 16 // columns.numel())
