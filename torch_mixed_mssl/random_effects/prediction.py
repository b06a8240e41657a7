"""The effects at new rows: their values in each draw, and what is unknown of them."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..infer import KnownEffects, NewEffects
from ..tables import Table
from .fitted import FittedTerm, FittedTerms
from .layouts import Levels


class _Term(NamedTuple):
    values: Tensor  # (S, r, q), for S draws
    prior: Tensor  # (S, q, q)
    errors: tuple[Tensor, Tensor] | None  # the covariance and exposed share of a KnownEffects

    @classmethod
    def at_mean(cls, term: FittedTerm, device: torch.device) -> "_Term":
        arrays = term.mean, term.covariance, term.exposed, term.prior
        mean, covariance, exposed, prior = (
            torch.tensor(x, dtype=torch.float64, device=device) for x in arrays
        )
        deviation = prior.diagonal().sqrt()
        return cls(mean[None], prior[None], (covariance * deviation.outer(deviation), exposed))

    @classmethod
    def drawn(cls, name: str, draws: Mapping[str, Tensor], scale: Tensor) -> "_Term":
        deviation = draws[f"variance_{name}"].sqrt() * scale
        correlation = draws.get(f"correlation_{name}", torch.ones_like(scale).diag())
        prior = correlation * deviation[..., None] * deviation[:, None]
        return cls(draws[f"effects_{name}"] * scale, prior, None)


class EffectPredictor:
    """The fitted terms in the user's units, as float64 tensors on the device of ``scale``.

    Args:
        draws: A posterior's joint draws by site, for outcomes over ``scale`` ``(q,)``.
    """

    def __init__(
        self, terms: FittedTerms, draws: Mapping[str, Tensor] | None, scale: Tensor
    ) -> None:
        self._layouts = terms.schema.layouts
        self._terms = [
            _Term.at_mean(term, scale.device)
            if draws is None
            else _Term.drawn(x.name, draws, scale)
            for x, term in terms.parts
        ]
        # The entries that a row may take: its covariance, and its part of each dense basis.
        dense = (len(term.mean) for layout, term in terms.parts if not isinstance(layout, Levels))
        self.row_cost = len(scale) ** 2 + sum(dense)

    def at(
        self, table: Table, num_draws: int, draws: Tensor | slice
    ) -> tuple[Tensor, list[KnownEffects], list[NewEffects]]:
        """The sum ``(S, n, q)`` and its errors in some of the ``draws``, for a matched ``X``."""
        like = self._terms[0].values
        loadings = [layout.loadings(table).like(like) for layout in self._layouts]
        is_known = torch.stack([rows.is_known for rows in loadings]).all(0)
        total, known, new = like.new_zeros(()), [], []
        for term, rows in zip(self._terms, loadings, strict=True):
            total = total + rows.basis @ (term.values if term.errors else term.values[draws])
            if term.errors is not None:
                known.append(KnownEffects(rows.basis, *term.errors, is_known))
            if rows.novel.any():
                prior = term.prior.expand(num_draws, -1, -1)[draws]
                new.append(NewEffects(rows.unit, rows.novel.expand(len(prior), -1), prior))
        return total, known, new
