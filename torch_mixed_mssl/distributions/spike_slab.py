"""The spike-and-slab mixture of two Laplace distributions."""

from typing import Any, ClassVar

import torch
from pyro.distributions import constraints
from torch import Tensor

from ..ops.penalized.mixture import Mixture
from ..ops.shapes import broadcast_shapes
from .base import BaseDistribution, as_tensors, widened


class SpikeSlabLaplace(BaseDistribution):
    """``slab_weight * Laplace(1 / slab_rate) + (1 - slab_weight) * Laplace(1 / spike_rate)``.

    The arguments broadcast to the batch shape, and the event shape is ``()``.

    Args:
        spike_rate: The paper's lambda0. It must be above ``slab_rate``.
        slab_rate: The paper's lambda1.
        slab_weight: The paper's theta: the prior probability of the slab.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "spike_rate": constraints.positive,
        "slab_rate": constraints.positive,
        "slab_weight": constraints.unit_interval,
    }
    support = constraints.real

    def __init__(
        self,
        spike_rate: Tensor | float,
        slab_rate: Tensor | float,
        slab_weight: Tensor | float,
        validate_args: bool | None = None,
    ) -> None:
        parameters = as_tensors(spike_rate, slab_rate, slab_weight)
        self.spike_rate, self.slab_rate, self.slab_weight = parameters
        shape = broadcast_shapes(*(parameter.shape for parameter in parameters))
        super().__init__(shape, validate_args=validate_args)
        if self._validate_args and not (self.spike_rate > self.slab_rate).all():
            raise ValueError("the spike must be sharper than the slab: spike_rate > slab_rate")

    @property
    def mean(self) -> Tensor:
        return self.spike_rate.new_zeros(self.batch_shape)

    @property
    def mode(self) -> Tensor:
        return self.mean

    @property
    def variance(self) -> Tensor:
        weight = self.slab_weight
        return self._full(2 * weight / self.slab_rate**2 + 2 * (1 - weight) / self.spike_rate**2)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with torch.no_grad():
            blank = self.spike_rate.new_empty(self._extended_shape(sample_shape))
            in_slab = torch.rand_like(blank) < self.slab_weight
            size = blank.exponential_() / torch.where(in_slab, self.slab_rate, self.spike_rate)
            return size.copysign(torch.rand_like(blank) - 0.5)

    def log_prob(self, value: Tensor) -> Tensor:
        self._check(value)
        return self._full(self._mixture(value).log_density(value))

    def cdf(self, value: Tensor) -> Tensor:
        self._check(value)
        slab, spike = (torch.exp(-rate * value.abs()) for rate in (self.slab_rate, self.spike_rate))
        tail = (self.slab_weight * slab + (1 - self.slab_weight) * spike) / 2
        return self._full(torch.where(value < 0, tail, 1 - tail))

    def slab_probability(self, value: Tensor) -> Tensor:
        """The probability that each entry of ``value`` came from the slab; shaped as log_prob."""
        return self._full(self._mixture(value).slab_probability(value))

    def adaptive_penalty(self, value: Tensor) -> Tensor:
        """The two rates, averaged by :meth:`slab_probability`; shaped as log_prob."""
        probability = self.slab_probability(value)
        return probability * self.slab_rate + (1 - probability) * self.spike_rate

    def _mixture(self, value: Tensor) -> Mixture:
        # At a weight of exactly 0 or 1, the gradient of its logarithm would be NaN.
        spike, slab, weight = widened(value, self.spike_rate, self.slab_rate, self.slab_weight)
        info = torch.finfo(weight.dtype)
        if weight.requires_grad:
            weight = weight.clamp(info.tiny, 1 - info.eps)
        return Mixture.from_weight(spike, slab, weight)
