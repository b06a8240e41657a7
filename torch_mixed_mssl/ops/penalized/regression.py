"""Spike-and-slab updates for coefficients whose curvature is a Kronecker product.

Coefficients are ``(K, q, s)``: problems, outcomes and covariates. The objective is a concave
quadratic with Hessian ``-(information x gram)`` plus the log prior, and no update lowers it.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .. import linalg
from .lasso import REDUCTION, Quadratic, largest, solve_lasso, violation
from .mixture import Mixture

_MAX_JUMPS = 128
_MIN_GAIN = 1e-4


class Gram(Protocol):
    """A batch of ``(s, s)`` Gram matrices."""

    def times(self, move: Tensor) -> Tensor:
        """``(K, q, s) -> (K, q, s)``."""

    def among(self, index: Tensor) -> Tensor:
        """The rows and columns ``(K, t)``: ``(K, t, t)``."""


class StoredGram(NamedTuple):
    matrices: Tensor  # (K or 1, s, s)

    def times(self, move: Tensor) -> Tensor:
        return move @ self.matrices

    def among(self, index: Tensor) -> Tensor:
        return submatrix(self.matrices, index)


class Regression(NamedTuple):
    gram: Gram
    information: Tensor  # (K, q, q)
    curvature: Tensor  # (K, q, s): the diagonal of their product, and positive
    prior: Mixture

    def hessian(self, move: Tensor) -> Tensor:
        return torch.bmm(self.information, self.gram.times(move))


class Update(NamedTuple):
    coefficients: Tensor  # (K, q, s)
    jumped: Tensor  # (K, q, s): which entries changed sides in one move
    error: Tensor  # (K, 1, 1): the largest violation of optimality before the update


def update_coefficients(
    problem: Regression, coefficients: Tensor, gradient: Tensor, may_jump: Tensor, tolerance: Tensor
) -> Update:
    """Move entries that have a better mode to it, then take a lasso step from there.

    Args:
        problem: The curvature and the prior.
        coefficients: ``(K, q, s)``, the current values.
        gradient: ``(K, q, s)``, of the quadratic at ``coefficients``.
        may_jump: ``(K, q, s)`` mask of the entries that may change modes.
        tolerance: ``(K, 1, 1)``, in standard errors.
    """
    target, gain = problem.prior.other_mode(coefficients, gradient, problem.curvature)
    gain = gain * may_jump
    jumped = gain > _MIN_GAIN
    if jumped.any():
        move = target - coefficients
        jumped = _compatible(problem, move, gain)
        gradient = gradient - problem.hessian(move * jumped)
        coefficients = torch.where(jumped, target, coefficients)

    # The tangent of the log prior lies below it, so a gain here is a gain in the objective.
    penalty = problem.prior.penalty(coefficients)
    error = largest(violation(coefficients, -gradient, problem.curvature, penalty))
    inverse = linalg.invert(problem.information)
    column_scale = problem.information[:, :1, :1] / problem.curvature[:, :1]
    lasso = Quadratic(
        coefficients,
        -gradient,
        problem.hessian,
        problem.curvature,
        penalty,
        lambda residual: torch.bmm(inverse, residual * column_scale),
    )
    solution = solve_lasso(lasso, torch.maximum(REDUCTION * error, 0.3 * tolerance))
    return Update(solution.value, jumped, error)


def _compatible(problem: Regression, move: Tensor, gain: Tensor) -> Tensor:
    """Mask the moves whose gain outweighs all they could lose to better moves made with them."""
    batch, _, size = move.shape
    gain, entries = gain.flatten(1).topk(min(_MAX_JUMPS, gain[0].numel()))
    step = move.flatten(1).gather(1, entries) * (gain > _MIN_GAIN)
    coupling = submatrix(problem.information, entries // size) * problem.gram.among(entries % size)
    conflict = (coupling * step[:, :, None] * step[:, None]).clamp(min=0).tril(-1).sum(-1)
    chosen = torch.zeros(batch, move[0].numel(), dtype=torch.bool, device=move.device)
    return chosen.scatter(1, entries, gain - conflict > _MIN_GAIN).view_as(move)


def submatrix(matrices: Tensor, index: Tensor) -> Tensor:
    """Rows and columns ``index`` ``(K, s)`` of ``(K or 1, p, p)`` matrices: ``(K, s, s)``."""
    (batch, size), width = index.shape, matrices.shape[-1]
    starts = torch.arange(len(matrices), device=index.device)[:, None] * width
    rows = matrices.reshape(-1, width).index_select(0, (index + starts).flatten())
    return rows.view(batch, size, width).gather(2, index[:, None].expand(-1, size, -1))
