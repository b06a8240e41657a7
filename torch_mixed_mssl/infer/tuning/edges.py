"""The penalty path on the precision's edges, with the latent means held."""

import math
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from ...ops import linalg
from ...ops.gaussian import box
from ..problem import Problem, State, first
from .constants import EDGE_MARGIN, LASSO_SLAB, LEVEL_RATIO, LOWEST_LEVEL, NUM_POINTS
from .penalty_path import geometric
from .request import Pattern
from .search import Search


class Edges(NamedTuple):
    """The fits of member 0, from the densest to the sparsest, and the one that was selected."""

    spike_rates: Tensor  # (S, q, q)
    precisions: Tensor  # (S, q, q)
    criterion: Tensor | None  # (S,): held-out log likelihood a row, above that of the last fit
    selected: int
    slab_rate: Tensor  # (1, q, q)
    state: State


def search_edges(
    search: Search,
    problem: Problem,
    state: State,
    share: Tensor,
    slab_rate: Tensor,
    predictive: bool,
) -> Edges:
    """Fit a penalty path, where ``share`` ``(K, q, 1)`` is the variance of ``E[z | y]``.

    For structure, climb to a level that no absent edge reaches, and keep the edges that have
    settled in the slab. For prediction, descend from there while the held-out likelihood improves.
    """
    q, folds = share.shape[1], search.folds
    high = math.sqrt(2 * math.log(q * (q - 1) / 2)) + EDGE_MARGIN
    if predictive:
        levels, size = geometric(LOWEST_LEVEL, high, LEVEL_RATIO)[::-1], len(folds.weights)
    else:  # from a level at which noise gives each outcome a few edges
        low = max(1.0, NormalDist().inv_cdf(max(1 - 1.5 / q, 0.5)))
        levels, size = geometric(low, high, LEVEL_RATIO), 1
    problem, state = first(problem._replace(hold_mean=True), size), first(state, size)
    spread = _score_spread(problem, state, share[:size])
    prior = problem.precision_prior
    assert prior is not None
    pattern, rates, precisions, scores = Pattern.of_edges(prior), [], [], []
    for level in levels:
        spike, slab = pattern.rates((level * spread).maximum(slab_rate / LASSO_SLAB), slab_rate)
        state = search.solve(problem._replace(precision_prior=prior.with_rates(spike, slab)), state)
        rates.append(spike[0])
        precisions.append(state.precision[0])
        scores.append(_held_out_log_likelihood(search, state) if predictive else 0)
        if scores[-1] >= max(scores):
            selected, best = len(scores) - 1, (slab[:1], first(state))
        elif scores[-1] < max(scores) - 1 / folds.num_held:
            break
    if not predictive:
        return Edges(torch.stack(rates), torch.stack(precisions), None, selected, *best)
    criterion = spread.new_tensor(scores[::-1]) - scores[0]
    stacked = torch.stack(rates[::-1]), torch.stack(precisions[::-1])
    return Edges(*stacked, criterion, len(scores) - 1 - selected, *best)


def _score_spread(problem: Problem, state: State, share: Tensor) -> Tensor:
    """The standard deviation ``(K, q, q)`` of the score of an absent edge.

    Neighbours tell of an outcome too: an edge of ``z`` standard errors adds ``z^2 / (n share)`` to
    its share. So the largest edge that noise gives it sets a floor. Without one, edges would be
    nearly free for an outcome that is hardly ever seen, and it would pose as a factor of the rest.
    """
    total, variance = problem.design.total, 1 / state.precision.diagonal(0, 1, 2)[..., None]
    share = share.maximum(variance * (2 * math.log(share.shape[1]) / total).sqrt())
    return (total * share * share.mT).sqrt()


def _held_out_log_likelihood(search: Search, state: State) -> float:
    """The mean over the rows that the members of ``state`` hold out."""
    folds, (lower, upper, effect_variance, df) = search.folds, search.held_out_residuals(state)
    terms = torch.empty_like(folds.held_weights)
    for member, covariance in enumerate(linalg.invert(state.precision[1:]), 1):
        own = folds.members == member
        low, high = lower[:, own].mT, upper[:, own].mT
        stretch = torch.ones_like(low)
        if (
            effect_variance is not None
        ):  # rows share one covariance, which each stretches to its own variances
            covariance = covariance + effect_variance[:, own].mean(1).diag()
            stretch = (
                1
                + (effect_variance[:, own].mT - effect_variance[:, own].mean(1))
                / covariance.diagonal()
            ).sqrt()
        terms[own] = box.log_likelihood(
            low / stretch,
            high / stretch,
            torch.zeros_like(low),
            covariance,
            NUM_POINTS,
            df,
            fast=True,
        ) - (stretch.log() * (low == high)).sum(1)
    return float(folds.shards.sum(terms @ folds.held_weights)) / folds.num_held
