"""The penalty path on the coefficients, with the outcomes taken as independent."""

import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from .choice import choose_penalties, unpool
from .constants import (
    CLEAR,
    CROWDED_RATIO,
    LASSO_RATIO,
    LASSO_UP_TO,
    LEVEL_RATIO,
    LOWEST_LEVEL,
    MARGIN,
    VARIANCES_FROM,
)
from .search import PathPoint, Search
from .second_start import second_start


class CoefficientPath(NamedTuple):
    """The fits, from the densest to the sparsest."""

    points: list[PathPoint]
    selected: Tensor  # (q,)
    criterion: Tensor | None  # (R, q): held-out log likelihood a row, above no covariates


def climb(search: Search, lasso: bool) -> CoefficientPath:
    """Fit every level, and choose each outcome's penalty by held-out likelihood.

    With ``lasso``, the low penalties have a slab nearly as sharp as their spike.
    """
    empty, spread = search.fit_without_covariates()
    (_, q, p), folds = empty.state.coefficients.shape, search.folds
    if p == 0:
        first = empty.scores.new_zeros(q, dtype=torch.long)
        return CoefficientPath([empty], first, first[None].double())
    # At the lowest level noise fills most rows, and it never reaches the highest.
    low = max(LOWEST_LEVEL, NormalDist().inv_cdf(max(1 - 0.8 * folds.num_rows / p, 0.5)))
    high = math.sqrt(2 * math.log(p * q)) + MARGIN
    points, state, scale = [], empty.state, empty.noise
    dense = search.holding_variances()
    if lasso:
        points, low = _descend(dense, empty, spread, low), LASSO_UP_TO / LASSO_RATIO
        state, scale = points[-2].state, points[-2].next_scale
    for level in geometric(
        low, high, CROWDED_RATIO if search.crowded and not lasso else LEVEL_RATIO
    ):
        points.append(
            (dense if level < VARIANCES_FROM else search).settle(state, scale, level * spread)
        )
        state, scale = points[-1].state, points[-1].next_scale

    def gains() -> Tensor:
        return torch.stack([point.scores for point in points]) - empty.scores

    selected = choose_penalties(
        gains(), search.problem.observations.kinds, folds, search.predictive
    )
    if search.crowded:
        path = CoefficientPath(points, selected, folds.total(gains()))
        points[-1], selected = _restart_last(search, path, empty, high * spread)
    if not search.predictive:
        selected = unpool(selected, gains(), folds)
    return CoefficientPath(points, selected, folds.total(gains()) / folds.num_rows)


def follow(search: Search, spike_rates: Sequence[float], noise: Tensor) -> CoefficientPath:
    """Fit a given path at the residual scale ``noise`` ``(q, 1)``, and select its last penalty."""
    assert search.unit is not None
    state, scale, points = search.start, noise.expand_as(search.start.intercept), []
    for rate in spike_rates:
        points.append(search.fit(state, scale, rate / search.unit.expand_as(scale)))
        state = points[-1].state
    points[-1] = points[-1]._replace(noise=scale)
    return CoefficientPath(
        points, torch.full_like(noise[:, 0], len(points) - 1, dtype=torch.long), None
    )


def pilot_noise(search: Search) -> Tensor:
    """Residual standard deviations ``(q, 1)`` from a scaled lasso at the universal level."""
    search = replace(search, lambda1=1.0, unit=None)
    empty, spread = search.fit_without_covariates()
    level = math.sqrt(2 * math.log(1 + empty.state.coefficients.shape[-1]))
    return search.settle(empty.state, empty.noise, level * spread, settled=0.97).noise[0]


def _restart_last(
    search: Search, path: CoefficientPath, empty: PathPoint, threshold: Tensor
) -> tuple[PathPoint, Tensor]:
    """The last point and the selection, after a second start for the outcomes that it serves.

    It is tried where a lower penalty predicts better.
    """
    (points, selected, criterion), folds = path, search.folds
    assert criterion is not None
    wanted = criterion.amax(0) > criterion[-1] + CLEAR
    start = second_start(search, points[-1], empty, wanted) if wanted.any() else None
    if start is None:
        return points[-1], selected
    point = search.settle(*start, threshold)
    to_beat = criterion.gather(0, selected[None])[0].maximum(criterion[-1])
    better = folds.total(point.scores - empty.scores) > to_beat + CLEAR
    if not better.any():
        return points[-1], selected
    # Folds have fewer rows, and their noise could cost the full data this mode.
    last = search.combine([points[-1], point._replace(noise=point.next_scale)], better.long())
    return last, selected.masked_fill(better, len(points) - 1)


def _descend(search: Search, empty: PathPoint, spread: Tensor, low: float) -> list[PathPoint]:
    """Lassos down to the level ``low``, and on while any outcome gains; the densest first."""
    points: list[PathPoint] = []
    level, state, scale, best = (
        LASSO_UP_TO,
        empty.state,
        empty.noise,
        search.folds.total(empty.scores),
    )
    while level > LOWEST_LEVEL / 10:
        # Unless a lasso is solved to well within its penalty, it is not the lasso of that penalty.
        options = replace(search.options, tolerance=min(search.options.tolerance, level / 5))
        point = replace(search, options=options).settle(state, scale, level * spread, lasso=True)
        points.insert(0, point)
        total, is_low = search.folds.total(point.scores), level < low * LASSO_RATIO
        if len(points) > 1 and is_low and not (total > best + 0.5).any():
            break
        level /= LEVEL_RATIO if level < LOWEST_LEVEL * LASSO_RATIO else LASSO_RATIO
        state, scale, best = point.state, point.next_scale, best.maximum(total)
    return points


def geometric(low: float, high: float, ratio: float) -> list[float]:
    """From ``low`` to ``high``, in equal steps of at most ``ratio``."""
    steps = max(math.ceil(math.log(high / low) / math.log(ratio)), 1)
    return [low * (high / low) ** (step / steps) for step in range(steps + 1)]
