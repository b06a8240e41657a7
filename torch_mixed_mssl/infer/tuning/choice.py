"""Choose each outcome's penalty, from how much each gains on held-out rows.

``gains`` is ``(R, q, H)``, the log likelihood of each held-out row above that of a model without
covariates, and ``criterion`` is its total, ``(R, q)``. docs/penalties.md gives the rules in words.
"""

import torch
from torch import Tensor

from .constants import DENSE_EVIDENCE, ENOUGH, LENT, OWN_EVIDENCE
from .folds import Folds


def choose_penalties(gains: Tensor, kinds: list[int], folds: Folds, predictive: bool) -> Tensor:
    """``(q,)``. Outcomes of one kind pool their evidence, since a level means the same to all."""
    criterion = folds.total(gains)
    groups = [[k for k, own in enumerate(kinds) if own == kind] for kind in dict.fromkeys(kinds)]
    if predictive:
        return _best_penalties(criterion, groups)
    return _sparse_penalties(criterion, gains, groups, folds)


def unpool(selected: Tensor, gains: Tensor, folds: Folds) -> Tensor:
    """Give its own best penalty to an outcome that pooling has clearly left short of it."""
    criterion = folds.total(gains)
    own, outcomes = _last_best(criterion), torch.arange(len(selected), device=selected.device)
    missed = gains[own, outcomes] - gains[selected, outcomes]
    enough = ENOUGH * criterion[own, outcomes]
    clearly = folds.total(missed) > OWN_EVIDENCE * folds.error(missed).clamp(min=2)
    return own.where((criterion[selected, outcomes] < enough) & clearly, selected)


def _last_best(criterion: Tensor) -> Tensor:
    """The sparsest penalty among those that tie for the best log likelihood."""
    ties = criterion >= criterion.amax(0) - 0.01
    return len(criterion) - 1 - ties.flip(0).int().argmax(0)


def _best_penalties(criterion: Tensor, groups: list[list[int]]) -> Tensor:
    """Each outcome's best penalty, with as much weight on the average of its kind as on itself."""
    pooled = criterion.clone()
    for group in groups:
        pooled[:, group] += criterion[:, group].mean(1, keepdim=True)
    return _last_best(pooled)


def _sparse_penalties(
    criterion: Tensor, gains: Tensor, groups: list[list[int]], folds: Folds
) -> Tensor:
    """The last penalty, which keeps only clear effects, unless it misses many small ones."""
    selected = torch.full_like(criterion[0], len(criterion) - 1, dtype=torch.long)
    curves = [criterion[:, group].sum(1) for group in groups]
    wanting = [
        (group, curve - curve[-1], (gains[curve.argmax(), group] - gains[-1, group]).sum(0))
        for group, curve in zip(groups, curves, strict=True)
        if curve[-1] < ENOUGH * curve.max() + 1
    ]
    if not wanting:
        return selected
    missed = torch.stack([rows for _, _, rows in wanting])
    missed = torch.cat([missed, missed.sum(0, keepdim=True)])
    if (folds.total(missed) > DENSE_EVIDENCE * folds.error(missed).clamp(min=2)).any():
        overall = torch.stack([curve for _, curve, _ in wanting]).sum(0).clamp(min=0)
        for group, curve, _ in wanting:
            selected[group] = _last_best(curve + LENT * overall / overall.max().clamp(min=1))
    return selected
