"""The effects at new rows: their mean, and how uncertain they are."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..distributions import Basis
from ..tables import Table
from .fitted import FittedTerm, FittedTerms
from .layouts import Levels, Loadings


class _Term(NamedTuple):
    mean: Tensor  # (r, q)
    covariance: Tensor  # (r, q, q)
    exposed: Tensor  # (r, q, 1), a factor on standard deviations
    prior: Tensor  # (q, q)

    @classmethod
    def of(cls, term: FittedTerm, device: torch.device) -> "_Term":
        arrays = term.mean, term.covariance, term.exposed[..., None] ** 0.5, term.prior
        mean, covariance, exposed, prior = (
            torch.tensor(x, dtype=torch.float64, device=device) for x in arrays
        )
        deviation = prior.diagonal().sqrt()
        return cls(mean, covariance * deviation.outer(deviation), exposed, prior)


class EffectPredictor:
    """The fitted terms as float64 tensors on one device."""

    def __init__(self, terms: FittedTerms, device: torch.device) -> None:
        self.schema = terms.schema
        self._terms = [_Term.of(term, device) for term in terms.posteriors]
        # The entries that a row may take: its covariance, and its part of each dense basis.
        dense = (len(term.mean) for layout, term in terms.parts if not isinstance(layout, Levels))
        self.row_cost = terms.posteriors[0].prior.size + sum(dense)

    def at(self, table: Table) -> "RowEffects":
        """At the rows of an ``X`` that the schema has matched."""
        like = self._terms[0].mean
        loadings = [layout.loadings(table).like(like) for layout in self.schema.layouts]
        # Terms' errors offset each other only in a row that they all know.
        is_known = torch.stack([part.is_known for part in loadings]).all(0)
        return RowEffects(list(zip(self._terms, loadings, strict=True)), is_known)


@dataclass(frozen=True)
class RowEffects:
    """The sum of all terms in n rows."""

    parts: list[tuple[_Term, Loadings]]
    is_known: Tensor  # (n,)

    def mean(self) -> Tensor:
        """``(n, q)``."""
        return torch.stack([rows.basis @ term.mean for term, rows in self.parts]).sum(0)

    def variance(self) -> Tensor:
        """``(n, q)``."""
        return self._spread(diagonal=True)

    def covariance(self) -> Tensor:
        """``(n, q, q)``."""
        return self._spread(diagonal=False).unflatten(1, self.parts[0][0].prior.shape)

    def sample(self, num_draws: int, generator: torch.Generator) -> Tensor:
        """``(num_draws, n, q)``, about the mean. Rows that share a level share its draw."""
        total = self.is_known.new_zeros((), dtype=torch.float64)
        for term, rows in self.parts:
            basis, used = _in_use(rows.basis)
            draws, exposed = (
                _draw(term.covariance[used], num_draws, generator),
                term.exposed[used, :, 0],
            )
            known = (basis @ (draws * exposed)).where(self.is_known[:, None], basis @ draws)
            prior = term.prior.expand(int(rows.unit.max()) + 1, -1, -1)
            total = (
                total
                + known
                + rows.novel[:, None] * _draw(prior, num_draws, generator)[:, rows.unit]
            )
        return total

    def _spread(self, diagonal: bool) -> Tensor:
        def entries(covariance: Tensor) -> Tensor:
            return covariance.diagonal(0, -2, -1) if diagonal else covariance.flatten(-2)

        total = self.is_known.new_zeros((), dtype=torch.float64)
        for term, rows in self.parts:
            basis, used = _in_use(rows.basis)
            covariance, exposed = term.covariance[used], term.exposed[used]
            known = basis.squared @ entries(covariance * exposed * exposed.mT)
            if not self.is_known.all():
                known = known.where(self.is_known[:, None], basis.squared @ entries(covariance))
            total = total + known + rows.novel.square()[:, None] * entries(term.prior)
        return total


def _in_use(basis: Basis) -> tuple[Basis, Tensor | slice]:
    """Of groups, only the levels that these rows have, and which those are."""
    if basis.matrix is not None or basis.index is None:
        return basis, slice(None)
    used, index = basis.index.unique(return_inverse=True)
    return Basis.groups(index, len(used), basis.multiplier), used


def _draw(covariance: Tensor, num_draws: int, generator: torch.Generator) -> Tensor:
    """``(r, q, q) -> (num_draws, r, q)``."""
    scale = covariance.diagonal(0, 1, 2).sqrt()[..., None]
    values, vectors = torch.linalg.eigh(covariance / (scale * scale.mT))
    noise = covariance.new_empty(*covariance.shape[:2], num_draws).normal_(generator=generator)
    return ((scale * vectors * values.clamp(min=0).sqrt()[:, None]) @ noise).permute(2, 0, 1)
