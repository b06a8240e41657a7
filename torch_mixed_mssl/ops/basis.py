"""The matrix that spreads a term's effects over the rows, without forming it where it is sparse."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Basis:
    """An ``(n, r)`` matrix whose row ``i`` is ``multiplier[i] * matrix[index[i]]``.

    ``basis @ effects`` maps ``(..., r, q)`` to ``(..., n, q)``. Make one with :meth:`groups`,
    :meth:`dense` or :meth:`from_kernel`.

    Attributes:
        size: ``r``.
        matrix: ``(levels, r)``; None is the identity.
        index: ``(n,)``, each row's level; None if the levels are the rows.
        multiplier: ``(n,)``; None is 1.
    """

    size: int
    matrix: Tensor | None = None
    index: Tensor | None = None
    multiplier: Tensor | None = None

    @classmethod
    def groups(
        cls, index: Tensor, num_levels: int | None = None, slope: Tensor | None = None
    ) -> "Basis":
        """An effect for each level of ``index`` ``(n,)``, on the covariate ``slope`` if given."""
        _check_index(index, num_levels)
        if slope is not None and slope.shape != index.shape:
            raise ValueError(
                f"slope must have the shape of index, {tuple(index.shape)}; "
                f"got {tuple(slope.shape)}"
            )
        return cls(num_levels or int(index.max()) + 1, None, index.long(), slope)

    @classmethod
    def dense(cls, matrix: Tensor, index: Tensor | None = None) -> "Basis":
        """The rows of ``matrix`` ``(levels, r)``: in order, or as ``index`` ``(n,)`` names them."""
        if matrix.dim() != 2 or not matrix.is_floating_point() or matrix.numel() == 0:
            raise ValueError(
                "a dense basis must be a floating-point matrix that is not empty, got "
                f"{matrix.dtype} with shape {tuple(matrix.shape)}; for labels, use Basis.groups"
            )
        if index is not None:
            _check_index(index, len(matrix))
        return cls(matrix.shape[1], matrix, None if index is None else index.long())

    @classmethod
    def from_kernel(cls, kernel: Tensor, index: Tensor | None = None) -> "Basis":
        """Effects whose covariance between levels is ``kernel``, which may be singular."""
        values, vectors = kernel_spectrum(kernel)
        return cls.dense(vectors * values.sqrt(), index)

    @property
    def num_rows(self) -> int:
        rows = self.matrix if self.index is None else self.index
        assert rows is not None
        return len(rows)

    @cached_property
    def squared(self) -> "Basis":
        """The basis with every entry squared."""
        matrix, multiplier = (x if x is None else x * x for x in (self.matrix, self.multiplier))
        return dataclasses.replace(self, matrix=matrix, multiplier=multiplier)

    def like(self, other: Tensor) -> "Basis":
        """This basis on the device of ``other``, and in its dtype."""
        matrix, multiplier = (
            x if x is None else x.to(other) for x in (self.matrix, self.multiplier)
        )
        index = None if self.index is None else self.index.to(other.device)
        return Basis(self.size, matrix, index, multiplier)

    def spread(self, effects: Tensor) -> Tensor:
        """The product with the basis along the last dimension: ``(..., r) -> (..., n)``."""
        values = effects if self.matrix is None else effects @ self.matrix.mT
        if self.index is not None:
            values = values.gather(-1, self.index.expand(*values.shape[:-1], -1))
        return values if self.multiplier is None else values * self.multiplier

    def collect(self, values: Tensor) -> Tensor:
        """The product with its transpose: ``(..., n) -> (..., r)``."""
        values = self._by_level(values if self.multiplier is None else values * self.multiplier)
        return values if self.matrix is None else values @ self.matrix

    def gram(self, weights: Tensor) -> Tensor:
        """The products ``(r, r)`` of a dense basis' columns, under ``weights`` ``(n,)``."""
        assert self.matrix is not None
        weights = weights if self.multiplier is None else weights * self.multiplier.square()
        return self.matrix.mT @ (self.matrix * self._by_level(weights)[:, None])

    def orthogonalized(self, weights: Tensor) -> tuple["Basis", Tensor | None]:
        """Columns that are orthogonal under ``weights`` ``(n,)``, and the rotation that gave them.

        The rotation is ``(r, r)``, or None for groups, whose columns are orthogonal already.
        """
        if self.matrix is None:
            return self, None
        gram = self.like(weights.double()).gram(weights.double())
        rotation = torch.linalg.eigh(gram).eigenvectors.to(self.matrix)
        return dataclasses.replace(self, matrix=self.matrix @ rotation), rotation

    def __matmul__(self, effects: Tensor) -> Tensor:
        if effects.dim() < 2 or effects.shape[-2] != self.size:
            raise ValueError(
                f"effects must have shape (..., {self.size}, q), got {tuple(effects.shape)}"
            )
        # Particles have a last batch dimension of 1, which stands for the rows.
        effects = effects.squeeze(-3) if effects.dim() > 3 else effects
        basis = self.like(effects)
        if effects.requires_grad:  # autograd refuses what was made in inference mode
            parts = (basis.matrix, basis.index, basis.multiplier)
            copies = (x.clone() if x is not None and x.is_inference() else x for x in parts)
            basis = Basis(self.size, *copies)
        return basis.spread(effects.mT).mT

    def _by_level(self, values: Tensor) -> Tensor:
        if self.index is None:
            return values
        levels = self.size if self.matrix is None else len(self.matrix)
        totals = values.new_zeros(*values.shape[:-1], levels)
        return totals.scatter_add_(-1, self.index.expand_as(values), values)


def kernel_spectrum(kernel: Tensor) -> tuple[Tensor, Tensor]:
    """The positive eigenvalues ``(r,)`` of a kernel, largest first, and their eigenvectors."""
    if kernel.dim() != 2 or len(kernel) != kernel.shape[1] or not kernel.isfinite().all():
        raise ValueError(f"a kernel must be finite and square, got shape {tuple(kernel.shape)}")
    resolution = torch.finfo(kernel.dtype).eps ** 0.5
    if (kernel - kernel.mT).abs().max() > resolution * kernel.abs().max():
        raise ValueError("a kernel must be symmetric")
    values, vectors = (x.flip(-1).to(kernel) for x in torch.linalg.eigh(kernel.double()))
    if not values[0] > 0 or values[-1] < -resolution * values[0]:
        raise ValueError(
            "a kernel must be positive semi-definite and not zero, but its eigenvalues run from "
            f"{values[-1]:.3g} to {values[0]:.3g}"
        )
    rank = int((values > len(values) * torch.finfo(kernel.dtype).eps * values[0]).sum())
    return values[:rank], vectors[:, :rank]


def _check_index(index: Tensor, num_levels: int | None) -> None:
    if index.dim() != 1 or len(index) == 0 or index.is_floating_point():
        raise ValueError(
            f"index must be integers of shape (n,), got {index.dtype} of shape {tuple(index.shape)}"
        )
    low, high = int(index.min()), int(index.max())
    if low < 0 or (num_levels is not None and high >= num_levels):
        raise ValueError(
            f"index must count its {num_levels or high + 1} levels from 0, "
            f"but runs from {low} to {high}"
        )
