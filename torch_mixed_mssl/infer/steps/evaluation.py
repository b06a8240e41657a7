"""A state after its E step, with the gradients of the observed log likelihood there."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...ops import linalg
from ..problem import Design, Problem, State
from .e_step import Expectations, expected_scatter
from .effect_step import Integral, integrate
from .knot_step import gap_gradient
from .sampling import Sampling


class Gradients(NamedTuple):
    """By Fisher's identity, those of the expected complete-data one. None for what is held."""

    coefficients: Tensor | None = None  # (K, q, p), of the centred covariates
    level: Tensor | None = None  # (K, q, 1), of the latent mean at their centre
    offset: Tensor | None = None  # (K, q, n), times the rows' weights
    gaps: Tensor | None = None  # (K, J, R)
    precision: Tensor | None = None  # (K, q, q)
    correlation: Tensor | None = None  # (K, T, q, q), of the Gaussian effects
    log_variance: Tensor | None = None  # (K, T, q), likewise
    effects: Tensor | None = None  # (K, q, r), before the E step moved them
    effects_move: Tensor | None = None  # (K, q, r), by this

    def along(self, problem: Problem, start: State, end: State) -> Tensor:
        """Their product ``(K, q, 2)`` with a move: for each outcome's mean, and its precision."""
        mean = spread = torch.zeros_like(end.precision[..., :1])
        if self.coefficients is not None and self.level is not None:
            move = end.coefficients - start.coefficients
            shift = end.intercept - start.intercept + _dot(move, problem.design.mean)
            mean = mean + _dot(self.coefficients, move) + self.level * shift
        if self.offset is not None:
            shards = problem.design.covariates.shards
            mean = mean + shards.sum(_dot(self.offset, end.offset - start.offset))
        if (knots := problem.observations.knots) is not None and self.gaps is not None:
            mean = mean.index_add(1, knots.outcomes, _dot(self.gaps, end.gaps - start.gaps))
        if end.effects is not None and start.effects is not None:
            growth = (end.effects.variance / start.effects.variance).log()
            turn = end.effects.correlation - start.effects.correlation
            mean = (
                mean
                + (self.log_variance * growth + (self.correlation * turn).sum(-1)).sum(1)[..., None]
            )
        if self.precision is not None:
            spread = _dot(self.precision, end.precision - start.precision)
        return torch.cat([mean, spread], -1)


class Evaluation(NamedTuple):
    state: State  # with its chains moved on, and its effects at their posterior mean
    expectations: Expectations
    gradients: Gradients
    integral: Integral | None


def evaluate(problem: Problem, state: State, sampling: Sampling, caution: Tensor) -> Evaluation:
    """The E step. ``caution`` ``(K, q or 1, 1)`` damps the updates of any effects' cavities."""
    state, expectations, integral = integrate(problem, state, sampling, caution)
    design, knots, gradients = problem.design, problem.observations.knots, Gradients()
    if not problem.hold_mean:
        gradients = Gradients(*mean_gradients(design, expectations.score))
        if problem.further is not None:
            gradients = gradients._replace(offset=expectations.score * design.weights)
        if knots is not None:
            gradients = gradients._replace(gaps=gap_gradient(problem, knots, state, expectations))
    if integral is not None:
        correlation, log_variance = integral.covariance_gradients(state)
        gradients = gradients._replace(
            correlation=correlation,
            log_variance=log_variance,
            effects=integral.gradient,
            effects_move=integral.move,
        )
    if problem.diagonal_rate is not None:
        scatter = expected_scatter(problem, expectations, expectations.residual)
        excess = linalg.invert(state.precision) - scatter
        gradients = gradients._replace(precision=excess * design.total / 2)
    return Evaluation(state, expectations, gradients, integral)


def mean_gradients(design: Design, score: Tensor) -> tuple[Tensor, Tensor]:
    """The first two of :class:`Gradients`, from that ``(K, q, n)`` of each row's latent mean."""
    level = design.sum(score)
    return design.correlate(score, level), level


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)
