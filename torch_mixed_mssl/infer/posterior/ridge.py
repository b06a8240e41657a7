"""Move linear regressions whose coefficients are a priori independent normals with mean 0."""

import math

import torch
from torch import Generator, Tensor

from ...ops import linalg
from ...ops.gaussian import posterior_draws as draws
from .columns import AbsorbedGram, Columns
from .hamiltonian import MAX_STEPS


def draw_ridge(
    gram: Columns | AbsorbedGram,
    values: Tensor,
    score: Tensor,
    information: Tensor | float,
    variance: Tensor,
    generator: Generator,
) -> tuple[Tensor, Tensor]:
    """Move the coefficients ``values`` ``(..., d)`` by Hamiltonian Monte Carlo.

    The log likelihood has the gradient ``information * score``, and the curvature ``information``
    times ``gram``. The integrator is exact for the curvature's diagonal, so orthogonal columns get
    independent draws. Otherwise the rest's Frobenius norm bounds the error, and so sets the step.

    Returns:
        The move, and the Gram matrix times it.
    """
    known = information * gram.diagonal * variance
    deviation = (variance / (1 + known)).sqrt()
    coupling = ((known / (1 + known)).square() * gram.collinearity).sum(-1, True)
    angle = (coupling / 3).pow(-0.25).clamp(max=math.pi / 2)
    num_steps = int((1.5 / angle.min()).nan_to_num().ceil().clamp(1, MAX_STEPS))
    jitter = 1 - draws.uniform(angle, generator) * coupling.clamp(max=1) / 4
    angle = angle.clamp(max=math.pi / 2 / num_steps) * jitter
    drift, kick = angle.sin() * deviation, (angle / 2).tan() * deviation

    stiffness = variance.reciprocal().nan_to_num(posinf=0)
    gradient = first = information * score - values * stiffness
    start, move = draws.normal(score, generator), torch.zeros_like(score)
    momentum = start.addcmul(kick, gradient)
    for number in range(num_steps):
        pushed = gram.times(move.addcmul_(drift, momentum))
        gradient = (first - information * pushed).addcmul_(stiffness, move, value=-1)
        momentum.addcmul_(kick, gradient, value=2 if number < num_steps - 1 else 1)
    gain = (move * (first + gradient) + start.square() - momentum.square()).sum(-1, True) / 2
    accepted = draws.accepts(gain, generator)
    return move.where(accepted, 0), pushed.where(accepted, 0)


def draw_small_ridge(
    gram: Tensor, values: Tensor, score: Tensor, signal: Tensor, scale: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    """The same, by an independent draw, which collinear columns do not slow.

    The prior's variance is ``signal`` ``(C, k, 1)`` times the square of ``scale`` ``(C, 1, d)``,
    so one eigendecomposition of ``gram`` ``(d, d)`` serves a chain's k regressions.
    """
    information, axes = linalg.eigh(gram * scale * scale.mT)
    axes, variance = axes * scale.mT, signal / (1 + signal * information.clamp(min=0)[:, None])
    mean = (score + values @ gram) @ axes * variance
    move = mean.addcmul_(variance.sqrt(), draws.normal(mean, generator)) @ axes.mT - values
    return move, move @ gram
