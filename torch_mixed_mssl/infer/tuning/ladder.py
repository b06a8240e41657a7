"""The ladder of penalties on the coefficients, with the outcomes taken as independent."""

import math
from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from .choice import choose_rungs, rescue_stragglers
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
from .rungs import Rung, Search
from .second_start import second_start


class Ladder(NamedTuple):
    """The rungs, from the densest to the sparsest."""

    rungs: list[Rung]
    selected: Tensor  # (q,)
    criterion: Tensor | None  # (R, q): held-out log likelihood a row, above no covariates


def climb(search: Search, lasso: bool) -> Ladder:
    """Fit every level, and choose each outcome's rung by held-out likelihood.

    With ``lasso``, the low rungs have a slab nearly as sharp as their spike.
    """
    empty, spread = search.fit_without_covariates()
    (_, q, p), folds = empty.state.coefficients.shape, search.folds
    if p == 0:
        first = empty.scores.new_zeros(q, dtype=torch.long)
        return Ladder([empty], first, first[None].double())
    # At the lowest level noise fills most rows, and it never reaches the highest.
    low = max(LOWEST_LEVEL, NormalDist().inv_cdf(max(1 - 0.8 * folds.num_rows / p, 0.5)))
    high = math.sqrt(2 * math.log(p * q)) + MARGIN
    rungs, state, scale = [], empty.state, empty.noise
    dense = search.holding_variances()
    if lasso:
        rungs, low = _descend(dense, empty, spread, low), LASSO_UP_TO / LASSO_RATIO
        state, scale = rungs[-2].state, rungs[-2].next_scale
    for level in geometric(
        low, high, CROWDED_RATIO if search.crowded and not lasso else LEVEL_RATIO
    ):
        rungs.append(
            (dense if level < VARIANCES_FROM else search).settle(state, scale, level * spread)
        )
        state, scale = rungs[-1].state, rungs[-1].next_scale

    def gains() -> Tensor:
        return torch.stack([rung.scores for rung in rungs]) - empty.scores

    selected = choose_rungs(gains(), search.problem.observations.kinds, folds, search.predictive)
    if search.crowded:
        ladder = Ladder(rungs, selected, folds.total(gains()))
        rungs[-1], selected = _restart_last(search, ladder, empty, high * spread)
    if not search.predictive:
        selected = rescue_stragglers(selected, gains(), folds)
    return Ladder(rungs, selected, folds.total(gains()) / folds.num_rows)


def follow(search: Search, spike_rates: Sequence[float], noise: Tensor) -> Ladder:
    """Fit a given ladder at the residual scale ``noise`` ``(q, 1)``, and select its last rung."""
    assert search.unit is not None
    state, scale, rungs = search.start, noise.expand_as(search.start.intercept), []
    for rate in spike_rates:
        rungs.append(search.fit(state, scale, rate / search.unit.expand_as(scale)))
        state = rungs[-1].state
    rungs[-1] = rungs[-1]._replace(noise=scale)
    return Ladder(rungs, torch.full_like(noise[:, 0], len(rungs) - 1, dtype=torch.long), None)


def pilot_noise(search: Search) -> Tensor:
    """Residual standard deviations ``(q, 1)`` from a scaled lasso at the universal level."""
    search = replace(search, lambda1=1.0, unit=None)
    empty, spread = search.fit_without_covariates()
    level = math.sqrt(2 * math.log(1 + empty.state.coefficients.shape[-1]))
    return search.settle(empty.state, empty.noise, level * spread, settled=0.97).noise[0]


def _restart_last(
    search: Search, ladder: Ladder, empty: Rung, threshold: Tensor
) -> tuple[Rung, Tensor]:
    """The last rung and the selection, after a second start for the outcomes that it serves best.

    It is tried where a lower rung predicts better.
    """
    (rungs, selected, criterion), folds = ladder, search.folds
    assert criterion is not None
    wanted = criterion.amax(0) > criterion[-1] + CLEAR
    start = second_start(search, rungs[-1], empty, wanted) if wanted.any() else None
    if start is None:
        return rungs[-1], selected
    rung = search.settle(*start, threshold)
    to_beat = criterion.gather(0, selected[None])[0].maximum(criterion[-1])
    better = folds.total(rung.scores - empty.scores) > to_beat + CLEAR
    if not better.any():
        return rungs[-1], selected
    # Folds have fewer rows, and their noise could cost the full data this mode.
    last = search.combine([rungs[-1], rung._replace(noise=rung.next_scale)], better.long())
    return last, selected.masked_fill(better, len(rungs) - 1)


def _descend(search: Search, empty: Rung, spread: Tensor, low: float) -> list[Rung]:
    """Lassos down to the level ``low``, and on while any outcome gains; the densest first."""
    rungs: list[Rung] = []
    level, state, scale, best = (
        LASSO_UP_TO,
        empty.state,
        empty.noise,
        search.folds.total(empty.scores),
    )
    while level > LOWEST_LEVEL / 10:
        # Unless a lasso is solved to well within its penalty, it is not the lasso of that penalty.
        options = replace(search.options, tolerance=min(search.options.tolerance, level / 5))
        rung = replace(search, options=options).settle(state, scale, level * spread, lasso=True)
        rungs.insert(0, rung)
        total, is_low = search.folds.total(rung.scores), level < low * LASSO_RATIO
        if len(rungs) > 1 and is_low and not (total > best + 0.5).any():
            break
        level /= LEVEL_RATIO if level < LOWEST_LEVEL * LASSO_RATIO else LASSO_RATIO
        state, scale, best = rung.state, rung.next_scale, best.maximum(total)
    return rungs


def geometric(low: float, high: float, ratio: float) -> list[float]:
    """From ``low`` to ``high``, in equal steps of at most ``ratio``."""
    steps = max(math.ceil(math.log(high / low) / math.log(ratio)), 1)
    return [low * (high / low) ** (step / steps) for step in range(steps + 1)]
