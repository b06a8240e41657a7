"""One point of a path: all folds at once, with independent outcomes at held residual scales."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Problem, State, first, repeat
from ..solving import Options, solve
from ..steps import independent_moments
from .constants import (
    AMPLE_ROWS,
    ENOUGH_ROWS,
    HIDDEN_NOISE,
    LASSO_SLAB,
    LEAST_NOISE,
    SETTLED,
    TEMPERED,
    VARIANCE_ITERATIONS,
)
from .effects import holds_levels_out, score_discount
from .folds import Folds, Residuals
from .request import Pattern


class PathPoint(NamedTuple):
    """A fit of every member. Rates are those of a standardised covariate."""

    state: State  # without its linear part, which is as large as the data, and packed
    spike_rate: Tensor  # (K, q, 1)
    slab_rate: Tensor  # (K, q, 1)
    scale: Tensor  # (K, q, 1): the residual standard deviation that the fit assumed
    noise: Tensor  # (K, q, 1): the one that it left on held-out rows
    scores: Tensor  # (q, H): their log likelihoods
    discount: Tensor  # (K, q, p or 1): multiplies both rates, where Gaussian effects narrow a score

    @property
    def rates(self) -> tuple[Tensor, Tensor]:
        """The spike's and the slab's, discounted."""
        return self.spike_rate * self.discount, self.slab_rate * self.discount

    @property
    def next_scale(self) -> Tensor:
        """The scale only falls along a path, or a fit that lost effects would lose more."""
        return self.scale.minimum(self.noise)


@dataclass(frozen=True)
class Search:
    """What all points of a path share.

    Attributes:
        problem, start: A member for each row of ``folds.weights``, with the precision held.
        lambda1, unit: The slab's rate, on outcomes over ``unit`` ``(q, 1)``. None is their noise.
        marginal_scale: ``(q, 1)``, each outcome's latent standard deviation without covariates.
        has_free_scale: ``(q, 1)`` mask of the outcomes whose residual scale is estimated.
    """

    problem: Problem
    start: State
    folds: Folds
    options: Options
    on_iteration: Callable[[], object]
    pattern: Pattern
    lambda1: float
    unit: Tensor | None
    marginal_scale: Tensor
    has_free_scale: Tensor
    predictive: bool

    @property
    def crowded(self) -> bool:
        """Whether rows are few for the covariates, so that fits overfit and modes are many."""
        return self.folds.num_rows < AMPLE_ROWS * self.start.coefficients.shape[-1]

    @property
    def least_noise(self) -> Tensor:
        """``(q, 1)``. Below it, rounding in the data's dtype would pass for signal."""
        share = torch.finfo(self.start.linear.dtype).eps ** 0.4
        return max(share, 0 if self.problem.terms is None else LEAST_NOISE) * self.marginal_scale

    def narrowed(self) -> "Search":
        """With just the folds that a choice needs which all outcomes share."""
        folds = self.folds.holding(ENOUGH_ROWS / len(self.marginal_scale))
        problem, start = (
            first(self.problem, len(folds.weights)),
            first(self.start, len(folds.weights)),
        )
        return replace(self, problem=problem, start=start, folds=folds)

    def holding_variances(self) -> "Search":
        """For dense penalties, whose covariates would take the place of any Gaussian effects."""
        terms = self.problem.terms
        return replace(
            self, problem=self.problem._replace(terms=terms and terms.holding(independent=True))
        )

    def solve(self, problem: Problem, state: State) -> State:
        return solve(problem, state, self.options, True, self.on_iteration).state

    def slab_rate(self, noise: Tensor) -> Tensor:
        """``lambda1`` in the program's units, ``(K, q, 1)``."""
        return self.lambda1 / (noise if self.unit is None else self.unit.expand_as(noise))

    def restore(self, state: State, scale: Tensor) -> State:
        """A point's state made whole, with the residual standard deviations ``scale``."""
        linear = self.problem.design.predict(state.coefficients)
        return state._replace(linear=linear, precision=scale[..., 0].pow(-2).diag_embed())

    def at_rates(self, spike_rate: Tensor, slab_rate: Tensor) -> Problem:
        """The problem under rates ``(K or 1, q, 1)`` for standardised covariates."""
        rates = self.pattern.rates(spike_rate, slab_rate)
        prior = self.problem.coefficient_prior.with_rates(*rates)
        return self.problem._replace(coefficient_prior=prior)

    def fit(
        self,
        start: State,
        scale: Tensor,
        spike_rate: Tensor,
        lasso: bool = False,
        discount: Tensor | None = None,
    ) -> PathPoint:
        """Fit at a spike rate ``(K, q, 1)``, with the slab's at ``lambda1`` unless ``lasso``."""
        slab_rate = self.slab_rate(scale)
        spike_rate = spike_rate.maximum(slab_rate / LASSO_SLAB)
        slab_rate = LASSO_SLAB * spike_rate if lasso else slab_rate
        discount = torch.ones_like(scale) if discount is None else discount
        problem = self.at_rates(spike_rate * discount, slab_rate * discount)
        state = self.solve(problem, self.restore(start, scale))
        residuals = self.held_out_residuals(state)
        within = self._within_levels(state, residuals)
        noise = self._noise(within, scale)
        scores = (residuals if self.predictive else within).log_score(self._by_row(noise))
        if self.crowded and not self.predictive:  # overconfidence does not change what is selected
            wider = within.log_score(self._by_row(TEMPERED * noise))
            gains = self.folds.total(wider - scores)[:, None] > 0
            scores = wider.where(gains & ~self.has_free_scale, scores)
        kept = state._replace(linear=state.intercept, precision=scale.pow(-2))
        return PathPoint(kept, spike_rate, slab_rate, scale, noise, scores.float(), discount)

    def settle(
        self,
        start: State,
        scale: Tensor,
        threshold: Tensor,
        lasso: bool = False,
        settled: float = SETTLED,
    ) -> PathPoint:
        """Fit at the rate ``threshold / scale``, and again while the scale falls.

        With Gaussian effects, also while their variances fall, which widens the scores.
        """
        point = self.fit(start, scale, threshold / scale, lasso, score_discount(start))
        while (
            (point.noise < settled * point.scale)
            | (point.discount < SETTLED * score_discount(point.state))
        ).any():
            scale, discount = point.next_scale, score_discount(point.state).maximum(point.discount)
            point = self.fit(point.state, scale, threshold / scale, lasso, discount)
        return point

    def fit_without_covariates(self) -> tuple[PathPoint, Tensor]:
        """The fit with only unpenalised covariates, and the score's spread ``(K, q, 1)`` there."""
        start, scale = self.start, self.marginal_scale.expand_as(self.start.intercept)
        if self.problem.terms is not None:  # the effects and the noise must first share it out
            rate = self.marginal_scale.square().mT if self.has_free_scale.any() else None
            problem = self.at_rates(1e12 / scale, LASSO_SLAB * 1e12 / scale)._replace(
                diagonal_rate=rate
            )
            patient = replace(self.options, max_iterations=VARIANCE_ITERATIONS)
            start = replace(self, options=patient).solve(problem, self.restore(start, scale))
            scale = start.precision.diagonal(0, 1, 2).rsqrt()[..., None]
        theta = torch.full_like(start.theta, 1e-12)
        point = self.fit(start._replace(theta=theta), scale, 1e12 / scale, lasso=True)
        point = point._replace(state=point.state._replace(theta=theta))
        observed = self.second_moments(self.restore(point.state, point.noise))[1]
        return point, (self.problem.design.total * observed).sqrt()

    def second_moments(self, state: State) -> tuple[Tensor, Tensor]:
        """Training means ``(K, q, 1)`` of the squared residual, and of the share observed."""
        design, variance = self.problem.design, 1 / state.precision.diagonal(0, 1, 2)[..., None]
        residual, share = independent_moments(self.problem, state)
        observed = (design.sum(share) / design.total).double()
        square = residual.square()
        if (
            state.effects is not None
            and (cavity_variance := state.effects.cavity_variance) is not None
        ):
            square = square + share * cavity_variance / (
                1 + share * cavity_variance / variance.to(cavity_variance)
            )
        return design.sum(square) / design.total + (1 - observed) * variance, observed

    def scores(self, state: State, noise: Tensor) -> Tensor:
        """Each held-out value's own log likelihood ``(q, H)``, whatever the other outcomes are."""
        return self.held_out_residuals(state).log_score(self._by_row(noise))

    def combine(self, points: Sequence[PathPoint], selected: Tensor) -> PathPoint:
        """Each outcome from the point that ``selected`` ``(q,)`` names; the rest from the last."""

        state, *fields = points[-1]
        for index, (other, *others) in enumerate(points[:-1]):
            mask = (selected == index)[:, None]
            state = state.with_outcomes(self.problem, mask[None], other)
            fields = [x.where(mask, y) for x, y in zip(others, fields, strict=True)]
        return PathPoint(state, *fields)

    def held_out_residuals(self, state: State) -> Residuals:
        return Residuals.of(self.problem, state, self.folds)

    def _within_levels(self, state: State, residuals: Residuals) -> Residuals:
        """Residuals that are independent, even if the folds hold whole groups out.

        The effects are then fitted to all rows, and each row is left out by itself.
        """
        if not holds_levels_out(state, residuals, self.folds):
            return residuals
        design = repeat(first(self.problem.design), len(self.folds.weights))
        problem = self.holding_variances().problem._replace(design=design, hold_mean=True)
        return Residuals.of(problem, self.solve(problem, state), self.folds)

    def _by_row(self, scale: Tensor) -> Tensor:
        """``(K, q, 1) -> (q, H)``, from the member that holds each row out."""
        return scale[self.folds.members, :, 0].mT

    @cached_property
    def _noise_steps(self) -> int:
        """One step is exact for normal points, and held scales need none."""
        free, observations = self.has_free_scale, self.problem.observations
        if not free.any():
            return 0
        return 12 if observations.df else 3 if free[observations.bounded].any() else 1

    def _noise(self, residuals: Residuals, scale: Tensor) -> Tensor:
        """The multiple of ``scale`` that fits the held-out residuals, by EM steps."""
        if self._noise_steps == 0:
            return scale
        least = self.least_noise
        if residuals.effect_variance is not None:
            cavity_variance = self.folds.total(residuals.effect_variance) / self.folds.num_held
            least = least.maximum(
                (HIDDEN_NOISE * cavity_variance.sqrt()[:, None]).minimum(scale[0])
            )
        seen = residuals.lower.isfinite() | residuals.upper.isfinite()
        for _ in range(self._noise_steps):
            squares = residuals.squares(self._by_row(scale))
            ratio = self.folds.total(squares * seen) / self.folds.total(seen)
            growth = ratio.nan_to_num(1.0).sqrt()[:, None].maximum(least / scale[0])
            scale = scale * growth.where(self.has_free_scale, 1)
        return scale
