"""The normal posterior of the effects, once each row's likelihood is a quadratic.

Means are exact, by conjugate gradients. Variances come in two stages: the terms together, one
outcome at a time; then the outcomes together, one component at a time. Effects are counted in
prior standard deviations here, so a variance near 0 does no harm.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...ops import linalg
from ...ops.coupling import Factor
from ...ops.shapes import BLOCK_ELEMENTS
from ...ops.whitening import Whitening
from ..problem import Effects, Term, Terms
from .cavity import RowInformation
from .components import Components

_MAX_STEPS = 200


@dataclass(frozen=True)
class System:
    terms: Terms
    weights: Tensor  # (K, 1, n)
    rows: RowInformation
    scale: Tensor  # (K, q, r): the prior standard deviations
    components: list[Components]
    factors: list[Factor]
    log_det: Tensor  # (K,): of the posterior precision over the prior's
    rough: bool  # whether float32 will do for the steps of a solve

    @classmethod
    def of(
        cls, terms: Terms, effects: Effects, weights: Tensor, rows: RowInformation, rough: bool
    ) -> "System":
        variances = effects.variance[..., None].unbind(1)
        strengths = [
            _information(term, terms.weights, weights, rows, effects.cavity_variance) * variance
            for term, variance in zip(terms.parts, variances, strict=True)
        ]
        strength = torch.cat(strengths, -1)
        factors = [coupling.factor(strength.sqrt()) for coupling in terms.couplings]
        remaining = (1 + strength).reciprocal()
        for factor in factors:
            remaining = factor.inverse_diagonal(remaining)

        components: list[Components] = []
        log_det = sum((f.log_det.sum(1) for f in factors), torch.zeros_like(strength[:, 0, 0]))
        for t, (alone, left) in enumerate(zip(strengths, terms.split(remaining), strict=True)):
            term, others = terms.parts[t], terms.coupled_with(t)
            component = Components.independent(alone, left)
            log_det = log_det + (0 if others else alone.log1p().sum((1, 2)))
            if rows.correlation is not None:
                correlations = effects.correlation[:, t], rows.correlation
                is_large = alone[0].numel() * alone.shape[1] > BLOCK_ELEMENTS
                if is_large and term.basis.matrix is not None and not others:
                    component, gain = component.joined_evenly(*correlations, term.gram.double())
                else:
                    nuisance = _pooled_correlation(effects, others) if others else None
                    component, gain = component.joined(*correlations, nuisance)
                log_det = log_det + gain
            components.append(component)
        scale = torch.cat(
            [v.sqrt().expand_as(s) for v, s in zip(variances, strengths, strict=True)], -1
        )
        return cls(terms, weights, rows, scale.to(weights), components, factors, log_det, rough)

    def settle(self, effects: Effects, reduction: Tensor) -> tuple[Effects, Tensor]:
        """Move the effects to their mean, leaving the share ``reduction`` of their distance.

        Returns them with that distance ``(K, q or 1, 1)``, in posterior standard deviations.
        """
        whitening, (term, *others) = effects.whitening, self.terms.parts
        if term.basis.matrix is not None and not others:
            curvature = self.rows.diagonal[0] * self.weights[0] * self.scale[0, :, :1].square()
            strength, prior = self.components[0].strength[0], self.components[0].prior_precision[0]
            whitening = whitening.renewed(term.basis, curvature, strength, prior.diagonal())
        move, distance, steps = self._solve(self.gradient(effects), reduction, whitening)
        effects = effects._replace(whitening=whitening.after(steps * len(move)))
        values = effects.values.addcmul(move, self.scale)
        fitted = self.terms.spread(values)
        assert effects.score is not None
        score = effects.score - self.rows.times(fitted - effects.fitted)
        return effects._replace(values=values, fitted=fitted, score=score), distance

    def gradient(self, effects: Effects) -> Tensor:
        """``(K, q, r)``, of the log posterior, in effects over their prior standard deviations."""
        assert effects.score is not None
        gradient = self.terms.collect(effects.score * self.weights) * self.scale
        return gradient - self._prior(effects.values / self.scale)

    @property
    def total_freedom(self) -> Tensor:
        """``(K, q, q)``: the sum over rows of their effects' covariance times their curvature."""
        parts = zip(self.components, self.terms.split(self.scale), strict=True)
        return torch.stack([c.total_freedom * (s[..., :1] / s[..., :1].mT) for c, s in parts]).sum(
            0
        )

    def log_prior(self, effects: Effects) -> Tensor:
        """``(K,)``: the log of the effects' prior density at their mean, over the posterior's."""
        white = effects.values / self.scale
        weights = self.terms.level_weights
        squares = (white * self._prior(white) * weights).double().sum((1, 2))
        return -(squares + self.log_det * weights.mean()) / 2

    @cached_property
    def cluster_weight(self) -> Tensor | float:
        """``(K, 1, 1)``: the mean weight of a cluster, over the effects' degrees of freedom."""
        if self.terms.cluster_weights is None:
            return 1.0
        freedom = torch.cat([c.freedom for c in self.components], 2).sum(1, True) + 1e-300
        return (freedom * self.terms.level_weights).sum(2, True) / freedom.sum(2, True)

    def whitened(self, effects: Effects) -> tuple[Tensor, ...]:
        """Each term's effects in prior deviations, whose squares count by cluster weight."""
        white = (effects.values / self.scale).double()
        return self.terms.split(white * (self.terms.level_weights / self.cluster_weight).sqrt())

    def _solve(
        self, gradient: Tensor, reduction: Tensor, whitening: Whitening
    ) -> tuple[Tensor, Tensor, int]:
        """Conjugate gradients; independent outcomes each take their own steps."""
        dims = (2,) if self.rows.correlation is None else (1, 2)
        reduction = reduction if self.rows.correlation is None else reduction.amin(1, True)
        move, direction = torch.zeros_like(gradient), self._precondition(gradient, whitening)
        start = size = (gradient * direction).sum(dims, True)
        enough = (reduction.square() * start).clamp(min=torch.finfo(gradient.dtype).eps)
        terms, rows = self._weighted
        for step in range(_MAX_STEPS):  # noqa: B007
            pushed = rows.times(terms.spread((direction * self.scale).to(rows.diagonal)))
            bent = self._prior(direction).addcmul(terms.collect(pushed), self.scale)
            length = (size / (direction * bent).sum(dims, True)).nan_to_num(0.0, 0.0, 0.0)
            move, gradient = move.addcmul(length, direction), gradient.addcmul(length, -bent)
            ascent, before = self._precondition(gradient, whitening), size
            size = (gradient * ascent).sum(dims, True)
            if not (size > enough).any():
                break
            direction = ascent.addcmul((size / before).nan_to_num(0.0, 0.0, 0.0), direction)
        return move, start.clamp(min=0).sqrt(), step

    @cached_property
    def _weighted(self) -> tuple[Terms, RowInformation]:
        """What a solve multiplies by: the bases, and the rows' curvature times their weights."""
        diagonal, terms = self.rows.diagonal * self.weights, self.terms
        if self.rough:
            diagonal, terms = diagonal.float(), terms.in_float32
        root = None if self.rows.root is None else diagonal.sqrt()
        return terms, RowInformation(diagonal, self.rows.correlation, root)

    def _prior(self, white: Tensor) -> Tensor:
        if self.rows.correlation is None:
            return white
        parts = zip(self.components, self.terms.split(white), strict=True)
        return torch.cat([c.prior_precision.to(part) @ part for c, part in parts], -1)

    def _precondition(self, gradient: Tensor, whitening: Whitening) -> Tensor:
        parts = zip(
            self.components, self.terms.split(whitening.times(gradient).double()), strict=True
        )
        ascent = torch.cat([component.covariance.times(part) for component, part in parts], -1)
        for factor in self.factors:
            ascent = factor.solve(gradient, ascent)
        return whitening.times(ascent, transposed=True).to(gradient)


def _information(
    term: Term, base: Tensor, weights: Tensor, rows: RowInformation, cavity_variance: Tensor | None
) -> Tensor:
    """``(K, q, r)``: what the rows say of each component, the others being known.

    Uneven rows spoil the orthogonality of a dense basis. They are replaced by even ones that leave
    the same posterior variance on average, so a row that fixes its own effect counts only once.
    """
    squared, information = term.basis.squared, weights * rows.diagonal
    if term.basis.matrix is None or cavity_variance is None:
        return squared.collect(information).double()
    share = (1 + cavity_variance * information / base.clamp(min=1)).reciprocal_()
    even = squared.collect(information * share) / squared.collect(base * share).clamp(min=1e-30)
    return (even * term.gram).double()


def _pooled_correlation(effects: Effects, members: list[int]) -> Tensor:
    """``(K, q, q)``, of the sum of these terms' effects."""
    scale = effects.variance[:, members, :, None].sqrt()
    covariance = (effects.correlation[:, members] * scale * scale.mT).sum(1)
    return linalg.correlation(covariance)
