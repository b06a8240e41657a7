"""What a mode leaves unknown of a community's coefficients, in n new rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..community import row_variances
from .effects import draw_normals


@dataclass(frozen=True)
class KnownCommunity:
    """With the methods of ``KnownEffects``. The errors of two outcomes are taken as independent.

    Attributes:
        design: ``(n, d)``.
        covariance: ``(q, d, d)``.
    """

    design: Tensor
    covariance: Tensor

    def spread(self, diagonal: bool) -> Tensor:
        variances = row_variances(self.design.mT, self.covariance).mT
        return variances if diagonal else variances.diag_embed().flatten(1)

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        return (self.design @ draw_normals(self.covariance, count, generator)).permute(2, 1, 0)
