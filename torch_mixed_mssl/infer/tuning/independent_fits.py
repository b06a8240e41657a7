"""Fits of all folds at once, with the outcomes independent and their residual scales held."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...ops.normal import StandardInterval, log_score
from ..problem import Design, Problem, State, repeat
from ..solving import Options, solve
from ..steps import independent_moments
from .folds import Folds
from .rungs import Rung, combine
from .second_start import Start, second_start

# A slab whose rate is this share of the spike's makes the prior a lasso, in effect.
LASSO_SLAB = 0.8
_MAX_REPEATS = 12
# Dense fits of an outcome with unit variance are overconfident, which does not matter to which
# effects they select. So "sparse" also scores them with this residual standard deviation.
_TEMPERED = 1.4
_FLAT = 1e12


@dataclass
class IndependentFits:
    """A batch of fits with a fixed diagonal precision, each starting from the one before.

    Args:
        lambda1, unit: The slab's rate, on outcomes over ``unit`` ``(q, 1)``. None is the noise.

    Attributes:
        scale: ``(q, 1)``, the residual standard deviation that member 0 assumes.
        relative: ``(K, q, 1)``, each member's over that. It is 1 except after a restart, when one
            member may have found a far better mode than another.
    """

    problem: Problem
    state: State
    folds: Folds
    options: Options
    lambda1: float
    unit: Tensor | None
    on_iteration: Callable[[], object]

    def __post_init__(self) -> None:
        design = self.problem.design
        if len(self.folds.weights) > 1:
            design = Design.of(design.covariates, self.folds.weights)
        self.problem = self.problem._replace(
            design=design, precision_prior=None, diagonal_rate=None
        )
        self.state = repeat(self.state, len(self.folds.weights))
        self.scale = torch.ones_like(self.state.precision[0, :, :1])
        self.relative = torch.ones_like(self.state.precision[:, :, :1])

    def fit(self, spike_rate: Tensor, slab_share: float | None = None) -> Rung:
        """Fit at a spike rate ``(K or 1, q, 1)``, assuming the residual scale ``self.scale``.

        The slab's rate is ``lambda1``, or else ``slab_share`` of the spike's.
        """
        slab_rate = self.lambda1 / (self._member_scale() if self.unit is None else self.unit[None])
        spike_rate = spike_rate.maximum(slab_rate / LASSO_SLAB)
        slab_rate = slab_rate if slab_share is None else slab_share * spike_rate
        prior = self.problem.coefficient_prior.with_rates(spike_rate, slab_rate)
        problem = self.problem._replace(coefficient_prior=prior)
        start = self.state._replace(precision=self._precision())
        self.state = state = solve(problem, start, self.options, True, self.on_iteration).state
        kept = state._replace(linear=state.intercept, offset=state.intercept)
        spike_rate, slab_rate = (
            rate.expand_as(state.intercept) for rate in (spike_rate, slab_rate)
        )
        return Rung(kept, spike_rate, slab_rate, self.scale, self._noise(*self._residual_bounds()))

    def settle(self, threshold: Tensor, factor: float, slab_share: float | None = None) -> Rung:
        """Fit at the rate ``threshold / scale``, and again while the scale falls by ``factor``."""
        for _ in range(_MAX_REPEATS):
            rung = self.fit(threshold / self._member_scale(), slab_share)
            self.scale = self.scale.minimum(rung.noise)
            if (rung.noise > factor * rung.scale).all():
                break
        return rung

    def fit_without_covariates(self) -> tuple[Rung, Tensor]:
        """The fit with only unpenalised covariates, and the score's spread ``(K, q, 1)`` there."""
        self.state = self.state._replace(theta=torch.full_like(self.state.theta, 1 / _FLAT))
        rung = self.fit(torch.full_like(self.scale[None], _FLAT), LASSO_SLAB)
        self.scale = rung.noise
        return rung, (self.problem.design.total * self.second_moments()[1]).sqrt()

    def restart(self, empty: Rung, wanted: Tensor) -> bool:
        """Move the ``wanted`` outcomes ``(q,)`` to a second start, if there is one."""
        current = Start(self.state, self._member_scale())
        start = second_start(self.problem, current, empty, wanted)
        if start is not None:
            scale = start.scale.clamp(min=self._least_noise())
            self.state, self.scale, self.relative = start.state, scale[0], scale / scale[0]
        return start is not None

    def held_out_log_likelihood(self, noise: Tensor, tempered: bool) -> Tensor:
        """``(q, H)``, of the current fit with residual standard deviations ``noise``."""
        lower, upper, weights = self._residual_bounds()
        noise = noise * self._relative_by_row()
        scores = log_score(lower, upper, noise.new_zeros(()), noise)
        if tempered and (unit_variance := self.problem.observations.unit_variance) is not None:
            wider = log_score(lower, upper, noise.new_zeros(()), _TEMPERED * noise)
            scores = torch.where(
                (unit_variance & ((wider - scores) @ weights > 0))[:, None], wider, scores
            )
        return scores

    def adopt(self, rungs: Sequence[Rung], selected: Tensor) -> tuple[Tensor, Tensor]:
        """Give each outcome its selected rung, and return the two rates ``(q,)`` that keep it."""
        rung = combine(rungs, selected, self.problem.observations.knots)
        self.scale, self.relative = rung.noise, torch.ones_like(self.relative)
        self.state = rung.state._replace(
            linear=self.problem.design.predict(rung.state.coefficients),
            offset=self.state.offset,
            precision=self._precision(),
        )
        # The fit depends on the rate times the variance, and the variance is now the noise's.
        factor = (rung.scale / rung.noise).square()
        return (factor * rung.spike_rate[0])[:, 0], (factor * rung.slab_rate[0])[:, 0]

    def second_moments(self) -> tuple[Tensor, Tensor]:
        """Training means ``(K, q, 1)`` of the squared residual, and of the share observed."""
        design = self.problem.design
        centre, variance = independent_moments(self.problem, self.state, self.scale)
        square = design.sum(variance + centre.square()) / design.total * self.scale.square()
        return square, (design.sum(1 - variance) / design.total).double().clamp(min=0)

    def _member_scale(self) -> Tensor:
        """``(K, q, 1)``, the residual standard deviation that each member assumes."""
        return self.scale * self.relative

    def _precision(self) -> Tensor:
        return self._member_scale()[..., 0].pow(-2).diag_embed()

    def _relative_by_row(self) -> Tensor:
        """``(q, H)``, the relative scale of the member that holds each row out."""
        members = self.folds.members
        return self.relative[members, :, 0].mT if len(members) else self.relative[0]

    def _residual_bounds(self) -> tuple[Tensor, Tensor, Tensor]:
        """Bounds ``(q, H)`` on the held-out residuals, or without folds on the training ones."""
        mean = self.state.mean(self.problem)
        lower, upper = self.problem.observations.bounds(self.state.gaps, torch.float64)
        if len(self.folds.rows) == 0:
            return (lower - mean)[0], (upper - mean)[0], self.folds.weights[0].double()
        mean, lower, upper = map(self.folds.held_out, (mean, lower, upper))
        return lower - mean, upper - mean, self.folds.held_weights

    def _least_noise(self) -> float:
        """Below this, rounding in the data's dtype would pass for signal."""
        return torch.finfo(self.state.linear.dtype).eps ** 0.4

    def _noise(self, lower: Tensor, upper: Tensor, weights: Tensor) -> Tensor:
        """The residual standard deviations ``(q, 1)`` that fit these bounds, by a few EM steps."""
        unit_variance, noise = self.problem.observations.unit_variance, self.scale
        if unit_variance is not None and unit_variance.all():
            return noise
        weights = weights * (lower.isfinite() | upper.isfinite())
        lower, upper = (bound / self._relative_by_row() for bound in (lower, upper))
        for _ in range(3):
            mean, variance = StandardInterval(lower / noise, upper / noise).moments()
            ratio = (weights * (variance + mean.square())).sum(-1, True) / weights.sum(-1, True)
            noise = (noise * ratio.nan_to_num(1.0).sqrt()).clamp(min=self._least_noise())
        return noise if unit_variance is None else noise.masked_fill(unit_variance[:, None], 1)


def pilot_noise(fits: IndependentFits) -> Tensor:
    """Residual standard deviations ``(q, 1)`` from a scaled lasso at the universal level."""
    spread = fits.fit_without_covariates()[1]
    level = math.sqrt(2 * math.log(1 + fits.state.coefficients.shape[-1]))
    return fits.settle(level * spread, 0.97).noise
