"""The state of C chains, and the prior that they are run under.

Shapes are those of ``problem``, with chains as the batch. The coefficients are the sum of a sparse
part, whose entries are exactly 0 or Laplace, and a dense part.
"""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ...ops.gaussian import posterior_draws as draws
from ..problem import Effects, SlabGroups, SlabPrior


class Prior(NamedTuple):
    """Either the program's prior, or the learned one, which has ``residual_root``."""

    penalized: Tensor  # (q, p) mask: entries with a spike and a slab
    flat: Tensor  # (q, p) mask: entries with a flat prior. One in neither mask stays at 0.
    slab_rate: Tensor  # (q or 1, p or 1), to be multiplied by a chain's sharpness
    dense_scale: Tensor  # (q or 1, p): 0 where there is no dense part
    overlap: Tensor  # (q or 1, p or 1): the chance that the sparse part of a slab entry is 0
    groups: SlabGroups
    edges: SlabPrior | None
    diagonal_rate: Tensor | None  # (1, q)
    residual_root: Tensor | None  # (q, q): a square root of the covariance that sets the units


class Dense(NamedTuple):
    """The dense part, ``loadings @ factors``. Without loadings, it is the factors themselves."""

    factors: Tensor  # (C, r, p)
    variance: Tensor  # (C, r or 1, p): of the factors, over the square of ``dense_scale``
    loadings: Tensor | None  # (C, q, r)
    size: Tensor | None  # (C, 1, 1): the prior variance of the loadings

    @property
    def coefficients(self) -> Tensor:
        """``(C, q, p)``."""
        if self.loadings is None:
            return self.factors
        return self.loadings.to(self.factors.dtype) @ self.factors


class Chains(NamedTuple):
    sparse: Tensor  # (C, q, p)
    dense: Dense
    intercept: Tensor  # (C, q, 1): the latent mean at the covariates' weighted means
    offset: Tensor  # (1, q, n or 1)
    sharpness: Tensor  # (C, q, 1): the learned factor in the slab's rate
    theta: Tensor  # (C, G)
    precision: Tensor  # (C, q, q)
    eta: Tensor | None  # (C, G)
    gaps: Tensor | None  # (C, J, R)
    effects: Effects | None  # its ``fitted`` is not kept up to date
    latent: Tensor  # (C, q, N): the latent outcomes of each copy of a row

    @property
    def coefficients(self) -> Tensor:
        """``(C, q, p)``."""
        return self.sparse + self.dense.coefficients


def draw_slab_weights(
    groups: SlabGroups, weights: Tensor, in_slab: Tensor, counted: Tensor, generator: Generator
) -> Tensor:
    """New weights ``(C, G)``, given which of the ``counted`` entries ``(C, a, b)`` are in slabs."""
    if groups.successes is None or groups.failures is None:
        return weights
    tallies = torch.stack([in_slab & counted, ~in_slab & counted]).to(weights.dtype)
    tallies = tallies.sum_to_size(2, len(weights), *groups.index.shape).flatten(2)
    start = torch.stack([groups.successes, groups.failures])[:, None] + 1
    total = start.expand(2, *weights.shape).index_add(2, groups.index.flatten(), tallies)
    return draws.beta(total[0], total[1], generator)
