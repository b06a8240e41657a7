"""A start for the last penalty that owes nothing to the path below it.

With few rows for each effect, what a lasso cannot explain passes for noise, and the path prunes
true effects on its way up. Message passing can find the sparse mode directly.
"""

import math

import torch
from torch import Tensor

from ...ops.penalized.message_passing import estimate_sparse
from ..problem import State
from ..steps import independent_moments
from .constants import SECOND_START_ENTRIES, SECOND_START_RANK
from .search import PathPoint, Search


def second_start(
    search: Search, last: PathPoint, empty: PathPoint, wanted: Tensor
) -> tuple[State, Tensor] | None:
    """The state and scale of ``last``, with new values for the ``wanted`` outcomes ``(q,)``.

    Each member sees only its own rows, so held-out rows can judge the result. ``empty`` is the fit
    without penalised covariates. None means that all the rows together suggest no new effect.
    """
    problem, state = search.problem, last.state
    design, shards = problem.design, problem.design.covariates.shards
    sizes = design.covariates.num_rows, state.coefficients.shape[-1]
    if min(sizes) > SECOND_START_RANK or math.prod(sizes) > SECOND_START_ENTRIES:
        return None
    targets, seen = _latent_residuals(search, empty)
    # float32 is enough for a start, at half the time and memory.
    unit = (design.spread[0] / design.total[0]).sqrt().where(design.varies[0] > 0, 1)
    X = design.covariates.columns.to_dense().float() / unit.mT.float()
    # A second start is for few rows, so every process can hold them all.
    X, targets, seen, all_weights = map(shards.join, (X, targets, seen, design.weights[:, 0]))
    slopes, level = torch.zeros_like(state.coefficients), torch.zeros_like(state.intercept)
    error = torch.full_like(level, torch.nan)
    for member, weights in enumerate(all_weights):
        for rows in seen[wanted].unique(dim=0):
            if (weights * rows).count_nonzero() >= 20:  # or variances cannot be told apart
                at = member, wanted & (seen == rows).all(1)
                estimate = estimate_sparse(X.mT, targets[at].float(), (weights * rows).float())
                slopes[at], level[at], error[at] = (part.to(level) for part in estimate)
        if member == 0:
            new = (slopes[0].abs() > 0) & (state.coefficients[0] == 0)
            if not (wanted := wanted & new.any(1)).any():
                return None

    slopes, level, error = (x * empty.noise.to(x) for x in (slopes / unit, level, error))
    usable = wanted[:, None] & (level + error).isfinite() & (error > 0)
    slopes, is_held = slopes.where(usable, 0) * design.varies, ~search.has_free_scale
    # Where the scale is held, the targets had it in all, and it is their residuals that must.
    explained = design.sum(design.predict(slopes).square()) / design.total / empty.noise.square()
    stretch = (1 - explained.clamp(max=0.9) * is_held).rsqrt().to(level)
    scale = error.double().maximum(search.least_noise).where(usable & ~is_held, last.next_scale)

    coefficients = (stretch * (empty.state.coefficients + slopes)).where(usable, state.coefficients)
    gaps, knots = state.gaps, problem.observations.knots
    if knots is not None and gaps is not None and empty.state.gaps is not None:
        stretched = stretch[:, knots.outcomes] * empty.state.gaps
        gaps = stretched.where(usable[:, knots.outcomes], gaps)
    state = state._replace(
        coefficients=coefficients,
        intercept=(stretch * (empty.state.intercept + level)).where(usable, state.intercept),
        # The path may have left the slab so little weight that it would turn these effects out.
        theta=state.theta.maximum(coefficients.sign().abs().mean((1, 2))[:, None] / 2),
        gaps=gaps,
    )
    # Message passing fails on designs that are far from random, and fitting from there is slow.
    gains = search.scores(search.restore(state, scale), scale) - empty.scores
    is_sound = search.folds.total(gains)[:, None] > 0
    if not (is_sound & wanted[:, None]).any():
        return None
    return last.state._replace(theta=state.theta).with_outcomes(
        problem, is_sound[None], state
    ), scale.where(is_sound, last.next_scale)


def _latent_residuals(search: Search, empty: PathPoint) -> tuple[Tensor, Tensor]:
    """Standardised targets ``(K, q, n)`` that have the latent slopes, and the rows seen.

    A residual known only to an interval is replaced by its mean there. That shrinks every slope by
    the share of the information that is observed, so it is divided out.
    """
    design, observations = search.problem.design, search.problem.observations
    state = search.restore(empty.state, empty.noise)
    residual, share = independent_moments(search.problem, state)
    seen = observations.lower.isfinite() | observations.upper.isfinite()
    return residual / empty.noise.to(share) * design.sum(seen.to(share)) / design.sum(share), seen
