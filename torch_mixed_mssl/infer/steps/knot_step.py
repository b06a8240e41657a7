"""The CM step for links with knots: cut points, and learned transformations.

EM cannot move a bound past the latent values that it has imputed, so this is a Newton step on the
observed likelihood. Knots, the intercept and the overall size of the coefficients move together,
because stretching all of them at once is the direction that the data says least about.
"""

import torch
from torch import Tensor

from ...ops import linalg
from ...ops.penalized.lasso import largest
from ..problem import Knots, Problem, State
from .constants import MAX_KNOT_MOVE
from .e_step import Expectations


def knot_step(
    problem: Problem, knots: Knots, state: State, expectations: Expectations
) -> tuple[State, Tensor]:
    """The state with new gaps, and the size ``(K, 1, 1)`` of the step in standard errors."""
    assert state.gaps is not None
    assert expectations.widening is not None
    design, outcomes, gaps = problem.design, knots.outcomes, state.gaps
    shards, weights = design.covariates.shards, design.weights.double()
    has_lower = problem.observations.lower[outcomes].isfinite()
    has_upper = problem.observations.upper[outcomes].isfinite()
    score, widening = (x[:, outcomes].double() for x in (expectations.score, expectations.widening))
    curvature = _curvature(state.precision[:, outcomes[:, None], outcomes])

    # Each variable moves a row's mean relative to its bin: the gaps, a shift and a stretch.
    in_bin = has_lower & has_upper
    middle = (knots.lower + knots.upper) / (1 + in_bin[..., None])
    linear = state.linear[:, outcomes, :, None].double()
    effect = torch.cat([-middle.expand(len(gaps), -1, -1, -1), torch.ones_like(linear), linear], -1)
    gradient = torch.einsum("kjn,kjnr->kjr", weights * score, effect)
    hessian = (effect * (weights * curvature * (has_lower | has_upper))[..., None]).mT @ effect

    # The gaps also widen the bins.
    span = (knots.upper - knots.lower) * in_bin[..., None]
    width = torch.einsum("jnr,kjr->kjn", span, gaps).masked_fill(~in_bin, 1)
    gradient[..., :-2] += torch.einsum("kjn,jnr->kjr", weights * widening / width, span)
    bend = weights * widening * (width.square().reciprocal() + curvature / 4)
    hessian[..., :-2, :-2] += (span * bend[..., None]).mT @ span
    gradient, hessian = shards.sum(gradient), shards.sum(hessian)

    coefficients = state.coefficients
    penalty = problem.coefficient_prior.mixture(state.theta).penalty(coefficients)
    gradient[..., -1] -= (penalty * coefficients.abs()).sum(-1)[:, outcomes]
    gradient[..., :-2] += knots.power / gaps - knots.rate
    hessian[..., :-2, :-2] += (knots.power.clamp(min=0.1) / gaps.square()).diag_embed()

    moves = torch.nn.functional.pad(knots.used, (0, 2), value=1.0)
    moves[:, -2] *= design.covariates.has_intercept
    hessian = hessian * (moves[..., None] * moves[:, None])
    hessian = hessian + (1e-9 * hessian.diagonal(0, -2, -1) + 1e-6 + 1 - moves).diag_embed()
    step = linalg.solve(hessian, (gradient * moves)[..., None])[..., 0]
    error = largest((step * gradient).sum(-1, keepdim=True)).sqrt()
    relative = torch.cat([step[..., :-2] / gaps, step[..., -1:]], -1).abs().amax(-1, keepdim=True)
    step = step / (relative / MAX_KNOT_MOVE).clamp(min=1)

    by_outcome = state.intercept.new_zeros(*state.intercept.shape[:2], 2)
    shift, stretch = by_outcome.index_copy(1, outcomes, step[..., -2:].to(by_outcome)).split(1, -1)
    state = state._replace(
        gaps=gaps + step[..., :-2],
        intercept=state.intercept + shift,
        coefficients=coefficients * (1 + stretch),
        linear=state.linear * (1 + stretch),
    )
    return state, error.to(coefficients.dtype)


def _curvature(precision: Tensor) -> Tensor:
    """A diagonal ``(K, J, 1)`` above ``precision``, so that all outcomes can step at once."""
    scale = precision.diagonal(0, 1, 2).sqrt()[..., None]
    return (precision.abs() / scale.mT).sum(-1, keepdim=True) * scale
