"""A residual covariance with a part of low rank: ``D (loadings @ loadings.T + covariance) D``.

``D`` is diagonal. It brings the total variance back to 1 in the outcomes that a mask ``(q,)`` marks
as having no scale of their own, so that factors do not change the meaning of a coefficient.
"""

import torch
from torch import Tensor


def shrinkage(loadings: Tensor, unit_variance: Tensor) -> Tensor:
    """The diagonal of ``D``, ``(..., q, 1)``, for loadings ``(..., q, r)``."""
    return torch.where(unit_variance[:, None], 1 + loadings.square().sum(-1, True), 1).rsqrt()


def total_covariance(covariance: Tensor, loadings: Tensor, unit_variance: Tensor) -> Tensor:
    """``(..., q, q)``, from the ``covariance`` given the factors."""
    scale = shrinkage(loadings, unit_variance)
    return (covariance + loadings @ loadings.mT) * (scale * scale.mT)
