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

from .folds import Folds
from .independent_fits import LASSO_SLAB, IndependentFits, Rung

_LOWEST_LEVEL, _LEVEL_RATIO = 0.4, 1.35
# The noise is estimated again, at the same level, as long as it falls by more than this factor.
_SETTLED = 0.7
# "sparse" leaves the last rung only if that has less than this share of the best held-out gain.
_ENOUGH = 0.4
# When it leaves it, other outcomes lend each outcome kind up to this much log likelihood.
_LENT = 8.0
# For prediction, rungs below this level may have a slab nearly as sharp as the spike: a lasso,
# whose shrinkage suits correlated covariates. True slabs start again a little lower.
_LASSO_UP_TO, _SLABS_FROM = 2.6, 1.9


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
    return [*((level, LASSO_SLAB) for level in lasso), *((level, None) for level in slabs)]


def geometric(low: float, high: float, ratio: float) -> list[float]:
    """From ``low`` to ``high``, in equal steps of at most ``ratio``."""
    steps = math.ceil(math.log(high / low) / math.log(ratio))
    return [low * (high / low) ** (step / steps) for step in range(steps + 1)]


def _last_best(criterion: Tensor) -> Tensor:
    """The sparsest rung among those that tie for the best log likelihood."""
    ties = criterion >= criterion.amax(0) - 0.01
    return len(criterion) - 1 - ties.flip(0).int().argmax(0)


def _best_rungs(criterion: Tensor, groups: list[list[int]]) -> Tensor:
    """Each outcome's best rung, with as much weight on the average of its kind as on itself."""
    pooled = criterion.clone()
    for group in groups:
        pooled[:, group] += criterion[:, group].mean(1, keepdim=True)
    return _last_best(pooled)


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
            selected[group] = _last_best(curve + _LENT * overall / overall.max().clamp(min=1))
    return selected
