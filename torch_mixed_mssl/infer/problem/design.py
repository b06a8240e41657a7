"""The covariates, and their weighted sums of squares and products."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...ops.regression import submatrix
from .shards import Shards

_BLOCK_ELEMENTS = 2**23
_GRAM_BYTES = 2**28


@dataclass(frozen=True)
class Covariates:
    """What all members of a batch share.

    With a free intercept the columns are centred, which keeps large means from eating the
    precision of float32, and the optimiser's intercept is the latent mean at ``center``.
    """

    columns: Tensor  # (p, n)
    center: Tensor  # (p,)
    has_intercept: bool
    shards: Shards

    @classmethod
    def of(cls, X: Tensor, has_intercept: bool, shards: Shards) -> "Covariates":
        center = X.new_zeros(X.shape[1])
        if has_intercept:
            num_rows = shards.sum(X.new_full((1,), len(X)))
            mean = shards.sum(X.sum(0)) / num_rows
            square = shards.sum(torch.linalg.vector_norm(X, dim=0).square()) / num_rows
            # Columns that are already about centred are not worth a copy of X.
            if (2 * mean.square() > square).any():
                X, center = X - mean, mean
        wide = X.shape[1] > 4 * len(X)
        return cls(X.mT.contiguous() if wide else X.mT, center, has_intercept, shards)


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
    def of(cls, covariates: Covariates, weights: Tensor) -> "Design":
        """Weigh the covariates by ``weights``, ``(K, n)``."""
        columns, shards = covariates.columns, covariates.shards
        (p, n), batch = columns.shape, len(weights)
        weights = weights[:, None]
        total = shards.sum(weights.sum(-1, keepdim=True))
        mean = shards.sum(weights @ columns.mT) / total * covariates.has_intercept
        blocks = columns.split(max(1, _BLOCK_ELEMENTS // n))
        square = shards.sum(torch.cat([weights @ block.square().mT for block in blocks], -1))
        spread = square - total * mean.square()
        varies = spread > 200 * torch.finfo(columns.dtype).eps * square
        gram = None
        if keeps_gram(batch, sum(shards.gather(n)), p, columns.element_size()):
            gram = columns.new_zeros(batch, p, p)
            step = max(1, _BLOCK_ELEMENTS // p)
            for member, row_weights in zip(gram, weights, strict=True):
                for block, part in zip(
                    columns.split(step, 1), row_weights.split(step, 1), strict=True
                ):
                    member.addmm_(block * part, block.mT)
            gram = shards.sum(gram).baddbmm_(mean.mT * total, mean, alpha=-1)
        spread = torch.where(varies, spread, 1)
        return cls(covariates, weights, total, mean, spread, varies.to(columns.dtype), gram)

    def sum(self, values: Tensor) -> Tensor:
        """Weighted sums over rows: ``(K, q, n) -> (K, q, 1)``."""
        return self.covariates.shards.sum((values * self.weights).sum(-1, keepdim=True))

    def predict(self, coefficients: Tensor) -> Tensor:
        """``(K, q, p) -> (K, q, n)``."""
        return (coefficients.flatten(0, 1) @ self.covariates.columns).unflatten(
            0, coefficients.shape[:2]
        )

    def correlate(self, values: Tensor, total: Tensor) -> Tensor:
        """Weighted products of ``values`` ``(K, q, n)`` with the centred columns: ``(K, q, p)``.

        ``total`` is ``self.sum(values)``.
        """
        products = (values * self.weights).flatten(0, 1) @ self.covariates.columns.mT
        products = self.covariates.shards.sum(products).unflatten(0, values.shape[:2])
        return products.addcmul_(total, self.mean, value=-1).mul_(self.varies)

    def gram_of(self, index: Tensor | None) -> Tensor:
        """The centred Gram matrices ``(K, s, s)`` of the columns ``(K, s)``, or of all."""
        if self.gram is not None:
            return self.gram if index is None else submatrix(self.gram, index)
        columns, mean = self.covariates.columns, self.mean.mT
        if index is not None:
            columns, mean = columns[index], mean.take_along_dim(index[..., None], 1)
        columns = columns - mean
        return self.covariates.shards.sum((columns * self.weights) @ columns.mT)


def keeps_gram(batch: int, n: int, p: int, element_size: int) -> bool:
    """Whether to form all of ``X'WX`` once."""
    affordable = batch * p * p * element_size <= max(_GRAM_BYTES, n * p * element_size)
    return affordable and p <= max(min(4, 16 / batch) * n, 256)
