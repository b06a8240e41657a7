"""Sequencing reads: Poisson counts of an abundance whose logarithm is the latent value."""

import math

import torch
from torch import Tensor

from .base import Link

# A Poisson count reaches c at a rate that is gamma distributed, with a median this far below c.
_MEDIAN_GAP = 1 / 3


class Reads(Link):
    """The link of a count in a composition. Internal.

    Rounding ``exp(latent)`` would ignore that few reads are noisier than many, and so take a change
    of depth for a change of abundance. Here the bins are placed so that a latent
    ``N(loc + offset, scale**2)`` gives the Poisson-lognormal distribution, by its signed root
    deviance. Large counts then have the bounds ``log(count)``. Without a ``scale``, the latent
    variance is held at 1.
    """

    expects = "whole counts from 0"
    effect_scale = "log(abundance)"

    def __init__(self, loc: float, scale: float | None) -> None:
        self.loc, self.scale, self.identifies_scale = loc, scale or 1.0, scale is not None
        self._offset = torch.zeros((), dtype=torch.float64, device="cpu")

    def accepts(self, outcome: Tensor) -> Tensor:
        return outcome.isfinite() & (outcome >= 0) & (outcome == outcome.floor())

    def with_offset(self, offset: Tensor) -> tuple[Link, Tensor]:
        return self._replace(_offset=offset.double()), offset

    def interval(self, outcome: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = self._threshold(torch.stack([outcome.clamp(min=1), outcome + 1]).double())
        return lower.masked_fill(outcome == 0, -math.inf), upper

    def observe(self, latent: Tensor) -> Tensor:
        count = torch.zeros_like(latent, dtype=torch.float64)
        for bit in reversed(range(40)):
            count += 2**bit * (self._threshold(count + 2**bit) <= latent)
        return count

    def mean(self, loc: Tensor, scale: Tensor) -> Tensor:
        return (loc + scale.square() / 2).exp()

    def _threshold(self, count: Tensor) -> Tensor:
        """The latent value from which the outcome is at least ``count``."""
        loc, count = self.loc + self._offset.to(count), count - _MEDIAN_GAP
        mode = log_rate_mode(count, loc, count.new_tensor(self.scale**2))
        miss = mode - count.log()
        square = (mode - loc).square() + 2 * self.scale**2 * count * (miss.expm1() - miss)
        return loc + square.sqrt().copysign(count.log() - loc)


def log_rate_mode(count: Tensor, loc: Tensor, variance: Tensor) -> Tensor:
    """The mode of a Poisson's log rate under a normal prior, elementwise, by Newton's method."""
    target = loc + variance * count + variance.log()  # of root + exp(root)
    root = target.minimum(target.clamp(min=1).log())
    for _ in range(4):
        grown = root.exp()
        root = root - (root + grown - target) / (1 + grown)
    return root - variance.log()
