"""Cross-validation folds, as row weights for one batch of fits."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from sklearn.model_selection import GroupKFold, KFold, check_cv
from torch import Tensor

_NUM_FOLDS = 5
# By default, no more folds are fitted once this many rows have been held out.
_ENOUGH_ROWS = 5_000


@dataclass(frozen=True)
class Folds:
    """Member 0 of the batch has all rows, and each other member the training rows of one fold.

    Attributes:
        weights: ``(1 + folds, n)``.
        members, rows, held_weights: ``(H,)``, one entry for each row that a member holds out.
    """

    weights: Tensor
    members: Tensor
    rows: Tensor
    held_weights: Tensor

    @classmethod
    def of(cls, splits: list[tuple[np.ndarray, np.ndarray]], weights: Tensor) -> "Folds":
        counts = [np.bincount(train, minlength=len(weights)) for train, _ in splits]
        shares = weights.new_tensor(np.stack([np.ones(len(weights)), *counts]))
        held = [
            (member, row) for member, (_, test) in enumerate(splits, 1) for row in test.tolist()
        ]
        members, rows = (
            torch.tensor(held, dtype=torch.long, device=weights.device).reshape(-1, 2).mT
        )
        return cls(shares * weights, members, rows, weights[rows].double())

    def held_out(self, values: Tensor) -> Tensor:
        """From ``(K or 1, q, n)``, the ``(q, H)`` entries that their member did not train on."""
        return values.expand(len(self.weights), -1, -1)[self.members, :, self.rows].mT

    def total(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The weighted sum of ``(..., H)`` over held-out rows, and its standard error."""
        weights, values = self.held_weights, values.double()
        total = values @ weights
        spread = (values - total[..., None] / weights.sum()).square() @ weights
        # A splitter that holds a row out several times has not seen more data for it.
        repeats = (weights.sum() / self.weights[0].sum()).clamp(min=1)
        return total / repeats, (spread / repeats).sqrt()


def make_splits(
    cv: Any, groups: np.ndarray | None, outcomes: np.ndarray, kept: np.ndarray, seed: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Training and held-out indices among the ``kept`` rows, whose outcomes are ``(n, q)``."""
    if cv is None:
        splits = make_splits(_NUM_FOLDS, groups, outcomes, kept, seed)
        held_out = np.cumsum([len(test) for _, test in splits])
        return splits[: held_out.searchsorted(_ENOUGH_ROWS) + 1]
    if isinstance(cv, numbers.Integral):
        if cv < 2:
            raise ValueError(f"cv must be at least 2, got {cv}")
        if groups is None:
            return list(
                KFold(min(int(cv), len(outcomes)), shuffle=True, random_state=seed).split(outcomes)
            )
        splitter = GroupKFold(min(int(cv), max(len(set(groups[kept].tolist())), 2)))
        return list(splitter.split(outcomes, groups=groups[kept]))

    # The user's splitter sees every row, so that the indices it was built with still hold.
    target = np.full((len(kept), outcomes.shape[1]), -1.0)
    target[kept] = np.nan_to_num(outcomes, nan=-1)
    splitter = check_cv(cv)
    # Stratifying splitters take one column: they get the outcome with the fewest distinct values.
    strata = min(target.T, key=lambda column: len(np.unique(column)))
    place = kept.cumsum() - 1
    splits = [
        (place[train][kept[train]], place[test][kept[test]])
        for train, test in splitter.split(target, strata, groups)
    ]
    splits = [(train, test) for train, test in splits if len(train) and len(test)]
    if not splits:
        raise ValueError("cv gave no split with both training and held-out rows")
    return splits
