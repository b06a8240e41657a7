"""The CM step for each term's covariance across outcomes: Fisher scoring, effects integrated out.

EM's own step shrinks with the variance, and so never reaches one that should be 0. Gradients and
curvatures here are twice those of the log posterior.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...ops import linalg
from ...ops.penalized.lasso import largest
from ..problem import Effects
from .system import Component, System

# The quadratic holds only so far: the most that one step shrinks or stretches a variance.
_SHRINK, _STRETCH = 0.25, 4.0
# A pace changes by at most these factors in one step, and stays within these.
_QUICKENING, _BRAKING, _SLOWEST, _FASTEST = 1.5, 3.0, 0.1, 2.5
# An outcome's effects have vanished once they have fewer degrees of freedom than this.
_VANISHED = 1e-6


class Strides(NamedTuple):
    """The covariances' last steps, and the multiples of them that were taken."""

    step: Tensor  # (K, T, q), of the log variances
    pace: Tensor  # (K, T, q)
    turn: Tensor  # (K, T, q, q), of the correlations
    turn_pace: Tensor  # (K, T, 1)


class _Evidence(NamedTuple):
    """What one term's step starts from."""

    component: Component
    white: Tensor  # (K, q, r): the posterior mean, in prior standard deviations
    pull: Tensor  # (K, q): minus the slope of the variances' prior, in their logs
    caution: int  # terms that may explain the same rows must not each take the whole step


def covariance_step(
    system: System, effects: Effects, strides: Strides | None
) -> tuple[Effects, Strides, Tensor]:
    """The effects with new covariances, the steps, and the error ``(K, 1, 1)`` before them."""
    terms, errors = system.terms, [torch.zeros_like(effects.variance[:, :1, :1])]
    turn = torch.zeros_like(effects.correlation)
    rescaling, step = torch.zeros_like(effects.variance), torch.zeros_like(effects.variance)
    whites = terms.split((effects.values / system.scale).double())
    for t, (term, component) in enumerate(zip(terms.parts, system.components, strict=True)):
        if term.variance_rate is None:
            continue
        pull, caution = (
            2 * term.variance_rate * effects.variance[:, t],
            1 + len(terms.coupled_with(t)),
        )
        evidence, weight = _Evidence(component, whites[t], pull, caution), None
        if term.concentration is not None and component.covariance is not None:
            weight = 2 * (term.concentration - 1)
            correlation, factor, error = _matrix_step(evidence, weight)
            turn[:, t], rescaling[:, t] = correlation - effects.correlation[:, t], factor.log()
            errors.append(error)
        factor, error = _variance_step(evidence, weight)
        step[:, t], errors = factor.log(), [*errors, error]

    strides = strides or Strides(0 * step, 1 + 0 * step, 0 * turn, 1 + 0 * step[..., :1])
    pace = _paced(strides.pace, step * strides.step, strides.step.square(), _FASTEST)
    along, size = ((x * strides.turn).sum((2, 3))[..., None] for x in (turn, strides.turn))
    turn_pace = _paced(strides.turn_pace, along, size, 1)
    move = (pace * step + turn_pace * rescaling).clamp(math.log(_SHRINK), math.log(_STRETCH))
    effects = effects._replace(
        variance=effects.variance * move.exp(),
        correlation=effects.correlation + turn_pace[..., None] * turn,
    )
    return effects, Strides(step, pace, turn, turn_pace), torch.stack(errors).amax(0)


def _paced(pace: Tensor, along: Tensor, size: Tensor, fastest: float) -> Tensor:
    """The multiple of a step to take, by the secant through it and the one before.

    ``along`` is the product of the two, and ``size`` the square of the earlier. Scoring holds the
    rows' quadratics, which in truth follow the variance. Left alone it would crawl for a common
    binary outcome, and cycle for one that is found in few places.
    """
    progress = (1 - along / size).where(size > 0, 1)
    return (pace / progress.clamp(1 / _QUICKENING, _BRAKING)).clamp(_SLOWEST, fastest)


def _matrix_step(evidence: _Evidence, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A step under the prior ``det(correlation) ** (weight / 2)``, along axes that decouple it.

    Returns the correlation, the factors ``(K, q)`` for the variances, and the error.
    """
    component, white, pull, caution = evidence
    assert component.covariance is not None
    factor = torch.linalg.cholesky_ex(component.prior_correlation).L
    whitening = factor.mT @ component.prior_precision
    summed = whitening @ component.covariance.sum(1) @ whitening.mT
    axes = torch.linalg.eigh(summed.nan_to_num()).eigenvectors
    onto, back = axes.mT @ whitening, factor @ axes
    turned = (component.covariance.flatten(1, 2) @ onto.mT).view_as(component.covariance)
    freedom = (1 - (turned * onto.mT[:, None]).sum(-2)).clamp(min=0)
    total, effects = freedom.sum(1, keepdim=True), onto @ white
    expected, met = freedom.mT @ freedom, effects.square() @ freedom
    # Where the prior holds an axis below what the data wants, the likelihood bends more.
    excess = (met + met.mT - 2 * expected).clamp(min=0)
    curvature = torch.minimum(caution * expected, (total * total.mT).sqrt()) + excess + weight

    gradient = effects @ effects.mT + (weight - total[:, 0]).diag_embed()
    gradient = gradient - back.mT @ ((weight + pull)[..., None] * back)
    values, vectors = torch.linalg.eigh((gradient / curvature).nan_to_num())
    root = back @ vectors * (1 + values).clamp(_SHRINK, _STRETCH).sqrt()[:, None]
    scale = root.norm(dim=-1, keepdim=True)
    error = largest(gradient / (2 * curvature).sqrt())
    return root @ root.mT / (scale * scale.mT), scale[..., 0].square(), error


def _variance_step(evidence: _Evidence, weight: Tensor | None) -> tuple[Tensor, Tensor]:
    """Factors ``(K, q)`` for the variances, and the error.

    The matrix step counts the ``weight`` of the correlation's prior against every direction, though
    it resists no change of scale. After it, this adds only what it has left out.
    """
    component, white, pull, caution = evidence
    freedom, correlation = component.total_freedom, component.prior_correlation
    precision = component.prior_precision
    score, information = precision @ white, precision @ freedom
    slope = (white * score).sum(-1) - freedom.diagonal(0, 1, 2)
    gradient = (slope - pull)[..., None]
    # The components' curvatures are taken to differ only in size.
    first, second = (component.freedom.pow(power).sum(-1).clamp(min=1e-30) for power in (1, 2))
    root = (torch.minimum(caution * second, first).sqrt() / first)[..., None]
    pairs = freedom * freedom.mT + (freedom @ correlation) * information
    curvature = pairs * root * root.mT / 2
    # What an outcome borrows from the others grows as the root of its variance, which bends more.
    borrowed = slope - (score.square().sum(-1) - information.diagonal(0, 1, 2))
    excess = borrowed.clamp(min=0) / 2 + 1e-6 * curvature.diagonal(0, 1, 2) + _VANISHED**2
    curvature = curvature + excess.diag_embed()
    step = linalg.solve(curvature, gradient)[..., 0]
    # At 0 the gradient stays negative, so what counts is the distance that is left.
    error = step.clamp(min=-1) * (curvature.diagonal(0, 1, 2) / 2).sqrt()
    if weight is not None:
        metric = (correlation * precision + torch.ones_like(step).diag_embed()) / 2
        step = step - linalg.solve(curvature + weight * metric, gradient)[..., 0]
    factor = (1 + step).clamp(_SHRINK, _STRETCH).where((step > 0) | (first > _VANISHED), 1)
    return factor, largest(error[..., None])
