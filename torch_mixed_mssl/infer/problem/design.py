"""The covariates under row weights: their means, and their sums of squares and products."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...ops.penalized.regression import Gram, StoredGram, submatrix
from ...ops.shapes import BLOCK_ELEMENTS
from .batch import select
from .covariates import Covariates


class Design(NamedTuple):
    """The covariates under each member's row weights."""

    covariates: Covariates
    weights: Tensor  # (K, 1, n)
    total: Tensor  # (K, 1, 1): the sum of the weights
    mean: Tensor  # (K, 1, p); 0 without an intercept
    spread: Tensor  # (K, 1, p): sums of squares about the mean, and 1 in a constant column
    varies: Tensor  # (K, 1, p): 0 in a constant column, else 1
    gram: Tensor | None  # (K, p, p), kept when that is cheaper than forming parts on demand

    @classmethod
    def of(cls, covariates: Covariates, weights: Tensor, base: "Design | None" = None) -> "Design":
        """Weigh the covariates by ``weights``, ``(K, n)``; see :meth:`reweighted` for ``base``."""
        shards, (batch, _), p = covariates.shards, weights.shape, len(covariates.center)
        total = shards.sum(weights.sum(-1))[:, None, None]
        mean = shards.sum(covariates.correlate(weights))[:, None] / total * covariates.has_intercept
        square = shards.sum(covariates.squares(weights))[:, None]
        spread = square - total * mean.square()
        varies = spread > 200 * torch.finfo(weights.dtype).eps * square
        gram = None
        if keeps_gram(batch, covariates.num_rows, p, covariates.pass_cost):
            if base is None or base.gram is None:
                gram = shards.sum(covariates.products(weights))
            else:
                gram = shards.sum(covariates.products(weights - base.weights[0]))
                gram += base.gram.baddbmm(base.mean.mT * base.total, base.mean)
            gram = gram.baddbmm_(mean.mT * total, mean, alpha=-1)
        spread = torch.where(varies, spread, 1)
        return cls(covariates, weights[:, None], total, mean, spread, varies.to(mean), gram)

    def reweighted(self, weights: Tensor) -> "Design":
        """A batch of one under ``(K, n)`` weights. ``X'X`` is only corrected for changed rows."""
        return Design.of(self.covariates, weights, self)

    def sum(self, values: Tensor) -> Tensor:
        """Weighted sums over rows: ``(K, q, n) -> (K, q, 1)``."""
        return self.covariates.shards.sum(values @ self.weights.mT.to(values.dtype))

    def predict(self, coefficients: Tensor) -> Tensor:
        """``(K, q, p) -> (K, q, n)``."""
        linear = self.covariates.combine(coefficients.flatten(0, 1))
        return linear.unflatten(0, coefficients.shape[:2])

    def correlate(self, values: Tensor, total: Tensor) -> Tensor:
        """Weighted products of ``values`` ``(K, q, n)`` with the centred columns: ``(K, q, p)``.

        ``total`` is ``self.sum(values)``.
        """
        products = self.covariates.correlate((values * self.weights).flatten(0, 1))
        products = self.covariates.shards.sum(products).unflatten(0, values.shape[:2])
        return products.addcmul_(total, self.mean, value=-1).mul_(self.varies)

    def gram_of(self, index: Tensor | None) -> Gram:
        """The centred Gram matrices of the columns ``(K, s)``, or of all, in the cheapest form."""
        size = self.mean.shape[-1] if index is None else index.shape[-1]
        if self.gram is not None:
            return StoredGram(self.gram if index is None else submatrix(self.gram, index))
        if (
            index is None
            or size * max(size, self.covariates.num_rows) > self.covariates.pass_cost / 8
        ):
            return _ImplicitGram(self, index)
        return StoredGram(self.products_of(index))

    def blocks_of(self, index: Tensor) -> Tensor:
        """From ``gram``, those ``(K, q, s, s)`` of each outcome's columns ``(K, q, s)``."""
        assert self.gram is not None
        entries = index[..., None] * self.gram.shape[-1] + index[:, :, None]
        flat = self.gram.flatten(1).expand(len(index), -1)
        return flat.gather(1, entries.flatten(1)).view_as(entries)

    def products_of(self, index: Tensor) -> Tensor:
        """The centred Gram matrices ``(K, s, s)`` of the columns ``(K, s)``, formed anew."""
        columns = self.covariates.take(index).sub_(self.mean.mT.take_along_dim(index[..., None], 1))
        return self.covariates.shards.sum((columns * self.weights) @ columns.mT)


class _ImplicitGram(NamedTuple):
    """Multiplies by way of the rows, so that it needs no more memory than the covariates."""

    design: Design
    columns: Tensor | None  # (K, s)

    def times(self, move: Tensor) -> Tensor:
        design, index = self.design, None
        if self.columns is not None:
            index = self.columns[:, None].expand_as(move)
            move = move.new_zeros(*move.shape[:2], design.mean.shape[-1]).scatter_(2, index, move)
        linear = design.predict(move)
        products = design.correlate(linear, design.sum(linear))
        return products if index is None else products.gather(2, index)

    def among(self, index: Tensor) -> Tensor:
        index = index if self.columns is None else self.columns.gather(1, index)
        size = max(1, BLOCK_ELEMENTS // (index.shape[1] * self.design.covariates.num_rows))
        members = torch.arange(len(index), device=index.device).split(size)
        return torch.cat([select(self.design, k).products_of(index[k]) for k in members])


def keeps_gram(batch: int, n: int, p: int, pass_cost: float) -> bool:
    """Whether to form all of ``X'WX`` once: if it is small, or quicker and not far above ``X``."""
    return p <= 256 or (
        p * p <= min(pass_cost, 4 * n * p) and batch * p * p <= max(8 * BLOCK_ELEMENTS, n * p)
    )
