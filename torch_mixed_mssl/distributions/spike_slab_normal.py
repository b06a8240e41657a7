"""The spike-and-slab mixture of two normal distributions."""

from typing import Any, ClassVar

import torch
from pyro.distributions import constraints
from torch import Tensor

from ..ops.gaussian.normal import log_density
from ..ops.shapes import broadcast_shapes
from .base import BaseDistribution, as_tensors


class SpikeSlabNormal(BaseDistribution):
    """``loc``, plus a normal spike, plus with probability ``slab_weight`` a normal slab.

    The arguments broadcast to the batch shape, and the event shape is ``()``. It is a prior for
    ``MCECM.posterior``, SVI and NUTS; unlike ``SpikeSlabLaplace`` it has no sparse mode.

    Args:
        spike_scale, slab_scale: The two standard deviations.
        slab_weight: The prior probability of the slab.
        loc: The centre of both. For ``MCECM`` it is fixed, or ``basis @ effects``.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "spike_scale": constraints.positive,
        "slab_scale": constraints.positive,
        "slab_weight": constraints.unit_interval,
        "loc": constraints.real,
    }
    support = constraints.real

    def __init__(
        self,
        spike_scale: Tensor | float,
        slab_scale: Tensor | float,
        slab_weight: Tensor | float,
        loc: Tensor | float = 0.0,
        validate_args: bool | None = None,
    ) -> None:
        parameters = as_tensors(spike_scale, slab_scale, slab_weight, loc)
        self.spike_scale, self.slab_scale, self.slab_weight, self.loc = parameters
        shape = broadcast_shapes(*(parameter.shape for parameter in parameters))
        super().__init__(shape, validate_args=validate_args)

    @property
    def mean(self) -> Tensor:
        return self._full(self.loc)

    @property
    def variance(self) -> Tensor:
        return self._full(self.spike_scale**2 + self.slab_weight * self.slab_scale**2)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with torch.no_grad():
            blank = self.spike_scale.new_empty(self._extended_shape(sample_shape))
            slab = self.slab_scale * (torch.rand_like(blank) < self.slab_weight)
            return self.loc + blank.normal_() * (self.spike_scale**2 + slab**2).sqrt()

    def log_prob(self, value: Tensor) -> Tensor:
        self._check(value)
        return self._full(torch.logaddexp(*self._log_parts(value)))

    def slab_probability(self, value: Tensor) -> Tensor:
        """The probability that each entry of ``value`` has the slab; shaped as log_prob."""
        spike, slab = self._log_parts(value)
        return self._full((slab - spike).sigmoid())

    def _log_parts(self, value: Tensor) -> tuple[Tensor, Tensor]:
        weight, narrow, centred = self.slab_weight, self.spike_scale, value - self.loc
        if weight.requires_grad:  # at exactly 0 or 1, the gradient of its logarithm would be NaN
            info = torch.finfo(weight.dtype)
            weight = weight.clamp(info.tiny, 1 - info.eps)
        wide = (narrow**2 + self.slab_scale**2).sqrt()
        return (
            (-weight).log1p() - narrow.log() + log_density(centred / narrow),
            weight.log() - wide.log() + log_density(centred / wide),
        )
