"""The CM step for the coefficients and the intercept, on a working set of covariates."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...ops import linalg
from ...ops.penalized.mixture import Mixture
from ...ops.penalized.regression import Gram, Kronecker, StoredGram, Update, update_coefficients
from ...ops.shapes import BLOCK_ELEMENTS
from ..problem import Design, Problem, State
from .constants import MIN_NEWCOMERS, SCREENING_MARGIN


class MeanGradients(NamedTuple):
    coefficients: Tensor  # (K, q, p), of the centred covariates
    level: Tensor  # (K, q, 1), of the latent mean at their centre

    @classmethod
    def of(cls, design: Design, score: Tensor) -> "MeanGradients":
        """From the gradient ``(K, q, n)`` in each row's latent mean."""
        level = design.sum(score)
        return cls(design.correlate(score, level), level)


class CoefficientStep(NamedTuple):
    state: State
    jumped: Tensor  # (K, q, p)
    error: Tensor  # (K, q, 1)


def coefficient_step(
    problem: Problem,
    state: State,
    gradients: MeanGradients,
    information: Tensor,
    may_jump: Tensor,
    tolerance: Tensor,
    retained: Tensor | None = None,
) -> CoefficientStep:
    """Raise the quadratic surrogate of the log likelihood plus the log prior.

    Args:
        problem, state, gradients: Where the surrogate was formed, and its slope there.
        information: ``(K, q, q)``, its curvature in one row's latent mean.
        may_jump: ``(K, q, p)`` mask of the entries that may change between spike and slab.
        tolerance: ``(K, 1, 1)``, in standard errors.
        retained: ``(K, q, p + 1)``, the share of its curvature that Gaussian effects leave to each
            coefficient, and last to the intercept.
    """
    design, current = problem.design, state.coefficients
    (gradient, total_score), cast = gradients, information.to(current)
    per_row = linalg.diagonal(cast)
    curvature = per_row * design.spread
    prior = problem.coefficient_prior.mixture(state.theta)
    if retained is not None:  # in these units, the curvature is a Kronecker product again
        unit, level_unit = retained.sqrt().split([current.shape[-1], 1], -1)
        current, gradient, total_score = current * unit, gradient / unit, total_score / level_unit
        prior = prior._replace(spike_rate=prior.spike_rate / unit, slab_rate=prior.slab_rate / unit)
    update = _on_working_set(
        problem, cast, curvature, prior, current, gradient, may_jump, tolerance
    )
    coefficients, intercept, error = update.coefficients, state.intercept, update.error
    if retained is not None:
        coefficients, current = coefficients / unit, state.coefficients
    if design.covariates.has_intercept:
        move = linalg.solve(information, total_score.double()) / design.total
        move = move if retained is None else move / level_unit
        drift = ((coefficients - current) * design.mean).sum(-1, keepdim=True)
        intercept = intercept + (move.to(current) - drift)
        error = torch.maximum(error, total_score.abs() * (per_row * design.total).rsqrt())
    linear = design.predict(coefficients)
    state = state._replace(coefficients=coefficients, intercept=intercept, linear=linear)
    return CoefficientStep(state, update.jumped, error)


def _on_working_set(
    problem: Problem,
    information: Tensor,
    curvature: Tensor,
    prior: Mixture,
    coefficients: Tensor,
    gradient: Tensor,
    may_jump: Tensor,
    tolerance: Tensor,
) -> Update:
    """``update_coefficients`` on the covariates that are in use or near entering.

    Independent outcomes that use different covariates each become a small problem of their own.
    """
    design, (batch, q, p) = problem.design, coefficients.shape
    parts = [curvature, coefficients, gradient, may_jump, *prior]
    if p <= MIN_NEWCOMERS:
        return _update(design.gram_of(None), information, parts, tolerance)
    urgency = gradient.abs() / prior.entry_threshold(curvature).clamp(min=1e-30)
    urgency = urgency.masked_fill(coefficients != 0, torch.inf)
    shared = urgency.amax(1, keepdim=True)
    size, own = _size_for(shared), _size_for(urgency) if problem.independent else p
    is_small = design.gram is not None and q * own * own <= BLOCK_ELEMENTS
    if is_small and 2 * own < min(size, p):
        index = urgency.topk(own, sorted=False).indices.sort().values  # read in order
        blocks = design.blocks_of(index).flatten(0, 1)
        parts = [x.expand(batch, q, p).gather(2, index).view(-1, 1, own) for x in parts]
        information, tolerance = (
            x.reshape(-1, 1, 1) for x in (linalg.diagonal(information), tolerance.expand(-1, q, 1))
        )
        update = _update(StoredGram(blocks), information, parts, tolerance)
        update = Update(*(x.view(batch, q, -1) for x in update))
    elif size > 0.8 * p:
        return _update(design.gram_of(None), information, parts, tolerance)
    else:
        index = shared.topk(size, sorted=False).indices
        parts = [x if x.shape[-1] == 1 else x.take_along_dim(index, 2) for x in parts]
        update = _update(design.gram_of(index[:, 0]), information, parts, tolerance)
    index = index.expand(-1, q, -1)
    values, jumped = (x.new_zeros(batch, q, p).scatter_(2, index, x) for x in update[:2])
    return Update(values, jumped, update.error)


def _update(gram: Gram, information: Tensor, parts: list[Tensor], tolerance: Tensor) -> Update:
    curvature, coefficients, gradient, may_jump, *prior = parts
    kronecker = Kronecker(gram, information, curvature)
    return update_coefficients(
        kronecker, Mixture(*prior), coefficients, gradient, may_jump, tolerance
    )


def _size_for(urgency: Tensor) -> int:
    """The size of a working set that serves every row of ``urgency``, which is inf if in use."""
    limit = 2 * urgency.isinf().sum(-1) + MIN_NEWCOMERS
    return int((urgency > SCREENING_MARGIN).sum(-1).minimum(limit).max()) + 4
