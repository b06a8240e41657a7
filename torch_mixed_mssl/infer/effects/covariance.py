"""The CM step for each term's covariance across outcomes: Fisher scoring, effects integrated out.

EM's own step shrinks with the variance, and so never reaches one that should be 0. Gradients and
curvatures here are twice those of the log posterior.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...ops import linalg
from ...ops.penalized.lasso import largest
from ..problem import Effects
from .components import Components
from .system import System

# The quadratic holds only so far: the most that one step shrinks or stretches a variance.
_SHRINK, _STRETCH = 0.25, 4.0
# A step size changes by at most the first of these factors at a time, and stays within the others.
_ADAPTATION, _SHORTEST, _LONGEST = 2.0, 0.1, 2.5
# An outcome's effects have vanished once they have fewer degrees of freedom than this.
_VANISHED = 1e-6


class StepSizes(NamedTuple):
    """The last scoring steps of the log variances, and the multiples of them that were taken.

    Scoring holds the rows' quadratics, which in truth follow the variance. Left alone it would
    crawl for a common binary outcome, and cycle for one that is found in few places.
    """

    step: Tensor  # (K, T, q)
    size: Tensor  # (K, T, q)

    def after(self, step: Tensor) -> "StepSizes":
        """By the secant through the last step and this one."""
        progress = (1 - step / self.step).where(self.step != 0, 1)
        size = self.size / progress.clamp(1 / _ADAPTATION, _ADAPTATION)
        return StepSizes(step, size.clamp(_SHORTEST, _LONGEST))


class _Evidence(NamedTuple):
    """What one term's step starts from."""

    component: Components
    white: Tensor  # (K, q, r): the posterior mean, in prior standard deviations
    pull: Tensor  # (K, q): minus the slope of the variances' prior, in their logs
    bend: Tensor | None  # (q, q): its curvature, if it ties the outcomes together
    rivals: int  # terms that may explain the same rows must not each take the whole step


def covariance_step(
    system: System, effects: Effects, sizes: StepSizes | None, caution: Tensor
) -> tuple[Effects, StepSizes, Tensor]:
    """The effects with new covariances, and the error ``(K, q, 1)`` before the step."""
    terms, error = system.terms, torch.zeros_like(effects.variance[:, :1].mT)
    correlations, growth = effects.correlation.clone(), torch.ones_like(effects.variance)
    whites = system.whitened(effects)
    for t, (term, component) in enumerate(zip(terms.parts, system.components, strict=True)):
        if (prior := term.variance_prior) is None:
            continue
        pull, weight = 2 * prior.pull(effects.variance[:, t]), None
        bend = None if prior.precision is None else 2 * prior.precision
        evidence = _Evidence(component, whites[t], pull, bend, 1 + len(terms.coupled_with(t)))
        if term.concentration is not None and system.rows.correlation is not None:
            weight = 2 * (term.concentration - 1)
            correlations[:, t], growth[:, t], matrix_error = _matrix_step(evidence, weight)
            error = error.maximum(matrix_error)
        factor, variance_error = _variance_step(evidence, weight)
        growth[:, t], error = growth[:, t] * factor, error.maximum(variance_error)

    share = (1 + caution).reciprocal()
    sizes = (
        StepSizes(growth.log(), torch.ones_like(growth))
        if sizes is None
        else sizes.after(growth.log())
    )
    variance = effects.variance * (growth**sizes.size).clamp(_SHRINK, _STRETCH) ** share.mT
    correlation = effects.correlation.lerp(correlations, share.amin(1, True)[..., None])
    return effects._replace(variance=variance, correlation=correlation), sizes, error


def covariance_gradients(system: System, effects: Effects) -> tuple[Tensor, Tensor]:
    """The likelihood's, in the correlations ``(K, T, q, q)`` and log variances ``(K, T, q)``.

    As in the step, clusters weigh 1 on average against the prior. Under any other weight the
    safeguard would seek another balance than the step does, and take its moves for losses.
    """
    whites, gradients = system.whitened(effects), []
    for component, white in zip(system.components, whites, strict=True):
        precision = component.prior_precision
        gradient = precision @ (white @ (precision @ white).mT - component.total_freedom) / 2
        gradients.append((gradient, (gradient * component.prior_correlation).sum(-1)))
    correlation, log_variance = (torch.stack(parts, 1) for parts in zip(*gradients, strict=True))
    return correlation, log_variance


def factored_surrogates(system: System, effects: Effects, caution: Tensor) -> tuple[Tensor, Tensor]:
    """For each factored covariance, a count ``(K, F)`` and a scatter ``(K, F, q, q)``.

    That many normal vectors with that sum of products have the likelihood's gradient. EM would
    count all components, and crawl. This counts those that the data determines, as MacKay does.
    """
    counts, scatters = [], []
    whites, scales = system.whitened(effects), effects.variance.sqrt()[..., None].unbind(1)
    for t in system.terms.factored:
        component, white = system.components[t], whites[t]
        correlation, freedom = component.prior_correlation, component.total_freedom
        root = linalg.cholesky(correlation)
        most = linalg.eigh(root.mT @ component.prior_precision @ freedom @ root)[0][:, -1:, None]
        count = most.clamp(min=1) * (1 + caution)
        scatter = white @ white.mT + count * correlation - freedom @ correlation
        counts.append(count.flatten())
        scatters.append(scatter * scales[t] * scales[t].mT)
    return torch.stack(counts, 1), torch.stack(scatters, 1)


def _matrix_step(evidence: _Evidence, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A step under the prior ``det(correlation) ** (weight / 2)``, along axes that decouple it.

    Returns the correlation, the factors ``(K, q)`` for the variances, and the error.
    """
    component, white, pull, bend, rivals = evidence
    factor = linalg.cholesky(component.prior_correlation)
    whitening = factor.mT @ component.prior_precision
    axes = linalg.eigh(whitening @ component.covariance.total() @ whitening.mT)[1]
    onto, back = axes.mT @ whitening, factor @ axes
    freedom = (1 - component.covariance.diagonal(onto)).clamp(min=0).mT
    total, effects = freedom.sum(1, keepdim=True), onto @ white
    expected, met = freedom.mT @ freedom, effects.square() @ freedom
    # Where the prior holds an axis below what the data wants, the likelihood bends more.
    excess = (met + met.mT - 2 * expected).clamp(min=0)
    curvature = torch.minimum(rivals * expected, (total * total.mT).sqrt()) + excess + weight
    curvature = curvature + (0 if bend is None else bend.amax())

    gradient = effects @ effects.mT + (weight - total[:, 0]).diag_embed()
    gradient = gradient - back.mT @ ((weight + pull)[..., None] * back)
    values, vectors = linalg.eigh(gradient / curvature)
    root = back @ vectors * (1 + values).clamp(_SHRINK, _STRETCH).sqrt()[:, None]
    scale = root.norm(dim=-1, keepdim=True)
    error = largest(gradient / (2 * curvature).sqrt())
    return root @ root.mT / (scale * scale.mT), scale[..., 0].square(), error


def _variance_step(evidence: _Evidence, weight: Tensor | None) -> tuple[Tensor, Tensor]:
    """Factors ``(K, q)`` for the variances, and the error.

    The matrix step counts the ``weight`` of the correlation's prior against every direction, though
    it resists no change of scale. After it, this adds only what it has left out.
    """
    component, white, pull, bend, rivals = evidence
    freedom, correlation = component.total_freedom, component.prior_correlation
    precision = component.prior_precision
    score, information = precision @ white, precision @ freedom
    slope = (white * score).sum(-1) - freedom.diagonal(0, 1, 2)
    gradient = (slope - pull)[..., None]
    # The components' curvatures are taken to differ only in size.
    first, second = (component.freedom.pow(power).sum(-1).clamp(min=1e-30) for power in (1, 2))
    root = (torch.minimum(rivals * second, first).sqrt() / first)[..., None]
    pairs = freedom * freedom.mT + (freedom @ correlation) * information
    curvature = pairs * root * root.mT / 2
    # What an outcome borrows from the others grows as the root of its variance, which bends more.
    borrowed = slope - (score.square().sum(-1) - information.diagonal(0, 1, 2))
    excess = borrowed.clamp(min=0) / 2 + 1e-6 * curvature.diagonal(0, 1, 2) + _VANISHED**2
    curvature = curvature + excess.diag_embed() + (0 if bend is None else bend)
    step = linalg.solve(curvature, gradient)[..., 0]
    # At 0 the gradient stays negative, so what counts is the distance that is left.
    error = step.clamp(min=-1) * (curvature.diagonal(0, 1, 2) / 2).sqrt()
    if weight is not None:
        metric = (correlation * precision + torch.ones_like(step).diag_embed()) / 2
        step = step - linalg.solve(curvature + weight * metric, gradient)[..., 0]
    may_shrink = (first > _VANISHED) | (bend is not None)
    factor = (1 + step).clamp(_SHRINK, _STRETCH).where((step > 0) | may_shrink, 1)
    return factor, error.abs()[..., None]
