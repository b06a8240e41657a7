"""Spike-and-slab updates for the coefficients of a quadratic log likelihood.

Coefficients are ``(K, q, s)``: problems, outcomes and covariates. The objective is a concave
quadratic plus the log prior, and no update lowers it.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from .. import linalg
from .lasso import REDUCTION, Quadratic, largest, solve_lasso, violation
from .mixture import Mixture
from .pivoting import SMALL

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


class Kronecker(NamedTuple):
    """The curvature ``information x gram``, of outcomes that all weigh the rows alike."""

    gram: Gram
    information: Tensor  # (K, q, q), or packed
    diagonal: Tensor  # (K, q, s): of their product, and positive

    def times(self, move: Tensor) -> Tensor:
        return linalg.multiply(self.information, self.gram.times(move))

    def among(self, entries: Tensor) -> Tensor:
        """The rows and columns of the flat ``entries`` ``(K, t)``: ``(K, t, t)``."""
        size = self.diagonal.shape[-1]
        outcomes = (entries // size)[..., None]
        if linalg.is_packed(self.information):
            information = self.information.take_along_dim(outcomes, 1) * (outcomes == outcomes.mT)
        else:
            information = submatrix(self.information, outcomes[..., 0])
        return information * self.gram.among(entries % size)

    def lasso(self, start: Tensor, slope: Tensor, penalty: Tensor) -> Quadratic:
        inverse, blocks, size = linalg.invert(self.information), None, start[0].numel()
        column_scale = self.information[:, :1, :1] / self.diagonal[:, :1]
        if 0 < size <= SMALL and isinstance(self.gram, StoredGram):
            information = linalg.unpacked(self.information)
            product = information[:, :, None, :, None] * self.gram.matrices[:, None, :, None]
            blocks = product.reshape(-1, 1, size, size)
            blocks.diagonal(0, 2, 3).copy_(self.diagonal.flatten(1)[:, None])

        def preconditioner(residual: Tensor) -> Tensor:
            return linalg.multiply(inverse, residual * column_scale)

        return Quadratic(start, slope, self.times, self.diagonal, penalty, preconditioner, blocks)


class Separate(NamedTuple):
    """The curvature of independent outcomes, which each have a matrix of their own."""

    blocks: Tensor  # (K, q, s, s)
    diagonal: Tensor  # (K, q, s): positive, and no less than theirs

    def times(self, move: Tensor) -> Tensor:
        return (self.blocks @ move[..., None])[..., 0]

    def among(self, entries: Tensor) -> Tensor:
        size = self.diagonal.shape[-1]
        rows = self.blocks.flatten(1, 2).take_along_dim(entries[..., None], 1)
        outcomes, columns = entries[:, None] // size, entries[:, None] % size
        return rows.take_along_dim(columns, 2) * (outcomes == outcomes.mT)

    def lasso(self, start: Tensor, slope: Tensor, penalty: Tensor) -> Quadratic:
        return Quadratic(
            start,
            slope,
            self.times,
            self.diagonal,
            penalty,
            lambda x: x / self.diagonal,
            self.blocks,
        )


Curvature = Kronecker | Separate


class Update(NamedTuple):
    coefficients: Tensor  # (K, q, s)
    jumped: Tensor  # (K, q, s): which entries changed sides in one move
    error: Tensor  # (K, q, 1): the largest violation of optimality before the update


def update_coefficients(
    curvature: Curvature,
    prior: Mixture,
    coefficients: Tensor,
    gradient: Tensor,
    may_jump: Tensor,
    tolerance: Tensor,
) -> Update:
    """Move entries that have a better mode to it, then take a lasso step from there.

    Args:
        curvature, prior: Minus the quadratic's Hessian, and the prior.
        coefficients: ``(K, q, s)``, the current values.
        gradient: ``(K, q, s)``, of the quadratic at ``coefficients``.
        may_jump: ``(K, q, s)`` mask of the entries that may change modes.
        tolerance: ``(K, 1, 1)``, in standard errors.
    """
    target, gain = prior.other_mode(coefficients, gradient, curvature.diagonal)
    gain, slope = gain * may_jump, -gradient
    jumped = gain > _MIN_GAIN
    # On a small problem, making the host wait for the answer costs more than the work it spares.
    if 0 < gain[0].numel() <= SMALL or jumped.any():
        move = target - coefficients
        jumped = _compatible(curvature, move, gain)
        slope = slope + curvature.times(move * jumped)
        coefficients = torch.where(jumped, target, coefficients)

    # The tangent of the log prior lies below it, so a gain here is a gain in the objective.
    penalty = prior.penalty(coefficients)
    error = largest(violation(coefficients, slope, curvature.diagonal, penalty), by_row=True)
    lasso = curvature.lasso(coefficients, slope, penalty)
    return Update(
        solve_lasso(lasso, torch.maximum(REDUCTION * largest(error), 0.3 * tolerance)),
        jumped,
        error,
    )


def _compatible(curvature: Curvature, move: Tensor, gain: Tensor) -> Tensor:
    """Mask the moves whose gain outweighs all they could lose to better moves made with them."""
    batch = len(move)
    gain, entries = gain.flatten(1).topk(min(_MAX_JUMPS, gain[0].numel()))
    step = move.flatten(1).gather(1, entries) * (gain > _MIN_GAIN)
    coupling = curvature.among(entries)
    conflict = (coupling * step[:, :, None] * step[:, None]).clamp(min=0).tril(-1).sum(-1)
    chosen = torch.zeros(batch, move[0].numel(), dtype=torch.bool, device=move.device)
    return chosen.scatter(1, entries, gain - conflict > _MIN_GAIN).view_as(move)


def submatrix(matrices: Tensor, index: Tensor) -> Tensor:
    """Rows and columns ``index`` ``(K, s)`` of ``(K or 1, p, p)`` matrices: ``(K, s, s)``."""
    (batch, size), width = index.shape, matrices.shape[-1]
    starts = torch.arange(len(matrices), device=index.device)[:, None] * width
    rows = matrices.reshape(-1, width).index_select(0, (index + starts).flatten())
    return rows.view(batch, size, width).gather(2, index[:, None].expand(-1, size, -1))
