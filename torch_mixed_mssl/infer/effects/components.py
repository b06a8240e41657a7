"""The posterior of one term's r components, which are taken as independent of each other.

Effects are counted in prior standard deviations, and everything here is in float64.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...ops import linalg


class SharedAxes(NamedTuple):
    """Covariances across outcomes that are all diagonal along the same axes."""

    variances: Tensor  # (K, q, r), along those
    axes: Tensor | None = None  # (K, q, q); None for the outcomes themselves

    def times(self, values: Tensor) -> Tensor:
        """``(K, q, r) -> (K, q, r)``."""
        if self.axes is None:
            return self.variances * values
        return self.axes @ (self.variances * (self.axes.mT @ values))

    def diagonal(self, onto: Tensor | None = None) -> Tensor:
        """The variances ``(K, q, r)`` of the outcomes, or of the rows of ``onto`` times them."""
        if self.axes is None:
            return self.variances if onto is None else onto.square() @ self.variances
        return (self.axes if onto is None else onto @ self.axes).square() @ self.variances

    def total(self, weights: Tensor | float = 1.0) -> Tensor:
        """Their sum ``(K, q, q)``, under ``weights`` ``(r,)``."""
        variances = (self.variances * weights).sum(-1)
        if self.axes is None:
            return variances.diag_embed()
        return (self.axes * variances[:, None]) @ self.axes.mT

    def dense(self) -> Tensor:
        """``(K, r, q, q)``."""
        if self.axes is None:
            return self.variances.mT.diag_embed()
        return (self.axes[:, None] * self.variances.mT[:, :, None]) @ self.axes.mT[:, None]


class Blocks(NamedTuple):
    """A covariance across outcomes for each component, with the methods of ``SharedAxes``."""

    matrices: Tensor  # (K, r, q, q)

    def times(self, values: Tensor) -> Tensor:
        return (self.matrices @ values.mT[..., None])[..., 0].mT

    def diagonal(self, onto: Tensor | None = None) -> Tensor:
        if onto is None:
            return self.matrices.diagonal(0, 2, 3).mT
        turned = (self.matrices.flatten(1, 2) @ onto.mT).view_as(self.matrices)
        return (turned * onto.mT[:, None]).sum(-2).mT

    def total(self, root: Tensor | None = None) -> Tensor:
        """Here the weights vary by outcome too, and ``root`` ``(K, q, r)`` is theirs."""
        if root is None:
            return self.matrices.sum(1)
        return (self.matrices * root.mT[..., None] * root.mT[:, :, None]).sum(1)

    def dense(self) -> Tensor:
        return self.matrices


class Components(NamedTuple):
    strength: Tensor  # (K, q, r): the rows' information over the prior's, were the term alone
    freedom: Tensor  # (K, q, r): the share of each effect that the data determines
    # (K, q, r): the share of its variance that shows in a row, where other terms' errors offset it
    exposed: Tensor
    covariance: SharedAxes | Blocks
    prior_correlation: Tensor  # (K, q, q)
    prior_precision: Tensor  # its inverse
    total_freedom: Tensor  # (K, q, q): the sum of ``I - covariance @ prior_precision``

    @classmethod
    def independent(cls, strength: Tensor, variance: Tensor) -> "Components":
        """Of outcomes that are independent, from their posterior ``variance`` ``(K, q, r)``."""
        freedom, identity = 1 - variance, torch.ones_like(variance[..., 0]).diag_embed()
        exposed = ((freedom + 1e-12) / (strength * variance + 1e-12)).clamp(0, 1)
        total = freedom.sum(-1).diag_embed()
        return cls(strength, freedom, exposed, SharedAxes(variance), identity, identity, total)

    def joined_evenly(
        self, prior: Tensor, rows: Tensor, gram: Tensor
    ) -> tuple["Components", Tensor]:
        """As :meth:`joined`, if the rows say as much of each component as its ``gram`` ``(r,)``.

        One decomposition then serves all components. It is exact where every value is a point,
        and understates the variance of a rare binary outcome, so it is only for large terms.
        """
        # The components that are half determined say most about the total freedom.
        weights = (self.freedom * (1 - self.freedom)).clamp(min=1e-300) * (gram > 0)
        level = (weights * self.strength / gram).nansum(-1, True) / weights.sum(-1, True)
        factor, scale = linalg.cholesky(prior), level.sqrt()
        values, vectors = linalg.eigh((factor * scale).mT @ rows @ (factor * scale))
        strength, axes = values.clamp(min=0)[..., None] * gram, factor @ vectors
        precision, freedom = linalg.inverse_of_factor(factor), strength / (1 + strength)
        dual = precision @ axes
        joined = Components(
            self.strength,
            ((axes * dual) @ freedom).clamp(0, 1),
            self.exposed,
            SharedAxes(1 / (1 + strength), axes),
            prior,
            precision,
            (axes * freedom.sum(-1)[:, None]) @ dual.mT,
        )
        return joined, (strength.log1p() - (level * gram).log1p()).sum((1, 2))

    def joined(
        self, prior: Tensor, rows: Tensor, nuisance: Tensor | None
    ) -> tuple["Components", Tensor]:
        """With covariances across outcomes, and the change ``(K,)`` in the log determinant.

        The arguments are correlations ``(K, q, q)``: of the prior, of the rows' curvature, and of
        the effects of other terms, which add to the noise.
        """
        strength = (self.freedom / (1 - self.freedom)).clamp(min=0).mT[..., None]
        information, prior_factor = rows[:, None], linalg.cholesky(prior)
        if nuisance is not None:
            share = self.exposed.mT[..., None]
            own, others = share.sqrt(), (1 - share).sqrt()
            noise = linalg.invert(information) * own * own.mT
            information = linalg.invert(noise + nuisance[:, None] * others * others.mT)
        precision, root = linalg.inverse_of_factor(prior_factor), strength.sqrt()
        factor = linalg.cholesky(precision[:, None].addcmul(information * root, root.mT))
        covariance = linalg.inverse_of_factor(factor)
        freedom = (1 - (covariance * precision[:, None]).sum(-1)).clamp(0, 1).mT
        total = (prior * covariance.shape[1] - covariance.sum(1)) @ precision
        log_roots = factor.diagonal(0, 2, 3).log() + prior_factor.diagonal(0, 1, 2).log()[:, None]
        joined = self._replace(
            freedom=freedom,
            covariance=Blocks(covariance),
            prior_correlation=prior,
            prior_precision=precision,
            total_freedom=total,
        )
        return joined, (2 * log_roots - strength[..., 0].log1p()).sum((1, 2))
