"""From the posterior of the effects to the next cavities."""

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ...ops import linalg
from .components import Blocks
from .system import System

# Leverages of several terms are added up approximately, and must not reach 1.
_MAX_LEVERAGE = 0.99
_TINY = 1e-30


class LeaveOneOut(NamedTuple):
    """What is unknown of each row's effect, once one copy of the row is left out."""

    variance: Tensor  # (K, q, n)
    correlation: Tensor  # (K, q, q), the same for all rows
    ratio: Tensor  # (K, q, n): the variance times the curvature that was divided out

    @classmethod
    def of(cls, system: System, kept: Tensor) -> "LeaveOneOut":
        """``kept`` ``(K, q, q)`` marks the pairs of outcomes whose covariance the cavities hold."""
        variance, leverage, removed, summed = _row_variances(system)
        parts = zip(system.terms.parts, system.terms.split(system.scale), strict=True)
        prior = reduce(torch.add, (x[..., :1].square() * term.row_variance for term, x in parts))
        remaining = removed.clamp_(max=_MAX_LEVERAGE).neg_().add_(1)
        variance, correlation = (
            variance.div_(remaining),
            torch.ones_like(summed[..., 0]).diag_embed(),
        )
        if system.rows.correlation is not None:
            # Leaving a row out also takes away what its outcomes say of each other's effects.
            typical = 1 - _informed_mean(system, remaining)
            freedom = system.total_freedom * kept
            root = (typical / freedom.diagonal(0, 1, 2)[..., None].clamp(min=_TINY)).sqrt()
            joint, _ = torch.linalg.solve_ex(correlation - freedom * root * root.mT, summed * kept)
            scale = joint.diagonal(0, 1, 2)[..., None].clamp(min=_TINY).sqrt()
            gain = scale.square() * (1 - typical) / summed.diagonal(0, 1, 2)[..., None]
            correlation = (joint + joint.mT) / (2 * scale * scale.mT)
            valid = (torch.linalg.cholesky_ex(correlation).info == 0)[:, None, None]
            correlation = correlation.where(valid, linalg.correlation(summed * kept))
            variance = variance * gain.where(valid, 1).to(variance)
        return cls(variance.minimum(prior), correlation, leverage.div_(remaining))

    def absorbed(self, system: System) -> Tensor:
        """``(K, q, q)``: the curvature, summed over rows, that the effects' uncertainty takes."""
        leverage = system.weights * self.ratio / (1 + self.ratio)
        typical = (leverage * system.rows.diagonal).sum(-1, True) / leverage.sum(-1, True)
        lost = system.rows.scaled(typical.nan_to_num(0.0)) @ system.total_freedom
        return (lost + lost.mT) / 2

    def unremoved(self, system: System) -> Tensor:
        """The part of that which cavities miss in rows that weigh less than a whole copy."""
        weights, ratio = system.weights, self.ratio
        leverage = ratio / (1 + weights.clamp(max=1) * ratio) - ratio / (1 + ratio)
        if system.terms.cluster_weights is not None:
            weights = weights * system.terms.cluster_weights
        return system.rows.scaled((leverage * system.rows.diagonal) @ weights.mT)


def _row_variances(system: System) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Of each row's effect: its variance, a copy's leverage on it, and that of what is left out.

    Those are ``(K, q, n)``. Last comes the covariance ``(K, q, q)``, summed over rows.
    """
    terms, weights, by_term = system.terms, system.weights, []
    summed = torch.full_like(system.scale[..., 0], _TINY, dtype=torch.float64).diag_embed()
    parts = zip(terms.parts, system.components, terms.split(system.scale), strict=True)
    for t, (term, component, scale) in enumerate(parts):
        shown = component.exposed * scale.square()
        own = shown * component.covariance.diagonal()
        if system.rows.correlation is not None:
            if isinstance(component.covariance, Blocks):
                covariance = component.covariance.total((shown * term.gram).sqrt())
            else:
                covariance = (
                    component.covariance.total(term.gram) * scale[..., :1] * scale[..., :1].mT
                )
            if terms.coupled_with(t):
                before, covariance = covariance, _beside_others(system, t, covariance)
                ratio = covariance.diagonal(0, 1, 2) / before.diagonal(0, 1, 2)
                own = own * ratio.nan_to_num(1.0)[..., None]
            summed = summed + covariance
        own = own.to(scale)
        by_row = term.basis.squared.spread(own)
        if term.basis.matrix is not None:  # its variances take all rows as alike
            copies, freedom = terms.weights[None], component.freedom.to(own)
            share = term.basis.squared.spread((freedom / term.gram).where(term.is_used, 0))
        else:
            copies, share = weights, by_row * system.rows.diagonal
            # Over all rows, the leverages add up to the term's degrees of freedom.
            total = (share @ copies.mT).clamp(min=_TINY)
            share = share * (component.freedom.sum(-1, keepdim=True).to(own) / total)
        by_term.append((by_row, share, share * copies.clamp(max=1)))
    variance, leverage, removed = (reduce(Tensor.add_, x) for x in zip(*by_term, strict=True))
    return variance, leverage, removed, summed


def _beside_others(system: System, t: int, alone: Tensor) -> Tensor:
    """A term's part ``(K, q, q)`` in the summed covariance: its freedom over the rows' curvature.

    Other terms offset its errors in some combinations of outcomes more than in others, which
    ``alone`` ignores. That is kept if the rows are too uneven for this to give a covariance.
    """
    term, component = system.terms.parts[t], system.components[t]
    scale = system.terms.split(system.scale)[t][..., :1].double()
    attributed = (component.freedom / component.strength.clamp(min=_TINY)).clamp(max=1)
    typical = component.freedom.sum(-1, True) / (attributed * term.gram).sum(-1, True)
    covariance = component.total_freedom @ linalg.invert(system.rows.scaled(typical))
    covariance = (covariance + covariance.mT) * (scale * scale.mT) / 2
    ratio = covariance.diagonal(0, 1, 2) / alone.diagonal(0, 1, 2)
    valid = (torch.linalg.cholesky_ex(covariance).info == 0) & (ratio.log().abs() < 1).all(1)
    return covariance.where(valid[:, None, None], alone)


def _informed_mean(system: System, values: Tensor) -> Tensor:
    """``(K, q, n) -> (K, q, 1)``, weighing each row by its information."""
    weights = system.weights * system.rows.diagonal
    return ((weights * values).sum(-1, True) / weights.sum(-1, True)).nan_to_num(1.0).double()
