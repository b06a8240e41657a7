"""The CM step for the precision matrix."""

import torch
from torch import Tensor

from ..ops.glasso import Factored, graphical_lasso
from ..ops.lasso import largest
from .problem import Problem

# Share of its initial error that a solve leaves. The next E step moves its target anyway.
_REDUCTION = 0.2
_MAX_NEWTON_STEPS = 12


def precision_step(
    problem: Problem,
    current: Factored,
    eta: Tensor | None,
    residual: Tensor,
    covariance: Tensor,
    tolerance: Tensor,
) -> tuple[Tensor, Tensor]:
    """Raise the expected complete-data log posterior in the precision.

    Args:
        problem, current, eta: The problem, its precision ``(K, q, q)`` and slab weights.
        residual, covariance: ``(K, q, n)`` and ``(K, q, q)``, from the E step.
        tolerance: ``(K, 1, 1)``, in standard errors.

    Returns:
        The new precision, and the violation of optimality ``(K, 1, 1)`` before the step.
    """
    if problem.diagonal_rate is None:
        return current.precision, torch.zeros_like(tolerance)
    design, unit_variance = problem.design, problem.observations.unit_variance
    total, residual = design.total.double(), residual.double()
    products = design.covariates.shards.sum((residual * design.weights) @ residual.mT)
    scatter = covariance + (products + 2 * problem.diagonal_rate.diag_embed()) / total

    if problem.precision_prior is None or eta is None:
        variance = scatter.diagonal(0, 1, 2)
        variance = variance if unit_variance is None else variance.masked_fill(unit_variance, 1)
        precision = variance.reciprocal().diag_embed()
        error = largest((current.precision - precision) * variance[..., None])
    else:
        penalty = problem.precision_prior.mixture(eta).penalty(current.precision) / total
        solution, error = graphical_lasso(
            (scatter + scatter.mT) / 2,
            penalty + penalty.mT,
            current,
            unit_variance,
            0.3 * tolerance / total.sqrt(),
            _REDUCTION,
            _MAX_NEWTON_STEPS,
        )
        precision = solution.precision
    return precision, (error * (total / 2).sqrt()).to(tolerance.dtype)
