"""Nesterov's momentum: each iteration starts from a point extrapolated along the last move.

Where much of the latent data is missing, as with binary outcomes, plain EM crawls. Momentum leaves
the fixed points as they are, and starts anew once it has passed a maximum.
"""

import torch
from torch import Tensor

from ...ops import linalg
from ...ops.penalized.glasso import factorize
from ..problem import Effects, Problem, State


def extrapolate(problem: Problem, state: State, previous: State, age: Tensor) -> State:
    """``age`` ``(K, q + 1, 1)`` counts iterations since a restart; last, the precision's."""
    weights = -(age - 1).clamp(min=0) / (age + 2)
    weight = weights[:, :-1]
    if problem.diagonal_rate is not None:
        precision = torch.lerp(state.precision, previous.precision, weights[:, -1:].double())
        if linalg.is_packed(precision):
            valid = (precision > 0).all(1, True)
        else:
            precision, _, _, valid = factorize(precision, problem.observations.unit_variance)
        state = state._replace(precision=precision.where(valid, state.precision))
    state = state._replace(effects=_effects_ahead(problem, state.effects, previous.effects, weight))
    gaps, knots = state.gaps, problem.observations.knots
    if knots is not None and gaps is not None and previous.gaps is not None:
        gaps = gaps.log().lerp(previous.gaps.log(), weight[:, knots.outcomes].double()).exp()
    if problem.hold_mean:
        return state
    return state._replace(
        coefficients=torch.lerp(state.coefficients, previous.coefficients, weight),
        intercept=torch.lerp(state.intercept, previous.intercept, weight),
        linear=torch.lerp(state.linear, previous.linear, weight),
        gaps=gaps,
    )


def _effects_ahead(
    problem: Problem, effects: Effects | None, before: Effects | None, weight: Tensor
) -> Effects | None:
    """They must keep up with the coefficients, whose moves they largely offset."""
    if effects is None or before is None:
        return effects
    if effects.score is not None and before.score is not None:
        effects = effects._replace(score=effects.score.lerp(before.score, weight))
    effects = effects._replace(
        values=effects.values.lerp(before.values, weight),
        fitted=effects.fitted.lerp(before.fitted, weight),
    )
    if problem.further is not None:  # those sites have no momentum, and may give the covariances
        return effects
    turned = effects.correlation.lerp(before.correlation, weight.mean(1, True)[..., None].double())
    is_valid = torch.linalg.cholesky_ex(turned).info[..., None, None] == 0
    return effects._replace(
        variance=effects.variance * (before.variance / effects.variance) ** weight.mT,
        correlation=turned.where(is_valid, effects.correlation),
    )
