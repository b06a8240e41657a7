"""The covariate matrix, dense or sparse, as the products that the steps need of it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...ops import sparse
from ...ops.shapes import BLOCK_ELEMENTS, CACHE_ELEMENTS
from .shards import Shards


@dataclass(frozen=True)
class Covariates:
    """What all members of a batch share. Sums are over this process's rows only.

    With a free intercept, dense columns are centred, which keeps large means from eating the
    precision of float32, and the optimiser's intercept is the latent mean at ``center``.

    Attributes:
        pass_cost: The work of a product with all columns and back, in entries of a Gram matrix.
    """

    columns: Tensor  # (p, n)
    center: Tensor  # (p,)
    has_intercept: bool
    shards: Shards
    num_rows: int  # of all processes
    pass_cost: float

    @staticmethod
    def of(X: Tensor, has_intercept: bool, shards: Shards) -> "Covariates":
        (n, p), like = X.shape, sparse.scalar_like(X)
        center, num_rows = like.new_zeros(p), sum(shards.gather(n))
        if sparse.is_sparse(X):
            rows = X.to_sparse_coo().coalesce()
            cost = 8.0 * sum(shards.gather(sparse.num_stored(rows)))  # as measured on a CPU
            cost = max(cost, min(2 * num_rows * p, CACHE_ELEMENTS))  # a small product gains nothing
            return SparseCovariates(
                *(sparse.compressed(rows.t()), center, has_intercept, shards, num_rows, cost),
                sparse.compressed(rows),
            )
        if has_intercept:
            mean = shards.sum(X.sum(0)) / num_rows
            square = shards.sum(torch.linalg.vector_norm(X, dim=0).square()) / num_rows
            # Columns that are already about centred are not worth a copy of X.
            if (2 * mean.square() > square).any():
                X, center = X - mean, mean
        # One large product is faster than many small ones, unless each needs a reduction.
        cost = 2 * n * p if shards.size == 1 else math.inf
        columns = X.mT.contiguous() if p > 4 * n else X.mT
        return Covariates(columns, center, has_intercept, shards, num_rows, cost)

    def combine(self, coefficients: Tensor) -> Tensor:
        """``(r, p) -> (r, n)``."""
        return coefficients @ self.columns

    def correlate(self, values: Tensor) -> Tensor:
        """``(r, n) -> (r, p)``."""
        return values @ self.columns.mT

    def squares(self, weights: Tensor) -> Tensor:
        """Weighted sums of squares: ``(r, n) -> (r, p)``."""
        blocks = self.columns.split(max(1, BLOCK_ELEMENTS // weights.shape[-1]))
        return torch.cat([weights @ block.square().mT for block in blocks], -1)

    def products(self, weights: Tensor) -> Tensor:
        """``X'WX`` ``(K, p, p)`` for weights ``(K, n)``, from the rows that have any."""
        p = len(self.center)
        products = weights.new_zeros(len(weights), p, p)
        for member, row_weights in zip(products, weights, strict=True):
            for rows in row_weights.nonzero()[:, 0].split(max(1, BLOCK_ELEMENTS // max(p, 1))):
                block = self._take_rows(rows)
                member.addmm_(block.mT * row_weights[rows], block)
        return products

    def take(self, index: Tensor) -> Tensor:
        """The columns ``(..., s)``, dense: ``(..., s, n)``."""
        return self.columns[index]

    def _take_rows(self, rows: Tensor) -> Tensor:
        return self.columns.mT[rows]


@dataclass(frozen=True)
class SparseCovariates(Covariates):
    """``columns`` and ``rows`` are the same matrix, each in CSR layout. It is never centred."""

    rows: Tensor  # (n, p)

    def combine(self, coefficients: Tensor) -> Tensor:
        return (self.rows @ coefficients.mT.contiguous()).mT.contiguous()

    def correlate(self, values: Tensor) -> Tensor:
        return (self.columns @ values.mT.contiguous()).mT.contiguous()

    def squares(self, weights: Tensor) -> Tensor:
        return (self.columns * self.columns @ weights.mT.contiguous()).mT.contiguous()

    def take(self, index: Tensor) -> Tensor:
        return sparse.take_rows(self.columns, index.flatten()).unflatten(0, index.shape)

    def _take_rows(self, rows: Tensor) -> Tensor:
        return sparse.take_rows(self.rows, rows)
