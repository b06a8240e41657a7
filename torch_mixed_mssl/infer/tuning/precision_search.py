"""Choose the penalty on the precision's edges, with the latent means held."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from ...ops import box, linalg
from ..problem import Problem, State, first
from ..solving import Options, solve
from .coefficient_search import geometric
from .folds import Folds

_LEVEL_RATIO = 1.45
_LOWEST_LEVEL = 0.4
_NUM_POINTS = 64


class EdgeSearch(NamedTuple):
    """The rungs of member 0, from the densest to the sparsest."""

    spike_rates: Tensor  # (S, q, q)
    precisions: Tensor  # (S, q, q)
    criterion: Tensor | None  # (S,)
    selected: int
    state: State  # at the selected rung


def search_precision(
    problem: Problem,
    state: State,
    spread: Tensor,
    floor: Tensor,
    folds: Folds | None,
    options: Options,
    on_iteration: Callable[[], object],
) -> EdgeSearch:
    """Fit a ladder of levels, where ``spread`` ``(K, q, q)`` is that of an absent edge's score.

    Without folds, climb to a level that no absent edge reaches, and keep the edges that have
    settled in the slab. With folds, descend from there while the held-out likelihood improves.
    No rate falls below ``floor``, ``(q, q)``.
    """
    prior, q = problem.precision_prior, state.precision.shape[-1]
    assert prior is not None
    high = math.sqrt(2 * math.log(q * (q - 1) / 2)) + 2
    low = _LOWEST_LEVEL if folds else max(1.0, NormalDist().inv_cdf(max(1 - 1.5 / q, 0.5)))
    levels = geometric(low, high, _LEVEL_RATIO)

    rates, precisions, scores, best = [], [], [], state
    for level in levels[::-1] if folds else levels:
        rate = (level * spread).maximum(floor)
        batch = problem._replace(precision_prior=prior.with_rates(rate), hold_mean=True)
        state = solve(batch, state, options, True, on_iteration).state
        rates.append(rate[0])
        precisions.append(state.precision[0])
        scores.append(_held_out_log_likelihood(batch, state, folds) if folds else 0.0)
        if scores[-1] >= max(scores):
            best, selected = first(state), len(scores) - 1
        if scores[-1] < max(scores) - 1:
            break
    if folds is None:
        return EdgeSearch(torch.stack(rates), torch.stack(precisions), None, selected, best)
    criterion = (spread.new_tensor(scores[::-1]) - scores[0]) / folds.weights[0].sum()
    selected = len(scores) - 1 - selected
    return EdgeSearch(
        torch.stack(rates[::-1]), torch.stack(precisions[::-1]), criterion, selected, best
    )


def _held_out_log_likelihood(problem: Problem, state: State, folds: Folds) -> float:
    bounds = problem.observations.bounds(state.gaps, torch.float64)
    lower, upper, mean = (folds.held_out(x).mT for x in (*bounds, state.mean(problem).double()))
    terms = torch.empty_like(folds.held_weights)
    for member, covariance in enumerate(linalg.invert(state.precision[1:]), 1):
        own = folds.members == member
        terms[own] = box.log_likelihood(lower[own], upper[own], mean[own], covariance, _NUM_POINTS)
    return float(folds.total(terms)[0])
