"""The CM step for links with knots: cut points, and learned transformations.

EM cannot move a bound past the latent values that it has imputed, so this is a Newton step on the
observed likelihood. Knots, the intercept and the overall size of the coefficients move together,
because stretching all of them at once is the direction that the data says least about.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...ops import linalg
from ..problem import Knots, Problem, State
from .constants import TRUSTED_CHANGE
from .e_step import Expectations


class Bins(NamedTuple):
    """How each row's bin depends on the gaps, and the likelihood on the bin; all in float64."""

    middle: Tensor  # (J, n, R): the derivative of its middle, or of its one finite end
    span: Tensor  # (J, n, R): of its width
    width: Tensor  # (K, J, n), and 1 for a half-line
    weights: Tensor  # (K, J, n): the rows', and 0 for a missing value
    score: Tensor  # (K, J, n), weighted: the gradient in the latent mean
    widening: Tensor  # (K, J, n), weighted: in the log of the width

    @classmethod
    def of(cls, problem: Problem, knots: Knots, state: State, expected: Expectations) -> "Bins":
        assert expected.widening is not None
        bounds = problem.observations.lower, problem.observations.upper
        has_lower, has_upper = (bound[knots.outcomes].isfinite() for bound in bounds)
        in_bin, weights = has_lower & has_upper, problem.design.weights.double()
        span = (knots.upper - knots.lower) * in_bin[..., None]
        return cls(
            (knots.lower + knots.upper) / (1 + in_bin[..., None]),
            span,
            torch.einsum("jnr,kjr->kjn", span, state.gaps).masked_fill(~in_bin, 1),
            weights * (has_lower | has_upper),
            *(x[:, knots.outcomes] * weights for x in (expected.score, expected.widening)),
        )

    @property
    def gradient(self) -> Tensor:
        """``(K, J, R)``, over this process's rows."""
        widened = torch.einsum("kjn,jnr->kjr", self.widening / self.width, self.span)
        return widened - torch.einsum("kjn,jnr->kjr", self.score, self.middle)


def gap_gradient(problem: Problem, knots: Knots, state: State, expected: Expectations) -> Tensor:
    """``(K, J, R)``, of the log likelihood."""
    return problem.design.covariates.shards.sum(Bins.of(problem, knots, state, expected).gradient)


def knot_step(
    problem: Problem, knots: Knots, state: State, expected: Expectations, caution: Tensor
) -> tuple[State, Tensor]:
    """The state with new gaps, and the size ``(K, q, 1)`` of the full step in standard errors."""
    assert state.gaps is not None
    design, outcomes, gaps = problem.design, knots.outcomes, state.gaps
    bins, shards = Bins.of(problem, knots, state, expected), design.covariates.shards
    curvature = linalg.diagonal(state.precision)[:, outcomes]
    if not problem.independent:
        curvature = _curvature(state.precision[:, outcomes[:, None], outcomes])
    if state.effects is not None and state.effects.cavity_variance is not None:
        curvature = curvature / (1 + curvature * state.effects.cavity_variance[:, outcomes])

    # Each variable moves a row's mean relative to its bin: the gaps, a shift and a stretch.
    linear = state.linear[:, outcomes, :, None].double()
    own = torch.cat([torch.ones_like(linear), linear], -1)
    effect = torch.cat([-bins.middle.expand(len(gaps), -1, -1, -1), own], -1)
    gradient = torch.cat([bins.gradient, torch.einsum("kjn,kjnr->kjr", bins.score, own)], -1)
    hessian = (effect * (bins.weights * curvature)[..., None]).mT @ effect
    bend = bins.widening * (bins.width.square().reciprocal() + curvature / 4)
    hessian[..., :-2, :-2] += (bins.span * bend[..., None]).mT @ bins.span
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
    error = (step * gradient).sum(-1, keepdim=True).abs().sqrt()
    relative = torch.cat([step[..., :-2] / gaps, step[..., -1:]], -1).abs().amax(-1, keepdim=True)
    step = step / (relative / TRUSTED_CHANGE).clamp(min=1)
    step = step / (1 + caution.expand_as(state.intercept)[:, outcomes])

    by_outcome = state.intercept.new_zeros(*state.intercept.shape[:2], 3)
    parts = torch.cat([step[..., -2:], error], -1).to(by_outcome)
    shift, stretch, error = by_outcome.index_copy(1, outcomes, parts).split(1, -1)
    state = state._replace(
        gaps=gaps + step[..., :-2],
        intercept=state.intercept + shift,
        coefficients=coefficients * (1 + stretch),
        linear=state.linear * (1 + stretch),
    )
    return state, error


def _curvature(precision: Tensor) -> Tensor:
    """A diagonal ``(K, J, 1)`` above ``precision``, so that all outcomes can step at once."""
    scale = precision.diagonal(0, 1, 2).sqrt()[..., None]
    return (precision.abs() / scale.mT).sum(-1, keepdim=True) * scale
