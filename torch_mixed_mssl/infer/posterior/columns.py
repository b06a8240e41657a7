"""Linear maps from coefficients to the latent mean, and their weighted Gram matrices."""

from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...ops import sparse
from ...ops.basis import Basis
from ...ops.shapes import BLOCK_ELEMENTS
from ..problem import Covariates, Shards

_NUM_PROBES = 16
# The eigenvectors of a Gram matrix up to this size cost less than a sweep's other steps.
_FEW_COLUMNS = 128


class Columns(ABC):
    """A matrix of N weighted rows and d columns.

    Attributes:
        diagonal: ``(d,)``, of the Gram matrix.
    """

    diagonal: Tensor

    @abstractmethod
    def spread(self, coefficients: Tensor) -> Tensor:
        """``(..., d) -> (..., N)``."""

    @abstractmethod
    def collect(self, values: Tensor) -> Tensor:
        """Weighted products with the columns: ``(..., N) -> (..., d)``."""

    def times(self, coefficients: Tensor) -> Tensor:
        """The product with the Gram matrix: ``(..., d) -> (..., d)``."""
        return self.collect(self.spread(coefficients))

    @cached_property
    def collinearity(self) -> Tensor:
        """``(d,)``, each column's sum of squared correlations with the others, estimated."""
        scale, generator = self.diagonal.rsqrt().nan_to_num(posinf=0), torch.Generator()
        signs = torch.randn(
            _NUM_PROBES, len(scale), generator=generator.manual_seed(0), device="cpu"
        )
        signs = signs.sign().to(scale) * (scale > 0)
        return (self.times(signs * scale) * scale - signs).square().mean(0)


class DesignColumns(Columns):
    """The covariates less their ``origin``, and last the intercept's column: 1, or else 0."""

    def __init__(self, X: Tensor, origin: Tensor, has_intercept: bool, weights: Tensor) -> None:
        ones, self.weights = weights.new_full((len(X), 1), has_intercept), weights
        self._is_weighted, self._shift = bool((weights != 1).any()), None
        if sparse.is_sparse(X):  # which would be lost if it were shifted
            matrix, self._shift = torch.cat([X, ones.to_sparse()], 1), pad(origin, (0, 1))
        else:
            matrix = torch.cat([X - origin, ones], 1)
        self._covariates = covariates = Covariates.of(matrix, False, Shards())
        squares = covariates.squares(weights[None])[0]
        sizes = squares + pad(origin, (0, 1)).square() * weights.sum()
        if self._shift is not None:
            squares = sizes - 2 * self._shift * covariates.correlate(weights[None])[0]
        rounding = (100 * torch.finfo(X.dtype).eps) ** (2 if self._shift is None else 1)
        self.diagonal = squares.where(squares > rounding * sizes, 0)
        self.gram: Tensor | None = None
        if len(squares) ** 2 <= BLOCK_ELEMENTS:
            blocks = torch.arange(len(squares), device=X.device).split(BLOCK_ELEMENTS // len(X) + 1)
            self.gram = torch.cat([self.gram_rows(block) for block in blocks])

    def spread(self, coefficients: Tensor) -> Tensor:
        flat = coefficients.flatten(0, -2)
        rows = self._covariates.combine(flat)
        rows = rows if self._shift is None else rows - flat @ self._shift[:, None]
        return rows.view(*coefficients.shape[:-1], -1)

    def collect(self, values: Tensor) -> Tensor:
        flat = (values * self.weights if self._is_weighted else values).flatten(0, -2)
        sums = self._covariates.correlate(flat)
        sums = sums if self._shift is None else sums - flat.sum(1, True) * self._shift
        return sums.view(*values.shape[:-1], -1)

    def times(self, coefficients: Tensor) -> Tensor:
        if self.gram is not None and self.gram.numel() <= self._covariates.pass_cost:
            return coefficients @ self.gram
        return super().times(coefficients)

    def take(self, index: Tensor) -> Tensor:
        """Some columns: ``(...) -> (..., N)``."""
        columns = self._covariates.take(index)
        return columns if self._shift is None else columns - self._shift[index][..., None]

    def gram_rows(self, index: Tensor) -> Tensor:
        """Some rows of the Gram matrix: ``(...) -> (..., d)``."""
        if self.gram is None:
            return self.collect(self.take(index))
        return torch.embedding(self.gram, index)


class RowBasis(Columns):
    """A term's basis over the rows. If it is rotated, its columns are orthogonal.

    Attributes:
        rotation: ``(r, r)``: the site's value is this times the effects. None is the identity.
    """

    def __init__(self, basis: Basis, weights: Tensor, may_rotate: bool) -> None:
        self._basis, self.rotation = basis.orthogonalized(weights) if may_rotate else (basis, None)
        self._weights, self.is_orthogonal = weights, may_rotate or basis.matrix is None
        self.diagonal = self._basis.squared.collect(weights)
        if self.is_orthogonal:
            self.collinearity = torch.zeros_like(self.diagonal)

    def spread(self, coefficients: Tensor) -> Tensor:
        return self._basis.spread(coefficients)

    def collect(self, values: Tensor) -> Tensor:
        return self._basis.collect(values * self._weights)

    def times(self, coefficients: Tensor) -> Tensor:
        return coefficients * self.diagonal if self.is_orthogonal else super().times(coefficients)


class CovariateBasis(Columns):
    """A term's basis over the covariates, times the design.

    Attributes:
        is_one_to_one: Whether each covariate has an effect to itself.
        gram: ``(r, r)``, if the columns are few.
    """

    def __init__(self, basis: Basis, design: DesignColumns) -> None:
        self._basis, self._design = basis, design
        self.diagonal = basis.squared.collect(design.diagonal[:-1])
        self._norms = basis.squared.collect(torch.ones_like(design.diagonal[:-1]))
        index = basis.index if basis.matrix is None else None
        self.is_one_to_one = index is not None and len(index.unique()) == len(index)
        self.gram: Tensor | None = None
        if basis.size <= _FEW_COLUMNS:
            self.gram = self.times(torch.ones_like(self.diagonal).diag())

    def coefficients(self, effects: Tensor) -> Tensor:
        """``(..., r) -> (..., p + 1)``."""
        return pad(self._basis.spread(effects), (0, 1))

    def effects(self, coefficients: Tensor) -> Tensor:
        """The inverse of that, for a basis that is one to one."""
        return (self._basis.collect(coefficients[..., :-1]) / self._norms).nan_to_num(0.0)

    def spread(self, coefficients: Tensor) -> Tensor:
        return self._design.spread(self.coefficients(coefficients))

    def collect(self, values: Tensor) -> Tensor:
        return self._basis.collect(self._design.collect(values)[..., :-1])

    def times(self, coefficients: Tensor) -> Tensor:
        return self._basis.collect(self._design.times(self.coefficients(coefficients))[..., :-1])


class AbsorbedGram:
    """The Gram matrices of R regressions in which a term takes up what it can of every change.

    Args:
        overlap: ``(r, d)``, the products of the term's orthogonal basis with the design.
        slack: ``(R, r)``, the variance of each effect given all else, over that of the noise.
    """

    def __init__(self, design: DesignColumns, overlap: Tensor, slack: Tensor) -> None:
        self._design, self._overlap, self._slack = design, overlap, slack[:, None]
        self.diagonal = (design.diagonal - self._slack @ overlap.square()).clamp(min=0)
        self.collinearity = design.collinearity

    def times(self, coefficients: Tensor) -> Tensor:
        """``(R, s, d) -> (R, s, d)``."""
        return self._design.times(coefficients) - self.taken(coefficients) @ self._overlap

    def gram_rows(self, index: Tensor) -> Tensor:
        """``(R, s) -> (R, s, d)``."""
        absorbed = (self._overlap.mT[index] * self._slack) @ self._overlap
        return self._design.gram_rows(index) - absorbed

    def taken(self, change: Tensor) -> Tensor:
        """``(R, s, r)``, what the effects give up for a ``change`` of the coefficients."""
        return change @ self._overlap.mT * self._slack
