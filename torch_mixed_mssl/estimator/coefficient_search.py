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
_ENOUGH = 0.4
# When it leaves it, other outcomes lend each outcome kind up to this much log likelihood.
_LENT = 8.0
# Dense fits of an outcome with unit variance are overconfident, which does not matter to which
# effects they select. So "sparse" also scores them with this residual standard deviation.
_TEMPERED = 1.4
# For prediction, rungs below this level may have a slab nearly as sharp as the spike: a lasso,
# whose shrinkage suits correlated covariates. True slabs start again a little lower.
_LASSO_UP_TO, _SLABS_FROM, _LASSO_SLAB = 2.6, 1.9, 0.8
_FLAT = 1e12


class Rung(NamedTuple):
    """One fit of every member, in standardised units."""

    state: State  # without its tensors over rows
    spike_rate: Tensor  # (K, q, 1)
    slab_rate: Tensor  # (K, q, 1)
    scale: Tensor  # (q, 1): the residual standard deviation that the fit assumed
    noise: Tensor  # (q, 1): the one that it left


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

    def fit(self, spike_rate: Tensor, slab_share: float | None = None) -> Rung:
        """Fit at a spike rate ``(K or 1, q, 1)``, assuming the residual scale ``self.scale``.

        The slab's rate is ``lambda1``, or else ``slab_share`` of the spike's.
        """
        slab_rate = self.lambda1 / (self.scale if self.unit is None else self.unit)[None]
        spike_rate = spike_rate.maximum(slab_rate / _LASSO_SLAB)
        slab_rate = slab_rate if slab_share is None else slab_share * spike_rate
        prior = self.problem.coefficient_prior.with_rates(spike_rate, slab_rate)
        problem = self.problem._replace(coefficient_prior=prior)
        start = self.state._replace(precision=self._precision())
        self.state = state = solve(problem, start, self.options, True, self.on_iteration).state
        kept = state._replace(linear=state.intercept, offset=state.intercept)
        rates = (rate.expand_as(state.intercept) for rate in (spike_rate, slab_rate))
        return Rung(kept, *rates, self.scale, self._noise(*self._residual_bounds()))

    def settle(self, threshold: Tensor, factor: float, slab_share: float | None = None) -> Rung:
        """Fit at the rate ``threshold / scale``, and again while the scale falls by ``factor``."""
        for _ in range(_MAX_REPEATS):
            rung = self.fit(threshold / self.scale, slab_share)
            self.scale = self.scale.minimum(rung.noise)
            if (rung.noise > factor * rung.scale).all():
                break
        return rung

    def fit_without_covariates(self) -> tuple[Rung, Tensor]:
        """The fit with only unpenalised covariates, and the score's spread ``(K, q, 1)`` there."""
        self.state = self.state._replace(theta=torch.full_like(self.state.theta, 1 / _FLAT))
        rung = self.fit(torch.full_like(self.scale[None], _FLAT), _LASSO_SLAB)
        self.scale = rung.noise
        return rung, (self.problem.design.total * self.second_moments()[1]).sqrt()

    def held_out_log_likelihood(self, noise: Tensor, tempered: bool) -> Tensor:
        """``(q, H)``, of the current fit with residual standard deviations ``noise``."""
        lower, upper, weights = self._residual_bounds()
        scores = log_score(lower, upper, noise.new_zeros(()), noise)
        if tempered and (unit_variance := self.problem.observations.unit_variance) is not None:
            wider = log_score(lower, upper, noise.new_zeros(()), _TEMPERED * noise)
            scores = torch.where(
                (unit_variance & ((wider - scores) @ weights > 0))[:, None], wider, scores
            )
        return scores

    def adopt(self, search: "Search") -> tuple[Tensor, Tensor]:
        """Give each outcome its selected rung, and return the two rates ``(q,)`` that keep it."""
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
        rates = chosen(
            lambda rung: torch.cat([rung.spike_rate, rung.slab_rate], -1) * rung.scale**2
        )
        spike_rate, slab_rate = (rates[0] / self.scale**2).unbind(-1)
        return spike_rate, slab_rate

    def second_moments(self) -> tuple[Tensor, Tensor]:
        """Training means ``(K, q, 1)`` of the squared residual, and of the share observed."""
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
        """Bounds ``(q, H)`` on the held-out residuals, or without folds on the training ones."""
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
    return fits.settle(level * spread, 0.97).noise


class Search(NamedTuple):
    rungs: list[Rung]
    selected: Tensor  # (q,)
    criterion: Tensor | None  # (R, q)


def search_coefficients(
    fits: IndependentFits, kinds: list[type], predictive: bool, free_slab: bool
) -> Search:
    """Climb the ladder of levels, and choose each outcome's rung by held-out likelihood.

    Outcomes of one kind of link pool their evidence, since a level means the same for them.
    ``free_slab`` lets a predictive search try sharper slabs than ``fits.lambda1``.
    """
    empty, spread = fits.fit_without_covariates()
    baseline = fits.held_out_log_likelihood(empty.noise, tempered=False)
    (_, q, p), n = fits.state.coefficients.shape, float(fits.folds.weights[0].sum())
    rungs, gains = [], []
    for level, slab_share in _ladder(n, p, q, predictive and free_slab):
        rungs.append(fits.settle(level * spread, _SETTLED, slab_share))
        gains.append(
            (fits.held_out_log_likelihood(rungs[-1].noise, not predictive) - baseline).float()
        )
    criterion = torch.stack([fits.folds.total(gain)[0] for gain in gains])
    groups = [[k for k in range(q) if kinds[k] is kind] for kind in dict.fromkeys(kinds)]
    if predictive:
        selected = _best_rungs(criterion, groups)
    else:
        selected = _sparse_rungs(criterion, torch.stack(gains), groups, fits.folds)
    return Search(rungs, selected, criterion / n)


def _ladder(n: float, p: int, q: int, with_lasso: bool) -> list[tuple[float, float | None]]:
    """Levels from one at which noise fills most rows to one that it never reaches, with slabs."""
    low = max(_LOWEST_LEVEL, NormalDist().inv_cdf(max(1 - 0.8 * n / p, 0.5)))
    high = math.sqrt(2 * math.log(p * q)) + 2.5
    if not with_lasso:
        return [(level, None) for level in geometric(low, high, _LEVEL_RATIO)]
    least = low * min(max(math.sqrt(2 * p / n), 0.3), 1)  # few covariates can all be afforded
    lasso = geometric(least, max(_LASSO_UP_TO, _LEVEL_RATIO * low), _LEVEL_RATIO)
    slabs = geometric(max(_SLABS_FROM, low), high, _LEVEL_RATIO**2)
    return [*((level, _LASSO_SLAB) for level in lasso), *((level, None) for level in slabs)]


def geometric(low: float, high: float, ratio: float) -> list[float]:
    """From ``low`` to ``high``, in equal steps of at most ``ratio``."""
    steps = math.ceil(math.log(high / low) / math.log(ratio))
    return [low * (high / low) ** (step / steps) for step in range(steps + 1)]


def _last_best(criterion: Tensor, tie: float) -> Tensor:
    """The sparsest rung within ``tie`` of the best log likelihood."""
    ties = criterion >= criterion.amax(0) - tie
    return len(criterion) - 1 - ties.flip(0).int().argmax(0)


def _best_rungs(criterion: Tensor, groups: list[list[int]]) -> Tensor:
    """Each outcome's best rung, with as much weight on the average of its kind as on itself."""
    pooled = criterion.clone()
    for group in groups:
        pooled[:, group] += criterion[:, group].mean(1, keepdim=True)
    return _last_best(pooled / 2, tie=0.5)


def _sparse_rungs(
    criterion: Tensor, gains: Tensor, groups: list[list[int]], folds: Folds
) -> Tensor:
    """The last rung, which keeps only clear effects, unless it clearly misses many small ones."""
    selected = torch.full_like(criterion[0], len(criterion) - 1, dtype=torch.long)
    curves = [criterion[:, group].sum(1) for group in groups]
    wanting = [
        (group, curve - curve[-1], (gains[curve.argmax(), group] - gains[-1, group]).sum(0))
        for group, curve in zip(groups, curves, strict=True)
        if curve[-1] < _ENOUGH * curve.max() + 1
    ]
    if not wanting:
        return selected
    missed = torch.stack([rows for _, _, rows in wanting])
    total, error = folds.total(torch.cat([missed, missed.sum(0, keepdim=True)]))
    if (total > 2 * error.clamp(min=2)).any():
        overall = torch.stack([curve for _, curve, _ in wanting]).sum(0).clamp(min=0)
        for group, curve, _ in wanting:
            selected[group] = _last_best(
                curve + _LENT * overall / overall.max().clamp(min=1), tie=0.01
            )
    return selected
