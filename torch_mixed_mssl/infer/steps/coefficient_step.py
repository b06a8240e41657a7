"""The CM step for the coefficients and the intercept, on a working set of covariates."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...ops import linalg
from ...ops.penalized.lasso import largest
from ...ops.penalized.mixture import Mixture
from ...ops.penalized.regression import Kronecker, update_coefficients
from ..problem import Problem, State
from .constants import MIN_NEWCOMERS, SCREENING_MARGIN


class CoefficientStep(NamedTuple):
    state: State
    jumped: Tensor  # (K, q, p)
    error: Tensor  # (K, 1, 1)


def coefficient_step(
    problem: Problem,
    state: State,
    score: Tensor,
    information: Tensor,
    may_jump: Tensor,
    tolerance: Tensor,
    retained: Tensor | None = None,
) -> CoefficientStep:
    """Raise the quadratic surrogate of the log likelihood plus the log prior.

    Args:
        problem, state: Where the surrogate was formed.
        score: ``(K, q, n)``, its gradient in the latent mean.
        information: ``(K, q, q)``, its curvature in one row's latent mean.
        may_jump: ``(K, q, p)`` mask of the entries that may change between spike and slab.
        tolerance: ``(K, 1, 1)``, in standard errors.
        retained: ``(K, q, p + 1)``, the share of its curvature that Gaussian effects leave to each
            coefficient, and last to the intercept.
    """
    design, current = problem.design, state.coefficients
    total_score = design.sum(score)
    gradient = design.correlate(score, total_score)
    cast = information.to(score.dtype)
    per_row = cast.diagonal(0, 1, 2)[..., None]
    curvature = per_row * design.spread
    prior = problem.coefficient_prior.mixture(state.theta)
    if retained is not None:  # in these units, the curvature is a Kronecker product again
        unit, level_unit = retained.sqrt().split([current.shape[-1], 1], -1)
        current, gradient, total_score = current * unit, gradient / unit, total_score / level_unit
        prior = prior._replace(spike_rate=prior.spike_rate / unit, slab_rate=prior.slab_rate / unit)
    index = _working_set(current, gradient, prior, curvature)

    def take(values: Tensor) -> Tensor:
        if index is None or values.shape[-1] == 1:
            return values
        rows = values.expand(len(index), -1, -1)
        return rows.gather(2, index[:, None].expand(-1, values.shape[1], -1))

    def put(values: Tensor) -> Tensor:
        if index is None:
            return values
        return values.new_zeros(current.shape).scatter_(2, index[:, None].expand_as(values), values)

    update = update_coefficients(
        Kronecker(design.gram_of(index), cast, take(curvature)),
        Mixture(*map(take, prior)),
        take(current),
        take(gradient),
        take(may_jump),
        tolerance,
    )
    coefficients, intercept, error = put(update.coefficients), state.intercept, update.error
    if retained is not None:
        coefficients, current = coefficients / unit, state.coefficients
    if design.covariates.has_intercept:
        move = linalg.solve(information, total_score.double()) / design.total
        move = move if retained is None else move / level_unit
        drift = ((coefficients - current) * design.mean).sum(-1, keepdim=True)
        intercept = intercept + (move.to(score.dtype) - drift)
        error = torch.maximum(error, largest(total_score * (per_row * design.total).rsqrt()))
    linear = design.predict(coefficients)
    state = state._replace(coefficients=coefficients, intercept=intercept, linear=linear)
    return CoefficientStep(state, put(update.jumped), error)


def _working_set(
    coefficients: Tensor, gradient: Tensor, prior: Mixture, curvature: Tensor
) -> Tensor | None:
    """The covariates in use and the likeliest to enter, ``(K, s)``; None stands for all."""
    p = coefficients.shape[-1]
    if p <= MIN_NEWCOMERS:
        return None
    in_use, threshold = coefficients.abs().amax(1) > 0, prior.entry_threshold(curvature)
    urgency = (gradient.abs() / threshold.clamp(min=1e-30)).amax(1).masked_fill(in_use, torch.inf)
    limit = 2 * in_use.sum(-1) + MIN_NEWCOMERS
    size = int(torch.minimum((urgency > SCREENING_MARGIN).sum(-1), limit).max()) + 4
    return None if size > 0.8 * p else urgency.topk(size, sorted=False).indices
