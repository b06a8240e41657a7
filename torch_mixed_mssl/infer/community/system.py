"""The posterior of a community's coefficients, once each outcome's likelihood is a quadratic.

In units that make ``V`` the identity, outcome k has the coefficients ``loadings[k] @ factors`` plus
its own, of variance ``rest[k]``. The factors are the effects of traits and of ancestors, and are
standard normal. Given them the outcomes are independent, so one linear system in the factors and a
``(d, d)`` one for each outcome give the exact posterior.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...ops import linalg
from ..problem import Community, CommunityCovariance


class Mean(NamedTuple):
    """A posterior mean. All but ``values`` are whitened."""

    values: Tensor  # (q, d)
    factors: Tensor  # (f, d)
    score: Tensor  # (q, d): the likelihood's gradient there, which the prior's balances


@dataclass(frozen=True)
class System:
    root: Tensor  # (q, d, d): from whitened coefficients to each outcome's own
    loadings: Tensor  # (q, f)
    rest: Tensor  # (q, 1)
    kept: Tensor  # (q, d, d): the share of its prior variance that an outcome's own part keeps
    information: Tensor  # (q, d, d): on the part from the factors, with the own part unknown
    factor_covariance: Tensor  # (f, d, f, d)
    log_det: Tensor  # (): of the posterior precision over the prior's

    @classmethod
    def of(cls, community: Community, covariance: CommunityCovariance, hessian: Tensor) -> "System":
        """For the likelihoods' curvatures ``(q, d, d)``."""
        root = linalg.cholesky(covariance.rows) * community.unit[:, None, None]
        loadings, rest = community.loadings(covariance)
        (q, f), d, hessian = loadings.shape, root.shape[-1], root.mT @ hessian @ root
        own = hessian * rest[..., None]
        own.diagonal(0, 1, 2).add_(1)
        own = linalg.cholesky(own)
        kept = linalg.inverse_of_factor(own)
        information = hessian @ kept
        pairs = information[:, :, None] * loadings[:, None, :, None]
        precision = (loadings.mT @ pairs.reshape(q, -1)).view(f * d, f * d)
        precision.diagonal().add_(1)
        shared = linalg.cholesky(precision)
        log_det = 2 * (own.diagonal(0, 1, 2).log().sum() + shared.diagonal().log().sum())
        inverse = torch.cholesky_inverse(shared).mT.reshape(f, d, f, d)
        return cls(root, loadings, rest, kept, information, inverse, log_det)

    def mean(self, slope: Tensor) -> Mean:
        """For likelihoods with the gradients ``slope`` ``(q, d)`` at 0."""
        factors, score = self._eliminate(times(self.kept, times(self.root.mT, slope)))
        return Mean(times(self.root, self.loadings @ factors + self.rest * score), factors, score)

    def precision_times(self, white: Tensor) -> Tensor:
        """The product of ``(q, d)`` with the inverse of the prior's and the noise's covariance."""
        return self._eliminate(times(self.information, white))[1]

    @cached_property
    def covariance(self) -> Tensor:
        """``(q, d, d)``, of each outcome's coefficients."""
        white = self.kept * self.rest[..., None] + self.kept @ self._shared_covariance @ self.kept
        return self.root @ white @ self.root.mT

    @cached_property
    def precision_blocks(self) -> Tensor:
        """``(q, d, d)``, the diagonal of the matrix that :meth:`precision_times` multiplies by."""
        return self.information - self.information @ self._shared_covariance @ self.information

    @cached_property
    def factor_freedom(self) -> Tensor:
        """``(f, d, d)``: the share of each factor's prior covariance that the data removes."""
        blocks = self.factor_covariance.diagonal(0, 0, 2).movedim(-1, 0)
        return torch.ones_like(blocks[0, 0]).diag() - blocks

    def trait_effects(self, covariance: CommunityCovariance, mean: Mean) -> tuple[Tensor, Tensor]:
        """Their mean ``(m, d)`` and covariance ``(m, d, m, d)``."""
        m = len(covariance.trait_scale)
        roots = covariance.trait_scale[:, None, None] * linalg.cholesky(covariance.rows)
        white = self.factor_covariance[:m, :, :m]
        spread = torch.einsum("aik,akbl,bjl->aibj", roots, white, roots)
        return times(roots, mean.factors[:m]), spread

    def log_prior(self, mean: Mean) -> Tensor:
        """The log of the prior density at the ``mean``, over the posterior's."""
        squares = mean.factors.square().sum() + (self.rest * mean.score.square()).sum()
        return -(squares + self.log_det) / 2

    @cached_property
    def _shared_covariance(self) -> Tensor:
        """``(q, d, d)``, of each outcome's part from the factors."""
        f, d = self.factor_covariance.shape[:2]
        half = (self.loadings @ self.factor_covariance.view(f, -1)).view(-1, d, f, d)
        return (self.loadings[:, None, None] @ half)[:, :, 0]

    def _eliminate(self, slope: Tensor) -> tuple[Tensor, Tensor]:
        """From the gradients ``(q, d)`` at factors of 0: their mean, and the gradients there."""
        total = self.loadings.mT @ slope
        factors = (self.factor_covariance.view(total.numel(), -1) @ total.flatten()).view_as(total)
        return factors, slope - times(self.information, self.loadings @ factors)


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """``(q, a, b), (q, b) -> (q, a)``."""
    return (matrices @ vectors[..., None])[..., 0]
