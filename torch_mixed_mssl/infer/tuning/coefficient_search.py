"""Choose the penalty on the coefficients, with the outcomes taken as independent.

Penalties are set by *level*: the spike's rate in standard deviations of the score of a covariate
that has no effect. A level means the same for any number of rows, outcome type and noise.
docs/penalties.md gives the reasons for the constants here.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from .independent_fits import LASSO_SLAB, IndependentFits
from .rung_choice import choose_rungs, rescue_stragglers
from .rungs import Rung, combine

_LOWEST_LEVEL, _LEVEL_RATIO = 0.4, 1.35
# The noise is estimated again, at the same level, as long as it falls by more than this factor.
_SETTLED = 0.7
# For prediction, rungs below this level may have a slab nearly as sharp as the spike: a lasso,
# whose shrinkage suits correlated covariates. True slabs start again a little lower.
_LASSO_UP_TO, _SLABS_FROM = 2.6, 1.9
# A difference in held-out log likelihood that is worth acting on.
_CLEAR = 3.0
# With this many rows for each effect, the ladder does not miss a mode.
_AMPLE_ROWS = 50
# How many rungs may be added below the lowest, and the level of each over that of the next.
_MAX_BELOW, _BELOW = 3, 0.55

_Level = tuple[float, float | None]  # with the slab's share of the spike, if it is not lambda1


class Search(NamedTuple):
    rungs: list[Rung]
    selected: Tensor  # (q,)
    criterion: Tensor | None  # (R, q)


def search_coefficients(
    fits: IndependentFits, kinds: list[type], predictive: bool, free_slab: bool
) -> Search:
    """Climb the ladder of levels, and choose each outcome's rung by held-out likelihood.

    ``free_slab`` lets a predictive search try sharper slabs than ``fits.lambda1``.
    """
    (_, q, p), n = fits.state.coefficients.shape, float(fits.folds.weights[0].sum())
    levels = _levels(n, p, q, predictive and free_slab)
    ladder = _Ladder(fits, levels, tempered=not predictive)
    selected = choose_rungs(ladder.criterion, ladder.gains, kinds, fits.folds, predictive)
    selected = ladder.restart_last(selected)
    selected = rescue_stragglers(selected, ladder.criterion, ladder.gains, fits.folds, predictive)
    if predictive:  # lower still, a lasso may predict better, but its support gets worse
        selected = ladder.extend_below(selected)
    return Search(ladder.rungs, selected, ladder.criterion / n)


class _Ladder:
    """The rungs, from the densest to the sparsest, and their held-out gains ``(R, q, H)``."""

    def __init__(self, fits: IndependentFits, levels: list[_Level], tempered: bool) -> None:
        self._fits, self._levels, self._tempered = fits, levels, tempered
        self._empty, self._spread = fits.fit_without_covariates()
        self._baseline = fits.held_out_log_likelihood(self._empty.noise, tempered=False)
        climbed = [self._fit(*level) for level in levels]
        self.rungs = [rung for rung, _ in climbed]
        self.gains = torch.stack([gain for _, gain in climbed])

    @property
    def criterion(self) -> Tensor:
        """``(R, q)``, the total gains."""
        return torch.stack([self._fits.folds.total(gain)[0] for gain in self.gains])

    def restart_last(self, selected: Tensor) -> Tensor:
        """Fit the last rung from a second start, and move to it the outcomes that it serves best.

        It is tried where a lower rung, with many effects for its rows, predicts better.
        """
        fits, criterion = self._fits, self.criterion
        best, place = criterion.max(0, keepdim=True)
        counts = torch.stack([rung.state.coefficients[0].count_nonzero(-1) for rung in self.rungs])
        crowded = counts.gather(0, place) * _AMPLE_ROWS > fits.folds.weights[0].sum()
        wanted = ((best > criterion[-1] + _CLEAR) & crowded)[0]
        if not (wanted.any() and fits.restart(self._empty, wanted)):
            return selected
        rung, gain = self._fit(*self._levels[-1])
        to_beat = self._totals_at(selected).maximum(criterion[-1])
        better = fits.folds.total(gain)[0] > to_beat + _CLEAR
        if better.any():
            # Folds have fewer rows, and their noise could cost the full data this mode.
            rung = rung._replace(noise=rung.noise.minimum(rung.scale))
            knots = fits.problem.observations.knots
            self.rungs[-1] = combine([self.rungs[-1], rung], better.long(), knots)
            self.gains[-1, better] = gain[better]
        return selected.masked_fill(better, len(self.rungs) - 1)

    def extend_below(self, selected: Tensor) -> Tensor:
        """Add lower rungs for the outcomes that the lowest serves about best, while they gain."""
        fits, best = self._fits, self._totals_at(selected)
        descending = (self.criterion[0] > best - _CLEAR) & (best > 2 * _CLEAR)
        if not descending.any():
            return selected
        fits.adopt(self.rungs, torch.zeros_like(selected))
        level, slab_share = self._levels[0]
        levels = torch.full_like(self._spread[0], level)
        for _ in range(_MAX_BELOW):
            levels[descending] *= _BELOW
            rung, gain = self._fit(levels, slab_share)
            descending &= fits.folds.total(gain)[0] > self._totals_at(selected) + 1
            if not descending.any():
                break
            self.rungs.insert(0, rung)
            self.gains = torch.cat([gain[None], self.gains])
            selected = (selected + 1).masked_fill(descending, 0)
        return selected

    def _totals_at(self, selected: Tensor) -> Tensor:
        return self.criterion.gather(0, selected[None])[0]

    def _fit(self, level: float | Tensor, slab_share: float | None) -> tuple[Rung, Tensor]:
        rung = self._fits.settle(level * self._spread, _SETTLED, slab_share)
        scores = self._fits.held_out_log_likelihood(rung.noise, self._tempered)
        return rung, (scores - self._baseline).float()


def _levels(n: float, p: int, q: int, with_lasso: bool) -> list[_Level]:
    """Levels from one at which noise fills most rows to one that it never reaches, with slabs."""
    low = max(_LOWEST_LEVEL, NormalDist().inv_cdf(max(1 - 0.8 * n / p, 0.5)))
    high = math.sqrt(2 * math.log(p * q)) + 2.5
    if not with_lasso:
        return [(level, None) for level in geometric(low, high, _LEVEL_RATIO)]
    least = low * min(max(math.sqrt(2 * p / n), 0.3), 1)  # few covariates can all be afforded
    lasso = geometric(least, max(_LASSO_UP_TO, _LEVEL_RATIO * low), _LEVEL_RATIO)
    slabs = geometric(max(_SLABS_FROM, low), high, _LEVEL_RATIO**2)
    return [*((level, LASSO_SLAB) for level in lasso), *((level, None) for level in slabs)]


def geometric(low: float, high: float, ratio: float) -> list[float]:
    """From ``low`` to ``high``, in equal steps of at most ``ratio``."""
    steps = math.ceil(math.log(high / low) / math.log(ratio))
    return [low * (high / low) ** (step / steps) for step in range(steps + 1)]
