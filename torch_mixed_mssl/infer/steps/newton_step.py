"""The CM step for the mean of independent outcomes with few covariates, at its exact curvature.

A rare or well-predicted outcome has nearly all its information in a few rows. The average that
``mean_step`` assumes then needs many short steps, where Newton's method needs two or three.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...ops import linalg
from ...ops.penalized.regression import Separate, update_coefficients
from ...ops.shapes import BLOCK_ELEMENTS
from ..problem import Design, Problem
from .constants import MAX_NEWTON_COVARIATES, MIN_DAMPING, MIN_ROW_SHARE
from .evaluation import Evaluation
from .mean_step import MeanStep


class _Profile(NamedTuple):
    """The log likelihood's derivatives in the coefficients, with the intercept following them."""

    hessian: Tensor  # (K, q, p, p), negated
    gradient: Tensor  # (K, q, p)
    mean: Tensor  # (K, q, p): of the covariates under each outcome's information, or 0
    total: Tensor  # (K, q, 1): of that information
    total_score: Tensor  # (K, q, 1)


def suits_newton(problem: Problem) -> bool:
    """Whether the log likelihood is a sum over outcomes and rows, with a Hessian that is cheap."""
    covariates = problem.design.covariates
    p = len(covariates.center)
    is_small = 0 < p <= MAX_NEWTON_COVARIATES and covariates.num_rows * p * p <= BLOCK_ELEMENTS
    return problem.is_plain and is_small


def newton_step(
    problem: Problem,
    point: Evaluation,
    damping: Tensor,
    caution: Tensor,
    may_jump: Tensor,
    tolerance: Tensor,
) -> MeanStep:
    """As ``mean_step``, for a problem that :func:`suits_newton`."""
    state, expectations = point[:2]
    design, current = problem.design, state.coefficients
    share, precision = expectations.observed_share, linalg.diagonal(state.precision)
    caution, size = caution.expand_as(precision), BLOCK_ELEMENTS // (4 * len(share))
    size, sums = max(size // design.covariates.num_rows, 1), []
    for score, own, scale, damped in zip(
        *(x.split(size, 1) for x in (expectations.score, share, precision, caution)), strict=True
    ):
        least, scale = damped.clamp(MIN_ROW_SHARE, 1), scale * damped.clamp(min=1)
        sums.append(_profile(design, score, (scale * least).addcmul(own, scale * (1 - least))))
    parts = (torch.cat(x, 1).to(current) for x in zip(*sums, strict=True))
    hessian, gradient, mean, total, total_score = parts

    prior = problem.coefficient_prior.mixture(state.theta)
    # An effect that separates the rows has no curvature left, though losing it would cost much.
    # So a jump out of the slab counts on at least the curvature of ``mean_step``.
    average = (total / design.total).lerp(precision.to(total), MIN_DAMPING) * design.spread
    least = average * (prior.log_odds(current) > 0)
    curvature = Separate(hessian, hessian.diagonal(0, 2, 3).maximum(least))
    update = update_coefficients(curvature, prior, current, gradient, may_jump, tolerance)

    coefficients, intercept, error = update.coefficients, state.intercept, update.error
    if design.covariates.has_intercept:
        drift = ((coefficients - current) * mean).sum(-1, keepdim=True)
        intercept = intercept.addcdiv(total_score, total) - drift
        error = error.maximum(total_score.abs() * total.rsqrt())
    linear, residual = design.predict(coefficients), expectations.residual
    if problem.diagonal_rate is not None:
        residual = residual - share * (linear - state.linear + (intercept - state.intercept))
    state = state._replace(coefficients=coefficients, intercept=intercept, linear=linear)
    return MeanStep(state, residual, damping, update.jumped, error)


def _profile(design: Design, score: Tensor, information: Tensor) -> _Profile:
    """From the rows' ``(K, q, n)`` derivatives in their latent means.

    It is in float64, since centring cancels nearly all of a covariate that is constant in an
    outcome's informative rows, such as the indicator of the one group in which it was recorded.
    """
    covariates, shards = design.covariates, design.covariates.shards
    columns = torch.nn.functional.pad(covariates.columns.to_dense().double(), (0, 0, 0, 1), value=1)
    pairs, sizes = (columns[:, None] * columns).flatten(0, 1), [len(columns) - 1, 1]
    hessian = shards.sum(information * design.weights @ pairs.mT).unflatten(-1, (len(columns), -1))
    gradient = shards.sum((score * design.weights).double() @ columns.mT)
    gradient, total_score = gradient.split(sizes, -1)
    sums, total = hessian[:, :, -1].split(sizes, -1)
    mean, varies = sums / total * covariates.has_intercept, design.varies[..., None]
    hessian = hessian[..., :-1, :-1].addcmul(sums[..., None], mean[:, :, None], value=-1)
    hessian = hessian * (varies * varies.mT) + (1 - design.varies).diag_embed()
    gradient = gradient.addcmul(total_score, mean, value=-1) * design.varies
    return _Profile(hessian, gradient, mean, total, total_score)
