"""The CM step for the mean of independent outcomes with few covariates, at its exact curvature.

A rare or well-predicted outcome has nearly all its information in a few rows. The average that
``mean_step`` assumes then needs many short steps, where Newton's method needs two or three.
"""

import torch
from torch import Tensor

from ...ops.penalized.lasso import largest
from ...ops.penalized.regression import Separate, update_coefficients
from ...ops.shapes import BLOCK_ELEMENTS
from ..problem import Problem, State
from .constants import MIN_DAMPING, MIN_NEWCOMERS, MIN_ROW_SHARE
from .e_step import Expectations
from .mean_step import MeanStep


def suits_newton(problem: Problem) -> bool:
    """Whether the log likelihood is a sum over outcomes and rows, with a Hessian that is cheap."""
    covariates = problem.design.covariates
    p, others = len(covariates.center), (problem.terms, problem.further, problem.observations.df)
    is_small = 0 < p <= MIN_NEWCOMERS and covariates.num_rows * p * p <= BLOCK_ELEMENTS
    return problem.independent and is_small and all(other is None for other in others)


def newton_step(
    problem: Problem,
    state: State,
    expectations: Expectations,
    damping: Tensor,
    may_jump: Tensor,
    tolerance: Tensor,
) -> MeanStep:
    """As ``mean_step``, for a problem that :func:`suits_newton`."""
    design, current = problem.design, state.coefficients
    covariates, shards = design.covariates, design.covariates.shards
    share = expectations.observed_share.to(current)
    share = share.lerp(share.new_ones(()), damping.clamp(min=MIN_ROW_SHARE).to(share))
    precision = state.precision.diagonal(0, 1, 2)[..., None].to(share)
    weights = share * (precision * design.weights)

    # The intercept is the last column. It is profiled out, which centres the others.
    columns = torch.nn.functional.pad(covariates.columns.to_dense(), (0, 0, 0, 1), value=1)
    pairs = (columns[:, None] * columns).flatten(0, 1)
    hessian = shards.sum(weights @ pairs.mT).unflatten(-1, (len(columns), -1))
    gradient = shards.sum(expectations.score * design.weights @ columns.mT)
    sizes = [len(columns) - 1, 1]
    (sums, total), (gradient, total_score) = (
        hessian[:, :, -1].split(sizes, -1),
        gradient.split(sizes, -1),
    )
    mean, varies = sums / total * covariates.has_intercept, design.varies[..., None]
    hessian = hessian[..., :-1, :-1].addcmul(sums[..., None], mean[:, :, None], value=-1)
    hessian = hessian * (varies * varies.mT) + (1 - design.varies).diag_embed()
    gradient = gradient.addcmul(total_score, mean, value=-1) * design.varies

    prior = problem.coefficient_prior.mixture(state.theta)
    # An effect that separates the rows has no curvature left, though losing it would cost much.
    # So a jump out of the slab counts on at least the curvature of ``mean_step``.
    average = (total / design.total).lerp(precision, MIN_DAMPING) * design.spread
    least = average * (prior.log_odds(current) > 0)
    curvature = Separate(hessian, hessian.diagonal(0, 2, 3).maximum(least))
    coefficients, jumped, error = update_coefficients(
        curvature, prior, current, gradient, may_jump, tolerance
    )
    intercept, linear, residual = (
        state.intercept,
        design.predict(coefficients),
        expectations.residual,
    )
    if covariates.has_intercept:
        drift = ((coefficients - current) * mean).sum(-1, keepdim=True)
        intercept = intercept.addcdiv(total_score, total) - drift
        error = error.maximum(largest(total_score * total.rsqrt()))
    if problem.diagonal_rate is not None:
        residual = residual - share * (linear - state.linear + (intercept - state.intercept))
    state = state._replace(coefficients=coefficients, intercept=intercept, linear=linear)
    return MeanStep(state, residual, damping, jumped, error)
