"""Choose the penalty on the coefficients, with the outcomes taken as independent.

Penalties are set by *level*: the spike's rate in standard deviations of the score of a covariate
that has no effect. A level means the same for any number of rows, outcome type and noise.
docs/penalties.md gives the reasons for the constants here.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from ..infer.batch import repeat
from ..infer.design import Design
from ..infer.problem import Problem, State
from ..infer.solver import Options, solve
from ..ops.normal import StandardInterval, log_score
from .folds import Folds

_LOWEST_LEVEL, _LEVEL_RATIO = 0.4, 1.35
# The noise is estimated again, at the same level, as long as it falls by more than this factor.
_SETTLED, _MAX_REPEATS = 0.7, 12
# "sparse" leaves the last rung only if that has less than this share of the best held-out gain.
_ENOUGH = 0.7
_FLAT = 1e12


class Rung(NamedTuple):
    """One fit of every member, in standardised units."""

    state: State  # without its tensors over rows
    spike_rate: Tensor  # (K, q, 1)
    scale: Tensor  # (q, 1): the residual standard deviation that the fit assumed
    noise: Tensor  # (q, 1): the one that it left
    log_likelihood: Tensor  # (q, H), of the held-out rows


@dataclass
class IndependentFits:
    """A batch of fits with a fixed diagonal precision, each starting from the one before.

    Args:
        lambda1, unit: The slab's rate, on outcomes over ``unit`` ``(q, 1)``. None is the noise.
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

    def fit(self, spike_rate: Tensor, slab_rate: Tensor | None = None) -> Rung:
        """Fit at a spike rate ``(K or 1, q, 1)``, assuming the residual scale ``self.scale``."""
        if slab_rate is None:
            slab_rate = self.lambda1 / (self.scale if self.unit is None else self.unit)
            spike_rate = spike_rate.maximum(1.5 * slab_rate)
        prior = self.problem.coefficient_prior.with_rates(spike_rate, slab_rate[None])
        problem, start = (
            self.problem._replace(coefficient_prior=prior),
            self.state._replace(precision=self._precision()),
        )
        self.state = state = solve(problem, start, self.options, True, self.on_iteration).state
        lower, upper, weights = self._residual_bounds()
        noise = self._noise(lower, upper, weights)
        log_likelihood = log_score(lower, upper, noise.new_zeros(()), noise).float()
        kept = state._replace(linear=state.intercept, offset=state.intercept)
        return Rung(kept, spike_rate.expand_as(state.intercept), self.scale, noise, log_likelihood)

    def settle(self, spike_rate: Callable[[Tensor], Tensor], factor: float) -> Rung:
        """Fit, and again while the noise falls below ``factor`` times the scale that was assumed."""
        for _ in range(_MAX_REPEATS):
            rung = self.fit(spike_rate(self.scale))
            self.scale = self.scale.minimum(rung.noise)
            if (rung.noise > factor * rung.scale).all():
                break
        return rung

    def fit_without_covariates(self) -> tuple[Rung, Tensor]:
        """The fit with only unpenalised covariates, and the score's spread ``(K, q, 1)`` there."""
        flat = torch.full_like(self.scale, _FLAT)
        rung = self.fit(2 * flat[None], flat)
        self.scale = rung.noise
        return rung, (self.problem.design.total * self.second_moments()[1]).sqrt()

    def adopt(self, search: "Search") -> Tensor:
        """Give each outcome its selected rung, and return the spike rates ``(q,)`` that keep it."""
        outcomes = torch.arange(len(search.selected), device=search.selected.device)

        def chosen(field: Callable[[Rung], Tensor], among: Tensor = outcomes) -> Tensor:
            stacked = torch.stack([field(rung) for rung in search.rungs], 1)
            return stacked[:, search.selected[among], outcomes[: len(among)]]

        self.scale = chosen(lambda rung: rung.noise[None])[0]
        coefficients, knots = (
            chosen(lambda rung: rung.state.coefficients),
            self.problem.observations.knots,
        )
        self.state = self.state._replace(
            coefficients=coefficients,
            intercept=chosen(lambda rung: rung.state.intercept),
            linear=self.problem.design.predict(coefficients),
            precision=self._precision(),
            gaps=None if knots is None else chosen(lambda rung: rung.state.gaps, knots.outcomes),
        )
        # The fit depends on the rate times the variance, and the variance is now the noise's.
        threshold = chosen(lambda rung: rung.spike_rate * rung.scale.square())[0]
        return (threshold / self.scale.square())[:, 0]

    def second_moments(self) -> tuple[Tensor, Tensor]:
        """Means ``(K, q, 1)`` over the training rows: the squared residual, and the share observed."""
        design, mean = self.problem.design, self.state.mean(self.problem)
        lower, upper = self.problem.observations.bounds(self.state.gaps, mean.dtype)
        scale = self.scale.to(mean.dtype)
        centre, variance = StandardInterval(
            (lower - mean) / scale, (upper - mean) / scale
        ).moments()
        square = design.sum(variance + centre.square()) / design.total * self.scale.square()
        return square, (design.sum(1 - variance) / design.total).double().clamp(min=0)

    def _precision(self) -> Tensor:
        return self.scale[:, 0].pow(-2).diag().expand_as(self.state.precision)

    def _residual_bounds(self) -> tuple[Tensor, Tensor, Tensor]:
        """Bounds ``(q, H)`` on the held-out residuals, or on the training ones if there are no folds."""
        mean = self.state.mean(self.problem)
        lower, upper = self.problem.observations.bounds(self.state.gaps, torch.float64)
        if len(self.folds.rows) == 0:
            return (lower - mean)[0], (upper - mean)[0], self.folds.weights[0].double()
        mean, lower, upper = map(self.folds.held_out, (mean, lower, upper))
        return lower - mean, upper - mean, self.folds.held_weights

    def _noise(self, lower: Tensor, upper: Tensor, weights: Tensor) -> Tensor:
        """The residual standard deviations ``(q, 1)`` that fit these bounds, by a few EM steps."""
        unit_variance, noise = self.problem.observations.unit_variance, self.scale
        if unit_variance is not None and unit_variance.all():
            return noise
        weights = weights * (lower.isfinite() | upper.isfinite())
        # Below this, rounding in the data's dtype would pass for signal.
        least = torch.finfo(self.state.linear.dtype).eps ** 0.4
        for _ in range(3):
            mean, variance = StandardInterval(lower / noise, upper / noise).moments()
            ratio = (weights * (variance + mean.square())).sum(-1, True) / weights.sum(-1, True)
            noise = (noise * ratio.nan_to_num(1.0).sqrt()).clamp(min=least)
        return noise if unit_variance is None else noise.masked_fill(unit_variance[:, None], 1)


def pilot_noise(fits: IndependentFits) -> Tensor:
    """Residual standard deviations ``(q, 1)`` from a scaled lasso at the universal level."""
    spread = fits.fit_without_covariates()[1]
    level = math.sqrt(2 * math.log(1 + fits.state.coefficients.shape[-1]))
    return fits.settle(lambda scale: level * spread / scale, 0.97).noise


class Search(NamedTuple):
    rungs: list[Rung]
    selected: Tensor  # (q,)
    criterion: Tensor | None  # (R, q)


def search_coefficients(fits: IndependentFits, kinds: list[type], predictive: bool) -> Search:
    """Climb the ladder of levels, and choose each outcome's rung by held-out likelihood.

    Outcomes of one kind of link pool their evidence, since a level means the same for them.
    """
    empty, spread = fits.fit_without_covariates()
    _, q, p = fits.state.coefficients.shape
    rungs = [
        fits.settle(lambda scale, level=level: level * spread / scale, _SETTLED)  # type: ignore[misc]
        for level in _levels(float(fits.folds.weights[0].sum()), p, q)
    ]
    gains = torch.stack([rung.log_likelihood for rung in rungs]).sub_(empty.log_likelihood)
    criterion = torch.stack([fits.folds.total(gain)[0] for gain in gains])
    groups = [[k for k in range(q) if kinds[k] is kind] for kind in dict.fromkeys(kinds)]
    selected = torch.empty(q, dtype=torch.long, device=criterion.device)
    for group in groups:
        pooled = criterion[:, group] + criterion[:, group].mean(1, keepdim=True)
        selected[group] = _last_best(pooled if predictive else pooled.sum(1))
    if not predictive:
        selected = _prefer_last(selected, gains, groups, fits.folds)
    return Search(rungs, selected, criterion / fits.folds.weights[0].sum())


def _levels(n: float, p: int, q: int) -> list[float]:
    """From one at which noise would fill most of the rows, to one that noise never reaches."""
    low = max(_LOWEST_LEVEL, NormalDist().inv_cdf(max(1 - 0.8 * n / p, 0.5)))
    high = math.sqrt(2 * math.log(p * q)) + 2.5
    steps = math.ceil(math.log(high / low) / math.log(_LEVEL_RATIO))
    return [low * (high / low) ** (step / steps) for step in range(steps + 1)]


def _last_best(criterion: Tensor) -> Tensor:
    """The sparsest rung among those that tie for the best."""
    ties = criterion >= criterion.amax(0) - 0.01
    return len(criterion) - 1 - ties.flip(0).int().argmax(0)


def _prefer_last(best: Tensor, gains: Tensor, groups: list[list[int]], folds: Folds) -> Tensor:
    """Take the last rung, which keeps only clear effects, unless it clearly misses much."""
    at_best = gains[best, torch.arange(len(best), device=best.device)]
    missed = at_best - gains[-1]
    wanting = [
        group
        for group in groups
        if folds.total(gains[-1, group].sum(0))[0] < _ENOUGH * folds.total(at_best[group].sum(0))[0]
    ]

    def is_clear(outcomes: list[int], errors: float) -> bool:
        total, error = folds.total(missed[outcomes].sum(0))
        return bool(total > errors * error.clamp(min=2))

    selected = torch.full_like(best, len(gains) - 1)
    # Evidence of many small effects on some outcomes lowers the bar for the others.
    any_clear = any(is_clear(group, 2) for group in [*wanting, [k for g in wanting for k in g]])
    for group in wanting:
        if any_clear and is_clear(group, 0.5):
            selected[group] = best[group]
    return selected
