"""The spike-and-slab mixture of two Laplace densities, as a penalty."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus


class Mixture(NamedTuple):
    """Rates of the two components and the logs of their heights at 0; all broadcastable.

    Two zero rates with finite heights make a flat prior.
    """

    spike_rate: Tensor
    slab_rate: Tensor
    log_spike: Tensor
    log_slab: Tensor

    @classmethod
    def from_weight(cls, spike_rate: Tensor, slab_rate: Tensor, slab_weight: Tensor) -> "Mixture":
        """The mixture that draws from the slab with probability ``slab_weight``."""
        tiny = torch.finfo(spike_rate.dtype).tiny
        return cls(
            spike_rate,
            slab_rate,
            torch.log1p(-slab_weight) + (spike_rate / 2).clamp(min=tiny).log(),
            slab_weight.log() + (slab_rate / 2).clamp(min=tiny).log(),
        )

    def log_density(self, value: Tensor) -> Tensor:
        """The log density, elementwise."""
        size = value.abs()
        return torch.logaddexp(
            self.log_spike.addcmul(self.spike_rate, size, value=-1),
            self.log_slab.addcmul(self.slab_rate, size, value=-1),
        )

    def log_ratio(self, start: Tensor, end: Tensor) -> Tensor:
        """The log density at ``end`` less that at ``start``, precise however close they are."""
        growth, odds = end.abs() - start.abs(), self.log_odds(start)
        rise = (self.spike_rate - self.slab_rate) * growth  # of those odds
        near = ((-odds).sigmoid() * (-rise).expm1()).log1p()
        far = softplus(-odds - rise) - softplus(-odds)
        return near.where(rise.abs() < 1, far) - self.slab_rate * growth

    def log_odds(self, value: Tensor) -> Tensor:
        """Log odds that ``value`` came from the slab."""
        at_zero = self.log_slab - self.log_spike
        return at_zero.addcmul(self.spike_rate - self.slab_rate, value.abs())

    def slab_probability(self, value: Tensor) -> Tensor:
        """Probability that ``value`` came from the slab."""
        return self.log_odds(value).sigmoid()

    def penalty(self, value: Tensor) -> Tensor:
        """Slope of the negative log density at ``|value|``: the adaptive lasso penalty."""
        return torch.lerp(self.spike_rate, self.slab_rate, self.slab_probability(value))

    def entry_threshold(self, curvature: Tensor) -> Tensor:
        """The gradient above which 0 is certainly not the best value of a coordinate."""
        odds = self.log_slab - self.log_spike
        into_slab = (softplus(-odds) * 2 * curvature).sqrt() + self.slab_rate
        return torch.minimum(into_slab, torch.lerp(self.spike_rate, self.slab_rate, odds.sigmoid()))

    def other_mode(
        self, value: Tensor, gradient: Tensor, curvature: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Find each coordinate's best value on the other side of the spike-slab divide.

        The objective of one coordinate, ``gradient * move - curvature * move**2 / 2`` plus the
        log density, has at most one mode on each side. Lasso steps find the near one, so with
        this they maximise it exactly.

        Returns:
            The value there and the gain from moving to it, which is 0 if there is no such mode.
        """
        unpenalized = value.addcdiv(gradient, curvature)
        reach = unpenalized.abs()
        was_slab = (self.log_odds(value) > 0) & (value != 0)
        penalty = torch.where(was_slab, self.spike_rate, self.slab_rate)
        for _ in range(3):
            penalty = self.penalty(reach.addcdiv(penalty, curvature, value=-1).clamp(min=0))
        target = reach.addcdiv(penalty, curvature, value=-1).clamp(min=0).copysign(unpenalized)
        move = target - value
        gain = move * gradient.addcmul(curvature, move, value=-0.5)
        gain = gain + self.log_density(target) - self.log_density(value)
        is_slab = (self.log_odds(target) > 0) & (target != 0)
        return target, gain * ((was_slab != is_slab) & (self.spike_rate > 0))
