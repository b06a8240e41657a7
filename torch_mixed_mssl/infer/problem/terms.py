"""Gaussian effects: the T terms of a problem, and what a state holds of them.

The terms' components lie side by side, r in all. A dense basis is rotated to have orthogonal
columns, which leaves the prior of its effects as it is.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...ops.basis import Basis


@dataclass(frozen=True)
class Term:
    """One ``basis @ U``, and the priors of its covariance across outcomes."""

    basis: Basis
    rotation: Tensor | None  # (r, r): the site's value is this times the effects
    gram: Tensor  # (r,): the basis' weighted sums of squares
    variance_rate: Tensor | None  # (q,), of the exponential prior; None holds the variances
    concentration: Tensor | None  # (), of the LKJ prior; None holds the correlation

    @classmethod
    def of(
        cls,
        basis: Basis,
        weights: Tensor,
        variance_rate: Tensor | None,
        concentration: Tensor | None,
    ) -> "Term":
        basis, rotation = basis.orthogonalized(weights)
        return cls(basis, rotation, basis.squared.collect(weights), variance_rate, concentration)


@dataclass(frozen=True)
class Terms:
    """All terms, as one basis."""

    parts: tuple[Term, ...]
    weights: Tensor  # (n,), under which each basis is orthogonal

    def split(self, effects: Tensor) -> tuple[Tensor, ...]:
        """``(..., r)``, term by term."""
        return effects.split([term.basis.size for term in self.parts], -1)

    def spread(self, effects: Tensor) -> Tensor:
        """``(..., r) -> (..., n)``."""
        first, *others = (
            term.basis.spread(part)
            for term, part in zip(self.parts, self.split(effects), strict=True)
        )
        return sum(others, first)

    def collect(self, values: Tensor) -> Tensor:
        """``(..., n) -> (..., r)``."""
        return torch.cat([term.basis.collect(values) for term in self.parts], -1)


class Effects(NamedTuple):
    """The effects' posterior mean, their covariances, and where the last E step left the rows."""

    values: Tensor  # (K, q, r)
    fitted: Tensor  # (K, q, n): the values, spread over the rows
    variance: Tensor  # (K, T, q), in float64
    correlation: Tensor  # (K, T, q, q), in float64
    score: Tensor | None = None  # (K, q, n): of each row's likelihood, at the latent mean
    doubt: Tensor | None = None  # (K, q, n): the variance of a row's effect, given the other rows
