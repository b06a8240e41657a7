"""A start for the last rung that owes nothing to the ladder below it.

With few rows for each effect, what a lasso cannot explain passes for noise, and the ladder prunes
true effects on its way up. Message passing can find the sparse mode directly.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...ops.message_passing import estimate_sparse
from ..problem import Problem, State
from ..steps import independent_moments
from .rungs import Rung

_LEAST_ROWS = 20
# The share of a latent variance that a start may explain, where the noise sets its scale.
_MAX_EXPLAINED = 0.9


class Start(NamedTuple):
    state: State
    scale: Tensor  # (K, q, 1): the residual standard deviation that each member expects


def second_start(problem: Problem, current: Start, empty: Rung, wanted: Tensor) -> Start | None:
    """``current``, with new values for the ``wanted`` outcomes ``(q,)`` in every member.

    Each member sees only its own rows, so held-out rows can judge the result. ``empty`` is the fit
    without penalised covariates. None means that all the rows together suggest no new effect.
    """
    design, state = problem.design, current.state
    targets, seen = _latent_residuals(problem, empty, state.offset)
    X = design.covariates.columns.mT.float()  # enough for a start, at half the time and memory
    slopes, level = torch.zeros_like(state.coefficients), torch.zeros_like(state.intercept)
    error = torch.full_like(level, torch.nan)
    for member, weights in enumerate(design.weights[:, 0]):
        for rows in seen[wanted].unique(dim=0):
            if (weights * rows).count_nonzero() >= _LEAST_ROWS:
                at = member, wanted & (seen == rows).all(1)
                estimate = estimate_sparse(X, targets[at].float(), (weights * rows).float())
                slopes[at], level[at], error[at] = (part.to(level) for part in estimate)
        if member == 0:
            new = (slopes[0].abs() > 0) & (state.coefficients[0] == 0)
            if not (wanted := wanted & new.any(1)).any():
                return None

    usable = wanted[:, None] & (level + error).isfinite() & (error > 0)
    slopes, stretch = slopes.where(usable, 0) * design.varies, torch.ones_like(level)
    if (unit_variance := problem.observations.unit_variance) is not None:
        # Those targets had variance 1 in all, and it is their residuals that must have it.
        explained = design.sum(design.predict(slopes).square()) / design.total
        stretch = (1 - explained.clamp(max=_MAX_EXPLAINED) * unit_variance[:, None]).rsqrt()
        error = error.masked_fill(unit_variance[:, None], 1)

    coefficients = (stretch * (empty.state.coefficients + slopes)).where(usable, state.coefficients)
    gaps, knots = state.gaps, problem.observations.knots
    if knots is not None and gaps is not None and empty.state.gaps is not None:
        stretched = stretch[:, knots.outcomes] * empty.state.gaps
        gaps = stretched.where(usable[:, knots.outcomes], gaps)
    state = state._replace(
        coefficients=coefficients,
        intercept=(stretch * (empty.state.intercept + level)).where(usable, state.intercept),
        linear=design.predict(coefficients),
        # The ladder may have left the slab so little weight that it would turn these effects out.
        theta=state.theta.maximum(coefficients.sign().abs().mean((1, 2))[:, None] / 2),
        gaps=gaps,
    )
    return Start(state, error.double().where(usable, current.scale))


def _latent_residuals(problem: Problem, empty: Rung, offset: Tensor) -> tuple[Tensor, Tensor]:
    """Targets ``(K, q, n)`` whose linear regression has the latent slopes, and the rows seen.

    A residual known only to an interval is replaced by its mean there. That shrinks every slope by
    the share of the information that is observed, so it is divided out.
    """
    design, observations = problem.design, problem.observations
    state = empty.state._replace(linear=design.predict(empty.state.coefficients), offset=offset)
    centre, variance = independent_moments(problem, state, empty.noise)
    seen = observations.lower.isfinite() | observations.upper.isfinite()
    return centre * empty.noise.to(centre) * design.sum(seen) / design.sum(1 - variance), seen
