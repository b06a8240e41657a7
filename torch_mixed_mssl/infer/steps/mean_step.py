"""The CM steps for the latent mean, with the curvature of the observed data.

A binary outcome tells less than its latent value would, so EM's curvature makes steps too short
and keeps effects out of the slab. The surrogate here has EM's gradient, but the average observed
information (Louis, 1982) as its curvature. Where a step bears on rows that are more informative
than the average, the curvature of the next step is damped back towards EM's.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...ops import linalg
from ..effects import factored_surrogates
from ..problem import Problem, State
from .coefficient_step import MeanGradients, coefficient_step
from .constants import DAMPING_DECAY, MIN_DAMPING
from .e_step import Expectations, discount
from .evaluation import Evaluation
from .gradient_step import gradient_step


class MeanStep(NamedTuple):
    state: State
    residual: Tensor  # (K, q, n): the E step's, brought up to date if the precision has a step
    damping: Tensor  # (K, q, 1), for the next step; 1 is plain EM
    jumped: Tensor  # (K, q, p)
    error: Tensor  # (K, q, 1)


def mean_step(
    problem: Problem,
    point: Evaluation,
    damping: Tensor,
    caution: Tensor,
    may_jump: Tensor,
    tolerance: Tensor,
) -> MeanStep:
    """Update any further sites, then the coefficients and the intercept; effects follow them."""
    state, expectations, (gradients, *_), integral = point
    assert gradients is not None
    precision, mean = state.precision, state.mean(problem)
    missing = linalg.multiply(linalg.multiply(precision, expectations.covariance), precision)
    lost = linalg.diagonal(missing).clamp(min=0)
    observed = (linalg.diagonal(precision) - lost).clamp(min=0)
    damping = damping.maximum(expectations.least_damping).clamp(min=MIN_DAMPING)
    information = discount(precision, missing, damping.maximum(caution).clamp(max=1))
    information, shortening = information * expectations.row_weight, caution.clamp(min=1)
    curvature, updated, error = information * shortening, state, torch.zeros_like(tolerance)
    if problem.further is not None:
        score = expectations.score
        surrogates = None
        if integral is not None and state.effects and integral.system.terms.factored:
            surrogates = factored_surrogates(integral.system, state.effects, caution)
        updated, error = gradient_step(
            problem, problem.further, state, score, curvature, surrogates
        )
        score = score - curvature.to(score.dtype) @ (updated.mean(problem) - mean)
        gradients = MeanGradients.of(problem.design, score)
    retained = None if integral is None else integral.retained
    step = coefficient_step(problem, updated, gradients, curvature, may_jump, tolerance, retained)
    step = step if integral is None else integral.follow(problem, state, step, caution, tolerance)

    # Caution shortens the step, and must not make the error look smaller.
    usual = (observed + damping * lost) * expectations.row_weight
    error = error.maximum(step.error) * (linalg.diagonal(curvature) / usual).clamp(min=1).sqrt()
    move, residual = step.state.mean(problem).sub_(mean), expectations.residual
    if len(problem.observations.latent):  # or else the surrogate is exact
        met = observed * _relative_curvature(problem, expectations, move, precision)
        damping = damping.maximum(((1.1 * met - observed) / lost).nan_to_num(0.0).clamp(max=1))
    if problem.diagonal_rate is not None:
        response = linalg.solve(precision, information) / expectations.row_weight**0.5
        residual = residual - linalg.multiply(response.to(residual), move)
    return MeanStep(step.state, residual, DAMPING_DECAY * damping, step.jumped, error)


def _relative_curvature(
    problem: Problem, expectations: Expectations, move: Tensor, precision: Tensor
) -> Tensor:
    """The information in the rows that ``move`` bears on, over the average: ``(K, q, 1)``."""
    design, share, move = problem.design, expectations.observed_share, move.float()
    # A row that is pushed towards its bound becomes more informative on the way.
    scale = linalg.diagonal(precision).sqrt().float()
    move = move * -scale
    reached = expectations.score.float().sign().mul_(move).clamp_(0, 30).exp_().mul_(share)
    size = move.square_()
    along = design.sum(reached.clamp_(max=1).mul_(size)) / design.sum(size)
    return (along * design.total / design.sum(share)).nan_to_num(1.0)
