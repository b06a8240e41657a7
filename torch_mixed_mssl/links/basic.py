"""Links for continuous, censored, proportion, binary and ordinal outcomes."""

import math

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..ops.gaussian.normal import cdf, gauss_legendre, log_density
from ..ops.numerics import running_sum
from .base import KnotLink, Link

_MAX_LEVELS = 200


class Continuous(Link):
    """The identity: the outcome is the latent value."""

    expects = "finite numbers"
    effect_scale = "the outcome's units"

    def observe(self, latent: Tensor) -> Tensor:
        return latent

    def interval(self, outcome: Tensor) -> tuple[Tensor, Tensor]:
        return outcome, outcome

    def accepts(self, outcome: Tensor) -> Tensor:
        return outcome.isfinite()

    def mean(self, loc: Tensor, scale: Tensor) -> Tensor:
        return loc


class Censored(Link):
    """A continuous outcome that is recorded as its limit when it reaches one (Tobit).

    Args:
        lower, upper: A detection limit, one limit a row ``(n,)``, or None. In a row without a
            limit, put an infinite one.
    """

    expects = "values within its limits, with a censored value recorded as its limit"
    effect_scale = "the outcome's units, uncensored"

    def __init__(
        self, lower: ArrayLike | Tensor | None = None, upper: ArrayLike | Tensor | None = None
    ) -> None:
        self.lower, self.upper = _limit(lower, -math.inf), _limit(upper, math.inf)
        if self.lower.dim() and self.upper.dim() and self.lower.shape != self.upper.shape:
            raise ValueError("Censored: lower and upper have different numbers of rows")
        if not (self.lower < self.upper).all():
            raise ValueError("Censored: every lower limit must be below its upper limit, not NaN")

    def observe(self, latent: Tensor) -> Tensor:
        return latent.clamp(*self._limits(latent))

    def interval(self, outcome: Tensor) -> tuple[Tensor, Tensor]:
        at_lower, at_upper = self._at_limits(outcome)
        return outcome.masked_fill(at_lower, -math.inf), outcome.masked_fill(at_upper, math.inf)

    def accepts(self, outcome: Tensor) -> Tensor:
        (lower, upper), (at_lower, at_upper) = self._limits(outcome), self._at_limits(outcome)
        return ((lower < outcome) & (outcome < upper) | at_lower | at_upper) & outcome.isfinite()

    def mean(self, loc: Tensor, scale: Tensor) -> Tensor:
        lower, upper = self._limits(loc)
        return loc + scale * (_shortfall((lower - loc) / scale) - _shortfall((loc - upper) / scale))

    def _limits(self, like: Tensor) -> tuple[Tensor, Tensor]:
        for limit in (self.lower, self.upper):
            if limit.dim() and like.shape[-1:] != limit.shape:
                raise ValueError(
                    f"Censored has limits for {len(limit)} rows, but was given {like.shape[-1]}"
                )
        return self.lower.to(like), self.upper.to(like)

    def _at_limits(self, outcome: Tensor) -> tuple[Tensor, Tensor]:
        # A limit that was rounded to float32 with the data is still the limit.
        lower, upper = (
            (outcome == limit) | (outcome == limit.float()) for limit in self._limits(outcome)
        )
        return lower, upper

    def __repr__(self) -> str:
        lower, upper = ("per row" if x.dim() else f"{x:g}" for x in (self.lower, self.upper))
        return f"Censored(lower={lower}, upper={upper})"


class Proportion(Link):
    """A share such as plant cover: ``sin(latent)**2``, and exactly 0 or 1 beyond 0 and pi / 2.

    The angle is the scale on which a share's noise is about the same at every size.
    """

    expects = "shares from 0 to 1 (divide percentages by 100)"
    effect_scale = "arcsin(sqrt(share))"

    def observe(self, latent: Tensor) -> Tensor:
        return (1 - (2 * latent.clamp(0, math.pi / 2)).cos()) / 2

    def interval(self, outcome: Tensor) -> tuple[Tensor, Tensor]:
        angle = outcome.sqrt().asin()
        return angle.masked_fill(outcome == 0, -math.inf), angle.masked_fill(outcome == 1, math.inf)

    def accepts(self, outcome: Tensor) -> Tensor:
        return (outcome >= 0) & (outcome <= 1)

    def log_jacobian(self, outcome: Tensor) -> Tensor:
        return -(4 * outcome * (1 - outcome)).clamp(min=torch.finfo(outcome.dtype).tiny).log() / 2

    def mean(self, loc: Tensor, scale: Tensor) -> Tensor:
        start, stop = (((end - loc) / scale).clamp(-8, 8) for end in (0, math.pi / 2))
        total = cdf(-stop)
        for node, weight in zip(*gauss_legendre(32, loc), strict=True):
            noise = torch.lerp(start, stop, node)
            mass = weight * (stop - start) * log_density(noise).exp()
            total = total + mass * self.observe(loc + scale * noise)
        return total.clamp(0, 1)


class Binary(Link):
    """The threshold at 0 (probit): the outcome is 1 if the latent value is not negative."""

    identifies_scale = False
    expects = "only 0 and 1"

    def observe(self, latent: Tensor) -> Tensor:
        return (latent >= 0).to(latent.dtype)

    def interval(self, outcome: Tensor) -> tuple[Tensor, Tensor]:
        zero = torch.zeros_like(outcome)
        return zero.masked_fill(outcome == 0, -math.inf), zero.masked_fill(outcome != 0, math.inf)

    def mean(self, loc: Tensor, scale: Tensor) -> Tensor:
        return cdf(loc / scale)


class Ordinal(KnotLink):
    """Levels ``0, ..., num_levels - 1``, split by estimated cut points (ordered probit).

    Args:
        num_levels: The number of levels. By default, the highest level in the data sets it.
    """

    def __init__(self, num_levels: int | None = None) -> None:
        if num_levels is not None and not 2 <= num_levels <= _MAX_LEVELS:
            raise ValueError(f"Ordinal needs 2 to {_MAX_LEVELS} levels, got {num_levels}")
        self.num_levels = num_levels
        self.gaps = torch.ones(
            0 if num_levels is None else num_levels - 2, dtype=torch.float64, device="cpu"
        )

    @property
    def expects(self) -> str:  # type: ignore[override]
        return f"whole levels from 0 to {(self.num_levels or _MAX_LEVELS) - 1}"

    @property
    def cut_points(self) -> Tensor:
        """``(..., num_levels - 1)``, the latent values at which the level goes up."""
        return torch.nn.functional.pad(running_sum(self.gaps), (1, 0))

    def accepts(self, outcome: Tensor) -> Tensor:
        in_range = (outcome >= 0) & (outcome < (self.num_levels or _MAX_LEVELS))
        return in_range & (outcome == outcome.floor())

    def adapted_to(self, outcome: Tensor, offset: Tensor) -> Link:
        if self.num_levels is not None:
            return self
        return Ordinal(max(int(outcome.nan_to_num().max()) + 1, 2))

    def positions(self, outcome: Tensor) -> tuple[Tensor, Tensor]:
        lower = (outcome - 1).masked_fill(outcome == 0, -math.inf)
        return lower, outcome.masked_fill(outcome == self._top_level(), math.inf)

    def outcome_at(self, position: Tensor) -> Tensor:
        return (position.floor() + 1).clamp(0, self._top_level())

    def mean(self, loc: Tensor, scale: Tensor) -> Tensor:
        return cdf((loc[..., None] - self.cut_points.to(loc)) / scale[..., None]).sum(-1)

    def probabilities(self, loc: Tensor, scale: Tensor) -> Tensor:
        """``(..., n, num_levels)``, the probability of each level under ``N(loc, scale**2)``."""
        edges = torch.nn.functional.pad(self.cut_points.to(loc), (1, 0), value=-math.inf)
        edges = torch.nn.functional.pad(edges, (0, 1), value=math.inf)
        return cdf((edges - loc[..., None]) / scale[..., None]).diff()

    def _top_level(self) -> int:
        if self.num_levels is None:
            raise ValueError("an ordinal outcome without data needs Ordinal(num_levels=...)")
        return self.num_levels - 1


def _limit(limit: ArrayLike | Tensor | None, default: float) -> Tensor:
    if not isinstance(limit, Tensor):
        limit = torch.from_numpy(np.array(default if limit is None else limit, dtype=float))
    if limit.dim() > 1:
        raise ValueError(f"Censored: a limit is a number or has shape (n,), got {limit.shape}")
    return limit.double()


def _shortfall(x: Tensor) -> Tensor:
    """``E[max(x - Z, 0)]`` for a standard normal Z."""
    x = x.clamp(min=-40)
    return x * cdf(x) + log_density(x).exp()
