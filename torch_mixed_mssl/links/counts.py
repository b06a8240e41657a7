"""Counts by transformation and rounding (STAR; Kowal and Canale, 2020).

The count is ``floor(inverse(g)(z))``, between 0 and an optional maximum. An offset is the log of an
exposure, which multiplies the count before it is rounded, unless the link has estimated its effect.
"""

import math
from abc import abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from ..ops.gaussian.normal import cdf, gauss_legendre, log_density
from .base import KnotLink, Link, broken_line, knot_basis, position_among

_Map = Callable[[Tensor], Tensor]
_TRANSFORMATIONS: dict[str, tuple[_Map, _Map]] = {
    "log": (torch.log, torch.exp),
    "sqrt": (torch.sqrt, lambda latent: latent.clamp(min=0).square()),
    "identity": (torch.clone, torch.clone),
}
# The mean sums this many counts exactly. Above them, rounding takes off one half on average.
_EXACT_TERMS = 32


class _Rounding(Link):
    """What all count links share, given the map between a rate and the latent scale."""

    def __init__(self, maximum: int | None) -> None:
        if maximum is not None and (maximum < 1 or maximum != int(maximum)):
            raise ValueError(f"maximum must be a whole number of at least 1, got {maximum}")
        self.maximum = maximum
        self.exposure = torch.ones((), dtype=torch.float64, device="cpu")

    @abstractmethod
    def _to_latent(self, rate: Tensor) -> Tensor: ...

    @abstractmethod
    def _to_rate(self, latent: Tensor) -> Tensor: ...

    @property
    def expects(self) -> str:  # type: ignore[override]
        return f"whole counts from 0{'' if self.maximum is None else f' to {self.maximum}'}"

    @property
    def _top(self) -> float:
        return math.inf if self.maximum is None else self.maximum

    def accepts(self, outcome: Tensor) -> Tensor:
        whole = outcome.isfinite() & (outcome == outcome.floor())
        return whole & (outcome >= 0) & (outcome <= self._top)

    def with_offset(self, offset: Tensor) -> tuple[Link, Tensor]:
        if (offset.abs() > 100).any():
            raise ValueError("the offset of a count is the log of its exposure, but exceeds 100")
        return self._replace(exposure=offset.double().exp()), torch.zeros_like(offset)

    def mean(self, loc: Tensor, scale: Tensor) -> Tensor:
        exposure = self.exposure.to(loc)
        total = torch.zeros_like(loc)
        for count in range(1, int(min(_EXACT_TERMS, self._top)) + 1):
            total = total + cdf((loc - self._to_latent(count / exposure)) / scale)
        if self._top <= _EXACT_TERMS:
            return total
        first, last = _EXACT_TERMS + 0.5, self._top + 0.5
        start = ((self._to_latent(first / exposure) - loc) / scale).clamp(-7, 12)
        stop = ((self._to_latent(last / exposure) - loc) / scale).clamp(-7, 12)
        for node, weight in zip(*gauss_legendre(64, loc), strict=True):
            noise = torch.lerp(start, stop, node)
            excess = exposure * self._to_rate(loc + scale * noise) - first
            excess = excess.clamp(0, last - first)
            total = total + weight * (stop - start) * log_density(noise).exp() * excess
        return total if self.maximum is None else total + (last - first) * cdf(-stop)

    def _edges(self, outcome: Tensor, transform: _Map) -> tuple[Tensor, Tensor]:
        exposure = self.exposure.to(outcome)
        lower = transform(outcome.clamp(min=1) / exposure).masked_fill(outcome == 0, -math.inf)
        upper = transform((outcome + 1) / exposure).masked_fill(outcome == self._top, math.inf)
        return lower, upper

    def _round(self, rate: Tensor) -> Tensor:
        return (self.exposure.to(rate) * rate).floor().clamp(0, self._top)


class Count(_Rounding):
    """Counts with a fixed transformation and a free latent variance.

    Args:
        transformation: ``"log"``, ``"sqrt"`` or ``"identity"``.
        maximum: The largest possible count, if there is one.
    """

    def __init__(self, transformation: str, maximum: int | None = None) -> None:
        if transformation not in _TRANSFORMATIONS:
            raise ValueError(
                f"transformation must be one of {list(_TRANSFORMATIONS)}, got {transformation!r}; "
                "LearnedCount estimates one"
            )
        self.transformation = transformation
        super().__init__(maximum)

    @property
    def effect_scale(self) -> str:  # type: ignore[override]
        return "counts" if self.transformation == "identity" else f"{self.transformation}(count)"

    def observe(self, latent: Tensor) -> Tensor:
        return self._round(self._to_rate(latent))

    def interval(self, outcome: Tensor) -> tuple[Tensor, Tensor]:
        return self._edges(outcome, self._to_latent)

    def _to_latent(self, rate: Tensor) -> Tensor:
        return _TRANSFORMATIONS[self.transformation][0](rate)

    def _to_rate(self, latent: Tensor) -> Tensor:
        return _TRANSFORMATIONS[self.transformation][1](latent)


class LearnedCount(_Rounding, KnotLink):
    """Counts whose transformation is estimated: the link that ``"count"`` names.

    The transformation is piecewise linear in the log count. The marginal distribution only
    places its knots; their heights are estimated with the regression, given the covariates.
    Above the largest count it continues as a square root, as for gamma-like tails.

    More exposure also changes how noisy a count is, which a fixed multiplier would miss. So if the
    offset varies in the data, its slope on the latent scale is estimated, as the last of the gaps.

    Args:
        maximum: The largest possible count, if there is one.
        num_knots: Most knots to use. By default 3 to 12, growing with the non-zero counts.

    Attributes:
        anchors: The log counts at the knots.
        mean_offset: That of the data if its slope is estimated, and else None.
    """

    def __init__(self, maximum: int | None = None, num_knots: int | None = None) -> None:
        if num_knots is not None and num_knots < 2:
            raise ValueError(f"num_knots must be at least 2, got {num_knots}")
        super().__init__(maximum)
        self.num_knots = num_knots
        self.anchors = torch.arange(2, dtype=torch.float64, device="cpu")
        self.gaps = torch.ones(1, dtype=torch.float64, device="cpu")
        self.mean_offset: float | None = None
        self._offset = torch.zeros((), dtype=torch.float64, device="cpu")
        self._adapted = False

    def adapted_to(self, outcome: Tensor, offset: Tensor) -> Link:
        if self._adapted:
            return self
        seen = outcome.isfinite()
        if not seen.any():
            return self._replace(_adapted=True)
        varies = bool(offset[seen].max() - offset[seen].min() > 1e-6)
        lower, upper = (edge - offset * (not varies) for edge in self._edges(outcome, torch.log))
        edges = torch.cat([lower[seen], upper[seen]])
        edges = edges[edges.isfinite()]
        ordered = torch.where(upper.isinf(), lower, upper)[seen].sort().values
        informative = int((outcome > 0).sum())
        num_knots = self.num_knots or min(max(round(informative ** (1 / 3)), 3), 12)
        # Knots sit at evenly spaced normal scores, so that the tails get their share.
        first = max(1 - informative / len(ordered), 1 / (len(ordered) + 1))
        ends = ordered.new_tensor([min(first, 0.99), len(ordered) / (len(ordered) + 1)])
        low, high = torch.special.ndtri(ends).tolist()
        scores = torch.linspace(low, high, num_knots, device=ordered.device).to(ordered)
        inner = ordered[(cdf(scores[1:-1]) * len(ordered)).long()]
        anchors = torch.cat([edges.min()[None], inner, edges.max()[None]]).unique()
        if len(anchors) == 1:
            anchors = torch.cat([anchors, anchors + math.log(2)])
        return self._replace(
            anchors=anchors.cpu(),
            gaps=torch.ones(len(anchors) - 1 + varies, dtype=torch.float64, device="cpu"),
            mean_offset=float(offset[seen].mean()) if varies else None,
            _adapted=True,
        )

    def with_offset(self, offset: Tensor) -> tuple[Link, Tensor]:
        link, shift = super().with_offset(offset)
        return link if self.mean_offset is None else self._replace(_offset=offset.double()), shift

    def basis(self, position: Tensor) -> Tensor:
        basis = knot_basis(position, len(self.anchors) - 1)
        if self.mean_offset is None:
            return basis
        basis, slope = torch.broadcast_tensors(basis, -self._centred_offset(position)[..., None])
        return torch.cat([basis, slope[..., :1]], -1)

    def positions(self, outcome: Tensor) -> tuple[Tensor, Tensor]:
        return self._edges(outcome, self._position_of)

    def outcome_at(self, position: Tensor) -> Tensor:
        return self._round(self._rate_at(position))

    def _centred_offset(self, like: Tensor) -> Tensor:
        return (self._offset - (self.mean_offset or 0)).to(like)

    def _position_at(self, latent: Tensor) -> Tensor:
        if self.mean_offset is None:
            return super()._position_at(latent)
        gaps = self.gaps.to(latent)
        return position_among(gaps[..., :-1], latent + gaps[..., -1] * self._centred_offset(latent))

    def _position_of(self, rate: Tensor) -> Tensor:
        anchors, log_rate = self.anchors.to(rate), rate.log()
        inside = position_among(anchors.diff(), log_rate.clamp(max=anchors[-1]) - anchors[0])
        return inside + ((log_rate - anchors[-1]).clamp(min=0) / 2).expm1() / self._tail_step(rate)

    def _rate_at(self, position: Tensor) -> Tensor:
        anchors, last = self.anchors.to(position), len(self.anchors) - 1
        starts = torch.arange(last, device=position.device)
        inside = (anchors[0] + broken_line(position.clamp(max=last), starts, anchors.diff())).exp()
        return inside * (1 + (position - last).clamp(min=0) * self._tail_step(position)).square()

    def _tail_step(self, like: Tensor) -> Tensor:
        """The last piece's slope, capped: one outlier can make it as steep as it likes."""
        return (self.anchors[-1] - self.anchors[-2]).clamp(max=1).to(like) / 2

    def _to_latent(self, rate: Tensor) -> Tensor:
        return self._latent_at(self._position_of(rate))

    def _to_rate(self, latent: Tensor) -> Tensor:
        return self._rate_at(self._position_at(latent))
