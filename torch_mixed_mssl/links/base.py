"""What a link has to provide."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Self

import torch
from torch import Tensor

from ..ops.numerics import running_sum


class Link(ABC):
    """A non-decreasing map from a latent Gaussian to one outcome.

    A subclass defines :meth:`observe` and :meth:`interval`; the rest has defaults. Methods work
    elementwise on tensors whose last dimension is the rows, and never see a missing value.

    Attributes:
        identifies_scale: False if the data cannot tell the latent variance, which is then 1.
        expects: The valid values in words, for error messages.
        effect_scale: The units of the latent value in words, for summaries. Where the scale is not
            identified, they are residual standard deviations.
    """

    identifies_scale: bool = True
    expects: str = "values that its link can produce"
    effect_scale: str = "the latent units of its link"

    @abstractmethod
    def observe(self, latent: Tensor) -> Tensor:
        """The outcome ``(..., n)`` that each latent value ``(..., n)`` gives."""

    @abstractmethod
    def interval(self, outcome: Tensor) -> tuple[Tensor, Tensor]:
        """Lower and upper bounds, each ``(..., n)``, of the latent values that give ``outcome``.

        The bounds are equal for a value that is seen exactly, and may be infinite.
        """

    def accepts(self, outcome: Tensor) -> Tensor:
        """Mask ``(..., n)`` of the valid outcomes: by default, those that survive a round trip."""
        lower, upper = self.interval(outcome)
        inside = torch.where(lower.isinf(), upper - 1, (lower + upper) / 2)
        inside = torch.where(upper.isinf(), lower + 1, inside)
        return (lower <= upper) & torch.isclose(self.observe(inside), outcome, rtol=1e-7)

    def log_jacobian(self, outcome: Tensor) -> Tensor:
        """``log(d latent / d outcome)``, ``(..., n)``. Used only where the interval is a point."""
        return torch.zeros_like(outcome)

    def mean(self, loc: Tensor, scale: Tensor) -> Tensor:
        """The expected outcome ``(..., n)`` of a latent ``N(loc, scale**2)``, by quadrature."""
        grid = torch.linspace(-8, 8, 2001, dtype=loc.dtype, device=loc.device)
        weights = torch.softmax(-0.5 * grid.square(), 0)
        total = torch.zeros_like(loc)
        for nodes, mass in zip(grid.split(32), weights.split(32), strict=True):
            latent = loc + scale * nodes.reshape(-1, *[1] * loc.dim())
            total = total + torch.tensordot(mass, self.observe(latent).to(loc.dtype), 1)
        return total

    def adapted_to(self, outcome: Tensor, offset: Tensor) -> "Link":
        """This link, with whatever it takes from the data settled; both arguments are ``(n,)``.

        Unlike the other methods, it is given missing outcomes too, as NaN.
        """
        return self

    def with_offset(self, offset: Tensor) -> tuple["Link", Tensor]:
        """Split an offset ``(n,)`` into a link for those rows and a shift of the latent mean."""
        return self, offset

    def _replace(self, **changes: Any) -> Self:
        link = copy.copy(self)
        vars(link).update(changes)
        return link

    def __repr__(self) -> str:
        shown = (
            f"{name}={value!r}"
            for name, value in vars(self).items()
            if isinstance(value, int | float | str) and not name.startswith("_")
        )
        return f"{type(self).__name__}({', '.join(shown)})"


class KnotLink(Link):
    """A link whose latent bounds are interpolated between knots that are estimated.

    The first knot is 0 and the latent variance is 1. A subclass places each outcome along the
    knots: position 0 is the first knot, 1.5 is half way from the second to the third, and
    positions beyond the ends extrapolate.

    Attributes:
        gaps: ``(..., num_gaps)``, the positive distances between neighbouring knots.
    """

    identifies_scale = False
    gaps: Tensor

    @abstractmethod
    def positions(self, outcome: Tensor) -> tuple[Tensor, Tensor]:
        """Positions, each ``(..., n)``, of the lower and upper bound of ``outcome``."""

    @abstractmethod
    def outcome_at(self, position: Tensor) -> Tensor:
        """The outcome ``(..., n)`` whose bounds enclose each position."""

    def with_gaps(self, gaps: Tensor) -> Self:
        """A copy of this link with other gaps, ``(..., num_gaps)``."""
        if gaps.shape[-1:] != self.gaps.shape[-1:]:
            raise ValueError(
                f"{self!r} has {self.gaps.shape[-1]} gaps, but was given {tuple(gaps.shape)}. "
                "Fitted gaps belong to the links that were fitted: build the model from those."
            )
        return self._replace(gaps=gaps)

    def basis(self, position: Tensor) -> Tensor:
        """``(..., n, num_gaps)``, whose product with the gaps is the latent value at a position."""
        return knot_basis(position, self.gaps.shape[-1])

    def interval(self, outcome: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = self.positions(outcome)
        return self._latent_at(lower), self._latent_at(upper)

    def observe(self, latent: Tensor) -> Tensor:
        return self.outcome_at(self._position_at(latent))

    def _position_at(self, latent: Tensor) -> Tensor:
        return position_among(self.gaps.to(latent), latent)

    def _latent_at(self, position: Tensor) -> Tensor:
        latent = (self.basis(position) * self.gaps.to(position)).sum(-1)
        return torch.where(position.isinf(), position, latent)


def position_among(gaps: Tensor, value: Tensor) -> Tensor:
    """Where each value ``(...)`` lies among knots from 0, with ``(..., num_gaps)`` gaps."""
    if gaps.shape[-1] == 0:
        return value
    return broken_line(value, running_sum(gaps) - gaps, gaps.reciprocal())


def broken_line(value: Tensor, starts: Tensor, slopes: Tensor) -> Tensor:
    """The line through 0 whose ``slopes`` ``(..., m)`` begin at ``starts``, the first of them 0."""
    total = value * slopes[..., 0]
    for start, bend in zip(starts.unbind(-1)[1:], slopes.diff().unbind(-1), strict=True):
        total = total.addcmul((value - start).relu_(), bend)
    return total


def knot_basis(position: Tensor, num_gaps: int) -> Tensor:
    """How much of each gap lies below each position: ``(...) -> (..., num_gaps)``."""
    starts = torch.arange(num_gaps, dtype=position.dtype, device=position.device)
    progress = position.nan_to_num(0.0, 0.0, 0.0)[..., None] - starts
    # Positions beyond the two outer knots extrapolate.
    low, high = torch.zeros_like(starts), torch.ones_like(starts)
    low[:1], high[-1:] = -torch.inf, torch.inf
    return progress.clamp(low, high)
