"""What Gaussian effects change in a search."""

import torch
from torch import Tensor

from ..problem import Problem, State
from .constants import AMPLE_ROWS, ENOUGH_ROWS, ENOUGH_VALUES, MOST_VALUES, UNSEEN_VARIANCE
from .folds import Folds, Residuals


def enough_rows(problem: Problem) -> float:
    """How many rows the default folds need to hold out."""
    values = MOST_VALUES if problem.terms is None else ENOUGH_VALUES
    return min(ENOUGH_ROWS, values / len(problem.observations.lower))


def score_discount(state: State) -> Tensor:
    """``(K, q, p or 1)``: the spread of each coefficient's score, over that without effects."""
    if state.effects is None or state.effects.retained is None or not state.coefficients.numel():
        return torch.ones_like(state.precision[..., :1])
    return state.effects.retained.double().sqrt()


def holds_levels_out(state: State, residuals: Residuals, folds: Folds) -> bool:
    """Whether held-out rows' effects are far less known than they are from all other rows."""
    if (
        state.effects is None
        or state.effects.cavity_variance is None
        or residuals.effect_variance is None
    ):
        return False
    variance = state.precision[0].diagonal().reciprocal()
    known = variance + folds.total(state.effects.cavity_variance[0, :, folds.rows]) / folds.num_held
    held = variance + folds.total(residuals.effect_variance) / folds.num_held
    return bool((held > UNSEEN_VARIANCE * known).any())


def most_restoring(problem: Problem, state: State) -> Tensor:
    """``(K, q, 1)``: the most that the diagonal's rate may restore, over the residual variance.

    Effects can trade variance with the residual almost for free, so chance on held-out rows would
    tip the balance. Where rows are ample, a penalised coefficient gets back one degree of freedom.
    """
    used = (state.coefficients * problem.coefficient_prior.groups.counted).count_nonzero(-1)[
        ..., None
    ]
    return (used / 2).where(AMPLE_ROWS * used < problem.design.total, torch.inf)
