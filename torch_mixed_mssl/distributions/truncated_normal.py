"""A truncated normal distribution that is stable in its tails."""

import math
from typing import Any, ClassVar

import torch
from pyro.distributions import constraints
from torch import Tensor

from ..ops.gaussian.normal import StandardInterval, finite, log_density, log_mass, precise_moments
from ..ops.shapes import broadcast_shapes
from .base import BaseDistribution, as_tensors
from .constraints import Bounds


class TruncatedNormal(BaseDistribution):
    """``Normal(loc, scale)`` restricted to ``[low, high]``.

    The arguments broadcast to the batch shape, and the event shape is ``()``. Bounds may be
    infinite, far out or very close. Work is done in float64, and returned in the dtype of ``loc``,
    or of the argument if that is more precise.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "loc": constraints.real,
        "scale": constraints.positive,
        "low": constraints.dependent(is_discrete=False, event_dim=0),
        "high": constraints.dependent(is_discrete=False, event_dim=0),
    }
    has_rsample = True

    def __init__(
        self,
        loc: Tensor | float,
        scale: Tensor | float,
        low: Tensor | float = -math.inf,
        high: Tensor | float = math.inf,
        validate_args: bool | None = None,
    ) -> None:
        parameters = as_tensors(loc, scale, low, high)
        self.loc, self.scale, self.low, self.high = parameters
        shape = broadcast_shapes(*(parameter.shape for parameter in parameters))
        super().__init__(shape, validate_args=validate_args)
        if self._validate_args and not (self.low < self.high).all():
            raise ValueError("TruncatedNormal needs low < high")

    @property
    def support(self) -> constraints.Constraint:
        return Bounds(self.low, self.high)

    @property
    def mean(self) -> Tensor:
        return self._from_standard(precise_moments(*self._standard_bounds())[0], self.loc.dtype)

    @property
    def mode(self) -> Tensor:
        return self._full(self.loc.clamp(self.low, self.high))

    @property
    def variance(self) -> Tensor:
        variance = precise_moments(*self._standard_bounds())[1] * self.scale.square()
        return self._full(variance.to(self.loc.dtype))

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = self._extended_shape(sample_shape)
        levels = torch.rand(shape, dtype=torch.float64, device=self.loc.device)
        return self._quantile(levels, self.loc.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        self._check(value)
        density = log_density(self._to_standard(value)) - self.scale.double().log()
        result = (density - log_mass(*self._standard_bounds())).to(self._dtype(value))
        return self._full(torch.where((value < self.low) | (value > self.high), -math.inf, result))

    def cdf(self, value: Tensor) -> Tensor:
        lower, upper = self._standard_bounds()
        point = self._to_standard(value).clamp(max=upper)
        inside = point > lower
        share = log_mass(lower, torch.where(inside, point, upper)) - log_mass(lower, upper)
        return self._full((share.exp() * inside).to(self._dtype(value)))

    def icdf(self, value: Tensor) -> Tensor:
        return self._quantile(value, self._dtype(value))

    def _dtype(self, value: Tensor) -> torch.dtype:
        return torch.promote_types(self.loc.dtype, value.dtype)

    def _quantile(self, level: Tensor, dtype: torch.dtype) -> Tensor:
        interval = StandardInterval(*self._standard_bounds())
        return self._from_standard(interval.quantile(level.double()), dtype)

    def _to_standard(self, value: Tensor) -> Tensor:
        return (finite(value.double()) - self.loc.double()) / self.scale.double()

    def _from_standard(self, value: Tensor, dtype: torch.dtype) -> Tensor:
        value = (self.loc.double() + self.scale.double() * value).to(dtype)
        return self._full(value.clamp(self.low.to(value.dtype), self.high.to(value.dtype)))

    def _standard_bounds(self) -> tuple[Tensor, Tensor]:
        lower, upper = self._to_standard(self.low), self._to_standard(self.high)
        return torch.broadcast_tensors(lower, upper)
