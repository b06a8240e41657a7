"""The joint distribution of each new row's latent values."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...links import Link, columns
from ...ops.gaussian import box, student
from ...ops.numerics import running_sum
from ...ops.shapes import BLOCK_ELEMENTS
from .community import KnownCommunity
from .effects import KnownEffects, NewEffects

# Of the quasi-Monte Carlo rule. Draws share them out, so that their errors cancel as in one rule.
_NUM_POINTS = 1024


@dataclass(frozen=True)
class LatentMixture:
    """An even mixture of normals (or of t's), one for each of S draws. A mode is one draw.

    Attributes:
        links: For the n rows. Gaps that vary by draw are ``(S, 1, num_gaps)``.
        loc: ``(S, n, q)``, in float64 like the rest.
        covariance: ``(S, q, q)``, of the residuals.
        scatter: ``(n, q, m)``. Times its transpose, it adds to each row's covariance.
    """

    links: Sequence[Link]
    loc: Tensor
    covariance: Tensor
    df: float | None = None
    known: Sequence[KnownEffects | KnownCommunity] = ()
    new: Sequence[NewEffects] = ()
    scatter: Tensor | None = None

    def __len__(self) -> int:
        return len(self.loc)

    def variances(self) -> Tensor:
        """``(S, n, q)``, with what is unknown of the effects. Under a t, the squared scales."""
        total = self.covariance.diagonal(0, 1, 2)[:, None].expand_as(self.loc)
        total = sum((part.spread(diagonal=True) for part in self._effects), total)
        return total if self.scatter is None else total + self.scatter.square().sum(2)

    def covariances(self) -> Tensor:
        """Likewise ``(S, n, q, q)``, or ``(S, 1, q, q)`` if all rows have the same."""
        total = self.covariance.flatten(1)[:, None]
        total = sum((part.spread(diagonal=False) for part in self._effects), total)
        total = total.unflatten(2, self.covariance.shape[1:])
        return total if self.scatter is None else total + self.scatter @ self.scatter.mT

    def take(self, draws: Tensor | slice) -> "LatentMixture":
        """Some of the draws."""
        return replace(
            self,
            links=self._links_with(lambda gaps: gaps[draws]),
            loc=self.loc[draws],
            covariance=self.covariance[draws],
            new=[part.take(draws) for part in self.new],
        )

    def pooled(self) -> "LatentMixture":
        """One normal a row, with the mixture's mean and covariance, at the mean of any gaps."""
        if len(self) == 1:
            return self
        loc = self.loc.mean(0, True)
        return replace(
            self,
            links=self._links_with(lambda gaps: gaps.mean((0, 1))),
            loc=loc,
            covariance=self.covariance.mean(0, True),
            new=[part.pooled() for part in self.new],
            scatter=(self.loc - loc).movedim(0, 2) / (len(self) - 1) ** 0.5,
        )

    def log_likelihoods(self, Y: Tensor) -> Tensor:
        """``(S, n)``: under each draw, of the entries of ``Y`` ``(n, q)`` that are not NaN."""
        parts = []
        for _, block, points, skip in self._blocks():
            lower, upper = columns.intervals(block.links, Y)
            latent = box.log_likelihood(
                lower, upper, block.loc, block.covariances(), points, self.df, fast=True, skip=skip
            )
            parts.append(latent + columns.log_jacobians(block.links, Y, lower == upper).sum(-1))
        return torch.cat(parts)

    def conditionals(self, given: Tensor) -> Iterator[box.MissingPart]:
        """Under each draw, the latent values where ``given`` is NaN; rows count through S * n."""
        for start, block, points, skip in self._blocks():
            bounds = columns.intervals(block.links, given)
            moments = block.loc, block.covariances()
            for part in box.condition(*bounds, *moments, points, self.df, skip):
                yield part._replace(rows=part.rows + start * len(given))

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Outcomes ``(count, n, q)``. All rows of one sample share a draw, and their effects."""
        chosen, loc = self, self.loc
        if len(self) > 1:
            order = loc.new_empty(len(self)).uniform_(generator=generator).argsort()
            chosen = self.take(order[torch.arange(count, device=loc.device) % len(self)])
        noise = loc.new_empty(count, *loc.shape[1:]).normal_(generator=generator)
        if self.df is not None:
            levels = torch.empty_like(noise[..., :1]).uniform_(
                1e-12, 1 - 1e-12, generator=generator
            )
            noise = noise * student.weight_quantiles(levels, self.df).rsqrt()
        latent = chosen.loc + noise @ torch.linalg.cholesky(chosen.covariance).mT
        latent = sum((part.sample(count, generator) for part in chosen._effects), latent)
        return columns.observe(chosen.links, latent)

    def sample_given(
        self, given: Tensor, weights: Tensor, count: int, generator: torch.Generator | None
    ) -> Tensor:
        """Likewise, but each row by itself, given its entries and its draws' ``weights``."""
        draws, n = _choose(weights.mT, count, generator), len(given)
        latent = given.new_zeros(count, *given.shape)
        for part in self.conditionals(given):
            draw, row = part.rows // n, part.rows % n
            member, sample = (draws[row] == draw[:, None]).nonzero().unbind(1)
            # All members' weights in one running sum, in which member i starts at i.
            levels = member + latent.new_empty(len(member)).uniform_(generator=generator)
            size = part.weights.shape[1]
            point = torch.searchsorted(running_sum(part.weights.flatten()), levels) - member * size
            point = point.clamp(0, size - 1)
            noise = latent.new_empty(len(member), part.loc.shape[1], 1).normal_(generator=generator)
            noise = (part.root[member] @ noise)[..., 0] * part.stretch[point, None]
            place = sample[:, None], row[member, None], part.columns[member]
            latent[place] = part.loc[member, :, point] + noise
        links = self._links_with(lambda gaps: gaps[draws.mT, 0])
        return columns.observe(links, latent).where(given.isnan(), given)

    @property
    def _effects(self) -> list[KnownEffects | KnownCommunity | NewEffects]:
        return [*self.known, *self.new]

    def _blocks(self) -> Iterator[tuple[int, "LatentMixture", int, int]]:
        """Runs of draws: the first's index, the draws, their number of points, and those before."""
        total, most = len(self), max(1, BLOCK_ELEMENTS // (self.loc[0].numel() * len(self.links)))
        shares = min(2 ** (total.bit_length() - 1), math.isqrt(_NUM_POINTS))
        points = _NUM_POINTS // shares
        for share in range(shares):
            stop = (share + 1) * total // shares
            for start in range(share * total // shares, stop, most):
                yield (
                    start,
                    self.take(slice(start, min(start + most, stop))),
                    points,
                    share * points,
                )

    def _links_with(self, change: Callable[[Tensor], Tensor]) -> list[Link]:
        return [
            link.with_gaps(change(link.gaps)) if columns.varies_by_draw(link) else link
            for link in self.links
        ]


def _choose(weights: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    """Indices ``(r, count)``, by the probabilities ``(r, m)``."""
    levels = weights.new_empty(len(weights), count).uniform_(generator=generator)
    ends = running_sum(weights).contiguous()
    return torch.searchsorted(ends, levels).clamp(max=weights.shape[1] - 1)
