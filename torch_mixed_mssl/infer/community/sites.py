"""Each row's likelihood as a quadratic, and what that says of an outcome's coefficients."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...ops import linalg
from ..problem import Community, CommunityCovariance
from .rows import row_products, row_variances
from .system import System, times


@dataclass(frozen=True)
class Sites:
    """For one member, in float64. Hessians are negated, and over all u distinct columns."""

    community: Community
    weights: Tensor  # (1, n)
    information: Tensor  # (q, n)
    conditional: Tensor  # (q, u, u): the Hessian with any Gaussian effects known
    marginal: Tensor  # (q, u, u): with them unknown
    system: System

    @classmethod
    def of(
        cls,
        community: Community,
        covariance: CommunityCovariance,
        weights: Tensor,
        information: Tensor,
        retained: Tensor | None,
    ) -> "Sites":
        """``retained`` ``(q, p + 1)`` is the share of a curvature that other effects leave."""
        marginal = conditional = row_products(community.columns, information * weights)
        if retained is not None:
            index = torch.cat([community.covariates, community.own[:1]])
            root = torch.ones_like(conditional[..., :1])
            root[:, index, 0] = retained.to(root).sqrt()
            marginal = conditional * root * root.mT
        system = System.of(community, covariance, _block(marginal, community.own, community.own))
        return cls(community, weights, information, conditional, marginal, system)

    def gradient(self, score: Tensor, columns: Tensor) -> Tensor:
        """In the coefficients of some ``columns``, from the rows' ``score`` ``(q, n)``."""
        return (score * self.weights) @ self.community.columns[columns].mT

    def hessian(self, rows: Tensor, columns: Tensor) -> Tensor:
        return _block(self.marginal, rows, columns)

    @cached_property
    def covariance(self) -> Tensor:
        """``(q, d, d)``, of each outcome's coefficients, given any Gaussian effects."""
        if self.marginal is self.conditional:
            return self.system.covariance
        lost = _block(self.conditional - self.marginal, self.community.own, self.community.own)
        return linalg.invert(linalg.invert(self.system.covariance) + lost)

    def response(self, force: Tensor) -> Tensor:
        """``(q, d)``: how the coefficients follow when ``force`` ``(q, n)`` adds to the scores."""
        return times(self.covariance, self.gradient(force, self.community.own))

    def absorbed(self, outcomes: Tensor | slice, forces: Tensor) -> Tensor:
        """``(J, R, R)``: the curvature they take from R parameters with forces ``(J, n, R)``."""
        cross = self.community.columns[self.community.own] @ (forces * self.weights.mT)
        return cross.mT @ self.covariance[outcomes] @ cross

    def cavity_variance(self, copies: Tensor) -> Tensor:
        """``(q, n)``, of each row's mean without this many ``copies`` ``(1, n)`` of its site."""
        variance = row_variances(self.community.columns[self.community.own], self.covariance)
        remaining = 1 - copies * self.information * variance
        return variance / remaining.clamp(min=torch.finfo(torch.float32).eps)


def _block(matrices: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    return matrices[:, rows[:, None], columns]
