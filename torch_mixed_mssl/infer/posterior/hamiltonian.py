"""Hamiltonian Monte Carlo, for a batch of independent targets."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from ...ops.gaussian import posterior_draws as draws

MAX_STEPS = 8
_ACCEPTANCE = 0.8
# The latent values hold a covariance close to where it is. Momentum that is kept from sweep to
# sweep (Horowitz, 1991) carries it on, so that a short trajectory is enough.
_PERSISTENCE = 0.95


class Point(NamedTuple):
    """A log density ``(B,)`` and its gradient ``(B, a, b)``, with whatever else was computed."""

    log_density: Tensor
    gradient: Tensor
    extra: Any = None


class Transition(NamedTuple):
    move: Tensor  # (B, a, b); 0 where it was rejected
    momentum: Tensor  # (B, a, b); reversed where it was rejected
    accepted: Tensor  # (B, 1, 1) mask
    ratio: Tensor  # (B,): of the joint densities, at the proposal and at the start
    end: Point  # of the proposal

    @property
    def chance(self) -> Tensor:
        """``(B,)``, the probability of acceptance."""
        return self.ratio.clamp(max=1)


def transition(
    evaluate: Callable[[Tensor], Point],
    start: Point,
    momentum: Tensor,
    step_size: Tensor,
    duration: float,
    generator: Generator,
    level: Tensor | None = None,
) -> Transition:
    """Leapfrog steps of about ``step_size`` ``(B,)`` from 0, and a Metropolis decision.

    The coordinates of ``evaluate`` are such that the mass matrix is the identity. ``level``
    ``(B,)`` is the decision's uniform value, by default a new one.
    """
    num_steps = min(math.ceil(duration / float(step_size.mean())), MAX_STEPS)
    step = (step_size * (1 - draws.uniform(step_size, generator) / 3))[:, None, None]
    move, end = torch.zeros_like(momentum), start
    moving = momentum.addcmul(step, start.gradient, value=0.5)
    for number in range(num_steps):
        move = move.addcmul(step, moving)
        end = evaluate(move)
        moving = moving.addcmul(step, end.gradient, value=1 if number < num_steps - 1 else 0.5)
    kinetic = (momentum.square() - moving.square()).sum((1, 2)) / 2
    ratio = (end.log_density - start.log_density + kinetic).exp().nan_to_num(0.0)
    accepted = ((draws.uniform(ratio, generator) if level is None else level) < ratio)[
        :, None, None
    ]
    return Transition(
        move.where(accepted, 0), moving.where(accepted, -momentum), accepted, ratio, end
    )


def adapted(step_size: Tensor, chance: Tensor, rate: float) -> Tensor:
    """Step sizes after a Robbins-Monro step towards the wanted acceptance rate."""
    return (step_size * (rate * (chance - _ACCEPTANCE)).exp()).clamp(max=math.pi / 2)


class PersistentSteps:
    """Transitions for a part of a covariance ``(C, q, q)``, which keep most of their momentum.

    A rejection reverses the momentum. The decisions' uniform value drifts slowly (Neal, 2020), so
    that rejections come together, and leave long stretches without one.
    """

    def __init__(self, like: Tensor, duration: float, generator: Generator) -> None:
        self._duration, self._level = duration, 2 * draws.uniform(like, generator, len(like)) - 1
        self._step_size = like.new_full((len(like),), 0.5 / like.shape[1] ** 0.5)
        self._momentum = like.new_zeros(())

    def __call__(
        self,
        evaluate: Callable[[Tensor], Point],
        start: Point,
        noise: Tensor,
        adaptation: float,
        generator: Generator,
    ) -> Transition:
        """``noise`` is a fresh draw of the momentum."""
        kept = 0.0 if adaptation > _PERSISTENCE else _PERSISTENCE
        momentum = kept * self._momentum + (1 - kept**2) ** 0.5 * noise
        level, size = (self._level + 2 - _PERSISTENCE).remainder(2) - 1, self._step_size
        step = transition(evaluate, start, momentum, size, self._duration, generator, level.abs())
        self._momentum = step.momentum
        self._level = (level / step.ratio).where(step.accepted.flatten(), level)
        if adaptation:
            # Here a rejection also costs the momentum, so it is counted twice.
            self._step_size = adapted(size, 2 * step.chance - 1, adaptation / 2)
        return step
