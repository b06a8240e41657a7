"""The CM step for the precision matrix: a graphical lasso on the expected residuals.

Two binary outcomes may hold a hundredth of the information that EM's curvature assumes. So where
latent values are missing, it is one step with the observed curvature.
"""

import torch
from torch import Tensor

from ...ops import linalg
from ...ops.penalized.glasso import Factored, factorize, graphical_lasso, scoring_step
from ...ops.penalized.lasso import REDUCTION, largest
from ..problem import Problem
from .constants import MAX_NEWTON_STEPS, MIN_DAMPING, TRUSTED_CHANGE
from .e_step import Expectations, discount, expected_scatter
from .evaluation import Evaluation


def precision_step(
    problem: Problem, point: Evaluation, residual: Tensor, caution: Tensor, tolerance: Tensor
) -> tuple[Tensor, Tensor]:
    """Raise the expected complete-data log posterior in the precision.

    Args:
        problem, point: The problem and its E step.
        residual: ``(K, q, n)``, the E step's, brought up to date with the mean.
        caution: ``(K, q or 1, 1)``. Below 1, a step counts on the observed information only, and
            above 1 it is that many times shorter than EM's.
        tolerance: ``(K, 1, 1)``, in standard errors.

    Returns:
        The new precision, and each outcome's violation of optimality ``(K, q, 1)`` before the step.
    """
    assert problem.diagonal_rate is not None
    state, expectations = point.state, point.expectations
    total, unit_variance = problem.design.total.double(), problem.observations.unit_variance
    scatter = expected_scatter(problem, expectations, residual)
    scatter = scatter + linalg.diagonal_like(2 * problem.diagonal_rate[..., None] / total, scatter)

    if problem.precision_prior is None or state.eta is None:
        variance = linalg.diagonal(scatter)
        if unit_variance is not None:
            variance = variance.masked_fill(unit_variance[:, None], 1)
        precision = linalg.diagonal_like(variance.reciprocal(), state.precision)
        error = largest((state.precision - precision) * variance, by_row=True)
        precision = torch.lerp(state.precision, precision, caution.clamp(min=1).reciprocal())
    else:
        current = factorize(state.precision)
        penalty = problem.precision_prior.mixture(state.eta).penalty(state.precision) / total
        scatter, penalty = (scatter + scatter.mT) / 2, penalty + penalty.mT
        if len(problem.observations.latent):
            spread = _observed_spread(problem, current, expectations, caution.clamp(MIN_DAMPING, 1))
            spread = spread * caution.clamp(min=1).sqrt()
            precision, error = scoring_step(
                scatter, penalty, current, unit_variance, spread, TRUSTED_CHANGE
            )
        else:
            target = 0.3 * tolerance / total.sqrt()
            updated, error = graphical_lasso(
                scatter, penalty, current, unit_variance, target, REDUCTION, MAX_NEWTON_STEPS
            )
            precision = updated.precision
    return precision, error * (total / 2).sqrt()


def _observed_spread(
    problem: Problem, current: Factored, expectations: Expectations, damping: Tensor
) -> Tensor:
    """The covariance of ``E[z | y]``, raised to allow for outcomes that inform in the same rows."""
    design, share = problem.design, expectations.observed_share
    mean, root_mean_square = (
        design.sum(share) / design.total,
        (design.sum(share.square()) / design.total).sqrt(),
    )
    overlap = ((root_mean_square - mean) / (1 - mean)).nan_to_num(0.0).clamp(0, 1)
    return discount(
        current.covariance,
        expectations.covariance + expectations.absorbed / 2,
        damping.maximum(overlap).maximum(expectations.least_damping),
    )
