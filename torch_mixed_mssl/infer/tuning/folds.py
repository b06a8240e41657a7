"""Cross-validation folds, as row weights for one batch of fits."""

import math
import numbers
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...ops.gaussian.normal import StandardInterval
from ...ops.gaussian.student import log_score
from ..effects import Cavity
from ..problem import Design, Problem, Shards, State
from .constants import ENOUGH_ROWS, NUM_FOLDS

Split = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Folds:
    """Member 0 of the batch has all rows, and each other member the training rows of one fold.

    Without splits there is only member 0, and its own rows stand in for held-out ones.

    Attributes:
        weights: ``(1 + folds, n)``.
        members, rows, held_weights: ``(H,)``, one entry for each row that a member holds out.
        num_rows, num_held: The sums of the weights of all rows, and of those entries.
    """

    weights: Tensor
    members: Tensor
    rows: Tensor
    held_weights: Tensor
    num_rows: float
    num_held: float
    shards: Shards

    @classmethod
    def of(cls, splits: list[Split], design: Design) -> "Folds":
        weights, shards = design.weights[0, 0], design.covariates.shards
        n = len(weights)
        shares = np.stack([np.ones(n), *(np.bincount(train, minlength=n) for train, _ in splits)])
        held = [np.zeros(0, int), *(test for _, test in splits)] if splits else [np.arange(n)]
        members = np.repeat(np.arange(len(held)), [len(rows) for rows in held])
        owners, rows = (
            torch.as_tensor(x, device=weights.device) for x in (members, np.concatenate(held))
        )
        training, held_weights = weights.new_tensor(shares) * weights, weights[rows].double()
        num_held = float(shards.sum(held_weights.sum()))
        if not (num_held > 0 and (shards.sum(training.sum(1)) > 0).all()):
            raise ValueError("cv must leave rows with weight both to train on and to hold out")
        return cls(training, owners, rows, held_weights, float(design.total), num_held, shards)

    def held_out(self, values: Tensor) -> Tensor:
        """From ``(K or 1, q, n)``, the ``(q, H)`` entries that their member did not train on."""
        members, q, n = self.members, *values.shape[1:]
        return values.expand(len(self.weights), q, n).transpose(0, 1)[:, members, self.rows]

    def holding(self, num_rows: float) -> "Folds":
        """Only as many of the first folds as it takes to hold out about this many rows."""
        num_folds = len(self.weights) - 1
        size = 1 + min(math.ceil(num_rows / self.num_held * num_folds), num_folds)
        members, rows, weights = (
            part[self.members < size] for part in (self.members, self.rows, self.held_weights)
        )
        num_held = float(self.shards.sum(weights.sum()))
        return Folds(
            self.weights[:size], members, rows, weights, self.num_rows, num_held, self.shards
        )

    def total(self, values: Tensor) -> Tensor:
        """The weighted sum of ``(..., H)`` over held-out rows."""
        return self._sum(values) / self._repeats

    def error(self, values: Tensor) -> Tensor:
        """The standard error of that sum."""
        centred = values - self._sum(values)[..., None] / self.num_held
        return (self._sum(centred.square()) / self._repeats).sqrt()

    @property
    def _repeats(self) -> float:
        """A splitter that holds a row out several times has not seen more data for it."""
        return max(self.num_held / self.num_rows, 1)

    def _sum(self, values: Tensor) -> Tensor:
        return self.shards.sum(values.double() @ self.held_weights)


class Residuals(NamedTuple):
    """Of the held-out rows, each ``(q, H)``."""

    lower: Tensor
    upper: Tensor
    effect_variance: Tensor | None  # the variance that unknown Gaussian effects add
    df: float | None

    @classmethod
    def of(cls, problem: Problem, state: State, folds: Folds) -> "Residuals":
        effect_variance = None
        if state.effects is not None and state.effects.cavity_variance is not None:
            effect_variance = folds.held_out(state.effects.cavity_variance).double()
            state = Cavity.of(problem, state).leave_out(state, problem.design.weights.clamp(max=1))
        state, added = state.without_community()
        if added is not None:
            added = folds.held_out(added).double()
            effect_variance = added if effect_variance is None else effect_variance + added
        bounds = problem.observations.bounds(state.gaps, torch.float64)
        lower, upper, mean = map(folds.held_out, (*bounds, state.mean(problem)))
        return cls(lower - mean, upper - mean, effect_variance, problem.observations.df)

    def spread(self, noise: Tensor) -> Tensor:
        """Their standard deviations, if that of the ``noise`` is given."""
        return (
            noise
            if self.effect_variance is None
            else (noise.square() + self.effect_variance).sqrt()
        )

    def log_score(self, noise: Tensor) -> Tensor:
        return log_score(self.lower, self.upper, self.spread(noise), self.df)

    def squares(self, noise: Tensor) -> Tensor:
        """Their expected squares in standard deviations; under heavy tails, times their weights."""
        spread = self.spread(noise)
        mean, variance = StandardInterval(self.lower / spread, self.upper / spread).moments()
        square = variance.addcmul(mean, mean)
        return square if self.df is None else square * (self.df + 1) / (self.df + square)


def read_splits(cv: Any, design: Design, seed: int, enough: float = ENOUGH_ROWS) -> list[Split]:
    """Training and held-out indices among this process's rows, from ``MCECM.tune``'s ``cv``.

    By default, folds are added until they hold out ``enough`` rows.
    """
    n, shards = design.weights.shape[-1], design.covariates.shards
    if cv is None or isinstance(cv, numbers.Integral):
        return _random_splits(cv, shards.gather(n), shards.rank, seed, enough)
    with shards.failing_together():
        try:
            pairs = cv.split(np.empty((n, 0))) if hasattr(cv, "split") else cv
            splits = [(_indices(train, n), _indices(test, n)) for train, test in pairs]
        except (TypeError, ValueError, IndexError) as error:
            raise ValueError(
                "cv must be a number of folds, a splitter, or pairs of training and held-out "
                f"indices among the {n} rows: {error}"
            ) from None
    counts = shards.gather(len(splits))
    if min(counts) == 0 or len(set(counts)) > 1:
        raise ValueError(f"cv must give at least one split, and as many on each rank; got {counts}")
    return splits


def _random_splits(cv: Any, sizes: list[int], rank: int, seed: int, enough: float) -> list[Split]:
    """The same folds however the rows are spread over processes."""
    if cv is not None and cv < 2:
        raise ValueError(f"cv must be at least 2, got {cv}")
    order = np.random.RandomState(seed % 2**32).permutation(sum(sizes))
    parts = np.array_split(order, min(cv or NUM_FOLDS, len(order)))
    if cv is None:
        parts = parts[: np.cumsum([len(part) for part in parts]).searchsorted(enough) + 1]
    own = sum(sizes[:rank]) + np.arange(sizes[rank])
    masks = (np.isin(own, part) for part in parts)
    return [(np.flatnonzero(~held), np.flatnonzero(held)) for held in masks]


def _indices(rows: Any, n: int) -> np.ndarray:
    rows = np.asarray(rows.cpu() if isinstance(rows, Tensor) else rows)
    return np.arange(n)[rows if rows.size else []]
