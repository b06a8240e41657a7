"""A state after its E step, with the gradients of the observed log likelihood there."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...ops import linalg
from ..problem import Problem, State
from .coefficient_step import MeanGradients
from .e_step import Expectations, expected_scatter
from .effect_step import EffectGradients, Integral, integrate
from .knot_step import gap_gradient
from .sampling import Sampling


class Gradients(NamedTuple):
    """By Fisher's identity, those of the expected complete-data one. None for what is held."""

    mean: MeanGradients | None = None
    offset: Tensor | None = None  # (K, q, n), times the rows' weights
    gaps: Tensor | None = None  # (K, J, R)
    precision: Tensor | None = None  # (K, q, q)
    effects: EffectGradients | None = None

    def along(self, problem: Problem, start: State, end: State) -> Tensor:
        """Their product ``(K, q, 2)`` with a move: for each outcome's mean, and its precision."""
        mean = spread = torch.zeros_like(end.precision[..., :1])
        if self.mean is not None:
            move = end.coefficients - start.coefficients
            shift = end.intercept - start.intercept + _dot(move, problem.design.mean)
            mean = mean + _dot(self.mean.coefficients, move) + self.mean.level * shift
        if self.offset is not None:
            shards = problem.design.covariates.shards
            mean = mean + shards.sum(_dot(self.offset, end.offset - start.offset))
        knots = problem.observations.knots
        if knots and self.gaps is not None and start.gaps is not None and end.gaps is not None:
            mean = mean.index_add(1, knots.outcomes, _dot(self.gaps, end.gaps - start.gaps))
        if self.effects and start.effects and end.effects:
            growth = (end.effects.variance / start.effects.variance).log()
            turn = end.effects.correlation - start.effects.correlation
            by_term = self.effects.log_variance * growth + (self.effects.correlation * turn).sum(-1)
            mean = mean + by_term.sum(1)[..., None]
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
        gradients = Gradients(MeanGradients.of(design, expectations.score))
        if problem.further is not None:
            gradients = gradients._replace(offset=expectations.score * design.weights)
        if knots is not None:
            gradients = gradients._replace(gaps=gap_gradient(problem, knots, state, expectations))
    if integral is not None:
        gradients = gradients._replace(effects=integral.gradients)
    if problem.diagonal_rate is not None:
        scatter = expected_scatter(problem, expectations, expectations.residual)
        excess = linalg.invert(state.precision) - scatter
        gradients = gradients._replace(precision=excess * design.total / 2)
    return Evaluation(state, expectations, gradients, integral)


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1, keepdim=True)
