"""The fits along a ladder of penalties, from which each outcome takes its own."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Knots, State


class Rung(NamedTuple):
    """One fit of every member, in standardised units."""

    state: State  # without its tensors over rows
    spike_rate: Tensor  # (K, q, 1)
    slab_rate: Tensor  # (K, q, 1)
    scale: Tensor  # (q, 1): the residual standard deviation that the fit assumed
    noise: Tensor  # (q, 1): the one that it left


def combine(rungs: Sequence[Rung], selected: Tensor, knots: Knots | None) -> Rung:
    """Each outcome from the rung that ``selected`` ``(q,)`` names, and the rest from the last."""

    def chosen(by_rung: list[Tensor], selected: Tensor = selected) -> Tensor:
        outcomes = torch.arange(len(selected), device=selected.device)
        return torch.stack(by_rung, -3)[..., selected, outcomes, :]

    states = [rung.state for rung in rungs]
    gaps = [state.gaps for state in states if state.gaps is not None]
    state = states[-1]._replace(
        coefficients=chosen([state.coefficients for state in states]),
        intercept=chosen([state.intercept for state in states]),
        gaps=None if knots is None else chosen(gaps, selected[knots.outcomes]),
    )
    return Rung(
        state,
        chosen([rung.spike_rate for rung in rungs]),
        chosen([rung.slab_rate for rung in rungs]),
        chosen([rung.scale for rung in rungs]),
        chosen([rung.noise for rung in rungs]),
    )
