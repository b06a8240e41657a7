"""Several bases on the same rows, as one linear system that is cheap to factor.

The system is ``I + scale * overlap * scale'``, where ``overlap`` holds the cosines between all
the bases' columns. The largest basis is orthogonal, so it is eliminated at no cost. If the others
are groups nested in one of them, what remains falls into a small block for each of its levels.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from . import linalg
from .basis import Basis
from .shapes import BLOCK_ELEMENTS

# The most that one factorisation may take, for all outcomes: about 64 MB and a tenth of a second.
_MAX_ELEMENTS, _MAX_PRODUCTS = 2**23, 2**30


@dataclass(frozen=True)
class Coupling:
    """C blocks, padded to a columns of the largest basis and b of the others.

    Columns are counted across all bases, r in all, and column r is the padding.
    """

    members: tuple[int, ...]  # which bases
    lead: Tensor  # (C, a)
    rest: Tensor  # (C, b)
    cross: Tensor  # (C, a, b), cosines in float64
    within: Tensor  # (C, b, b)

    def factor(self, scale: Tensor) -> "Factor":
        """Factor the systems of ``scale`` ``(..., r)``."""
        lead, rest = self.take(scale.double())
        pivot = 1 + lead.square()
        weighted = self.cross * (lead.square() / pivot)[..., None]
        schur = (self.within - weighted.mT @ self.cross) * (rest[..., None] * rest[..., None, :])
        schur.diagonal(0, -2, -1).add_(1)
        root = torch.linalg.cholesky_ex(schur).L
        log_det = pivot.log().sum((-2, -1)) + 2 * root.diagonal(0, -2, -1).log().sum((-2, -1))
        multipliers = self.cross * (lead / pivot)[..., None] * rest[..., None, :]
        return Factor(self, pivot, multipliers, linalg.inverse_of_factor(root), log_det)

    def take(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """``(..., r)`` as ``(..., C, a)`` and ``(..., C, b)``."""
        padded = torch.nn.functional.pad(values, (0, 1))
        return padded[..., self.lead], padded[..., self.rest]

    def put(self, values: Tensor, lead: Tensor, rest: Tensor) -> Tensor:
        """``values`` ``(..., r)``, with new entries for these bases."""
        padded = torch.nn.functional.pad(values, (0, 1))
        padded[..., self.lead], padded[..., self.rest] = lead.to(values), rest.to(values)
        return padded[..., :-1]


class Factor(NamedTuple):
    coupling: Coupling
    pivot: Tensor  # (..., C, a)
    multipliers: Tensor  # (..., C, a, b)
    inverse: Tensor  # (..., C, b, b), of the Schur complement
    log_det: Tensor  # (...)

    def solve(self, right: Tensor, otherwise: Tensor) -> Tensor:
        """The solution for ``right`` ``(..., r)``, and ``otherwise`` for the other bases."""
        lead, rest = self.coupling.take(right.double())
        rest = self.inverse @ (rest[..., None] - self.multipliers.mT @ lead[..., None])
        lead = lead / self.pivot - (self.multipliers @ rest)[..., 0]
        return self.coupling.put(otherwise, lead, rest[..., 0])

    def inverse_diagonal(self, otherwise: Tensor) -> Tensor:
        """The diagonal ``(..., r)`` of the inverse, likewise."""
        lead = 1 / self.pivot + ((self.multipliers @ self.inverse) * self.multipliers).sum(-1)
        return self.coupling.put(otherwise, lead, self.inverse.diagonal(0, -2, -1))


def couple(bases: Sequence[Basis], weights: Tensor, num_systems: int) -> list[Coupling]:
    """Join the bases, which are orthogonal under ``weights`` ``(n,)``, as far as is affordable.

    Where it is not, the smallest are split off. A basis that is left alone is in no coupling.
    """
    waiting, couplings = sorted(range(len(bases)), key=lambda t: -bases[t].size), []
    while len(waiting) > 1:
        for count in range(len(waiting), 0, -1):
            if count > 1 and (slots := _slots(bases, waiting[:count], num_systems, weights)):
                cosines = _cosines(bases, weights, *slots)
                couplings.append(Coupling(tuple(waiting[:count]), *slots, *cosines))
                break
        waiting = waiting[count:]
    return couplings


def _slots(
    bases: Sequence[Basis], members: list[int], num_systems: int, like: Tensor
) -> tuple[Tensor, Tensor] | None:
    """The fields ``lead`` and ``rest`` of a coupling, or None if it would cost too much."""
    sizes = [basis.size for basis in bases]
    columns = torch.arange(sum(sizes), device=like.device).split(sizes)
    blocks = _nesting([bases[t] for t in members]) or [columns[t] * 0 for t in members]
    count = 1 + max(int(block.max()) for block in blocks)
    lead, rest = blocks[0], torch.cat(blocks[1:])
    a, b = (int(part.bincount().max()) for part in (lead, rest))
    elements = num_systems * count * (a + b) * b
    if elements > _MAX_ELEMENTS or elements * b > _MAX_PRODUCTS:
        return None

    def table(block: Tensor, column: Tensor, width: int) -> Tensor:
        block, order = block.sort(stable=True)
        place = torch.arange(len(block), device=block.device) - torch.searchsorted(block, block)
        return block.new_full((count, width), sum(sizes)).index_put_((block, place), column[order])

    others = torch.cat([columns[t] for t in members[1:]])
    return table(lead, columns[members[0]], a), table(rest, others, b)


def _nesting(bases: Sequence[Basis]) -> list[Tensor] | None:
    """For each basis the level of the last in which each of its levels lies, if there is one."""
    outer, blocks = bases[-1].index, []
    for basis in bases:
        if basis.matrix is not None or basis.index is None or outer is None:
            return None
        blocks.append(outer.new_zeros(basis.size).scatter_(0, basis.index, outer))
        if not blocks[-1][basis.index].equal(outer):
            return None
    return blocks


def _cosines(
    bases: Sequence[Basis], weights: Tensor, lead: Tensor, rest: Tensor
) -> tuple[Tensor, Tensor]:
    """Blocks share no rows, so one product finds a column of every block."""
    weights = weights.double()
    bases, sizes = [basis.like(weights) for basis in bases], [basis.size for basis in bases]
    gram = torch.cat([basis.squared.collect(weights) for basis in bases])
    unit = torch.nn.functional.pad(gram.rsqrt().where(gram > 0, 0), (0, 1))
    products = []
    for columns in rest.mT.split(max(1, BLOCK_ELEMENTS // len(weights))):
        picks = unit.new_zeros(len(columns), len(unit)).scatter_(1, columns, unit[columns])
        parts = zip(bases, picks[:, :-1].split(sizes, 1), strict=True)
        rows = weights * sum(basis.spread(part) for basis, part in parts)
        products.append(torch.cat([*(basis.collect(rows) for basis in bases), rows[:, :1]], 1))
    cosines = (torch.cat(products) * unit).mT
    return cosines[lead], cosines[rest]
