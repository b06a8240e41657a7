"""The one check on every accelerated step: a step that loses log posterior is undone.

The likelihood itself is out of reach where latent values are sampled, but every E step gives its
gradient. So the gain from one E step to the next is measured by the trapezoid rule, as the mean of
the two gradients times the move, plus the exact change of the log prior.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Problem, State, choose
from ..steps import Evaluation, Gradients
from .constants import NEGLIGIBLE_GAIN, RECOVERY, SUFFICIENT_GAIN
from .objective import log_prior_change


class Checkpoint(NamedTuple):
    """The last good state, and the gradients of the log likelihood there once they are known."""

    state: State
    gradients: Gradients | None = None

    @classmethod
    def of(cls, state: State, point: Evaluation) -> "Checkpoint":
        """The E step moves any effects too, and that move has yet to be checked."""
        return cls(state._replace(chains=point.state.chains), point.gradients)


class Gain(NamedTuple):
    """Of a move, each ``(K, q, 2)``: by outcome, for its mean and for its part of the precision."""

    promised: Tensor  # if the log likelihood were linear
    curvature: Tensor  # by how much its slope fell along the way

    @classmethod
    def of(cls, problem: Problem, before: Checkpoint, end: State, gradients: Gradients) -> "Gain":
        start = before.state
        if before.gradients is None:  # there was no move, but the gradients must be finite
            nothing = gradients.along(problem, end, end)
            return cls(nothing, nothing)
        first, last = (x.along(problem, start, end) for x in (before.gradients, gradients))
        if (old := before.gradients.effects) and (new := gradients.effects):
            first[..., 0] += (old.values * old.move).sum(-1)
            last[..., 0] += (new.values * old.move).sum(-1)
        return cls(first + log_prior_change(problem, start, end), first - last)

    @property
    def overshot(self) -> Tensor:
        """Mask ``(K, q + 1, 1)`` of the means, and the precision, that passed their maximum."""
        promised, curvature = (torch.cat([x[..., :1], x[..., 1:].sum(1, True)], 1) for x in self)
        return ~(promised + NEGLIGIBLE_GAIN >= curvature.clamp(min=0))

    def judge(self, problem: Problem, caution: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor]:
        """Which moves to undo, and the next ``caution``; each ``(K, q or 1, 1)``.

        A slope that grew is as suspect as one that fell. The gradients are good to ``tolerance``
        standard errors, and that times the length of the move is the loss which is forgiven.
        """
        dims = (2,) if problem.is_separable else (1, 2)
        promised, curvature = (part.sum(dims, keepdim=True) for part in self)
        gain, length = promised - curvature.abs() / 2, curvature.abs().sqrt()
        undo = ~(gain >= -tolerance * length.maximum(tolerance))
        is_poor = (gain < SUFFICIENT_GAIN * promised) & (length > tolerance)
        raised = torch.where(undo, caution + caution.clamp(min=1), 2 * caution + RECOVERY / 4)
        return undo, raised.where(undo | is_poor, RECOVERY * caution)


def restore(problem: Problem, undo: Tensor, good: State, state: State) -> State:
    """``good`` in the members, or the separable outcomes, that ``undo`` marks."""
    if undo.shape[1] == 1:
        return choose(undo.flatten(), good, state)
    whole = choose(undo.all(1).flatten(), good, state)
    return whole.with_outcomes(problem, undo, good)
