"""A prior on a precision matrix that is stated for its partial correlations."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from pyro.distributions import constraints
from torch import Size, Tensor

from ..ops import linalg
from ..ops.gaussian.normal import log_density
from ..ops.shapes import broadcast_shapes
from .base import BaseDistribution, as_tensors
from .constraints import UnitVariancePrecision
from .spike_slab_normal import SpikeSlabNormal


class PartialCorrelationPrecision(BaseDistribution):
    """Precision matrices ``(q, q)`` with spike-and-slab partial correlations.

    So the prior of the network does not depend on the outcomes' units. The conditional standard
    deviation ``Omega[k, k] ** -0.5`` of an outcome is log-normal around ``outcome_scale``. Where
    the variance is 1 it follows from the correlations, and the density has the factor
    ``exp(-((Omega[k, k] - 1) / max_inflation) ** 2 / 2)``. That keeps labels which exclude each
    other from making the matrix singular.

    ``log_prob`` is not renormalised for that factor, or for being positive definite. ``sample`` is
    exact, by rejection; after 100 failures it starts to shrink the correlations.

    Args:
        entries: The prior of the partial correlations, centred at 0. It broadcasts to
            ``(..., q, q)``, and only the entries above the diagonal are used. None makes them 0.
        outcome_scale: A number or ``(..., q)``.
        unit_variance: ``q`` booleans: which diagonal entries of the inverse are held at 1.
        log_spread: The standard deviation of the logarithm of a conditional standard deviation.
        max_inflation: See above. An entry of 1 + this is one standard deviation out.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "outcome_scale": constraints.independent(constraints.positive, 1)
    }

    def __init__(
        self,
        entries: SpikeSlabNormal | None,
        outcome_scale: Tensor | float,
        unit_variance: Sequence[bool],
        log_spread: float = 1.0,
        max_inflation: float = 3.0,
        validate_args: bool | None = None,
    ) -> None:
        (scale,), size = as_tensors(outcome_scale), len(unit_variance)
        shape = Size() if entries is None else entries.batch_shape
        if any(length not in (1, size) for length in (*shape[-2:], *scale.shape[-1:])):
            raise ValueError(f"entries and outcome_scale must broadcast to {size} outcomes")
        if not min(log_spread, max_inflation) > 0:
            raise ValueError("log_spread and max_inflation must be positive")
        self._support = UnitVariancePrecision(unit_variance, diagonal=entries is None)
        self.entries, self.unit_variance = entries, self._support.unit_variance
        self.outcome_scale = scale.expand(*scale.shape[:-1], size)
        self.log_spread, self.max_inflation = log_spread, max_inflation
        batch_shape = broadcast_shapes(shape[:-2], scale.shape[:-1])
        super().__init__(batch_shape, Size((size, size)), validate_args=validate_args)

    @property
    def support(self) -> UnitVariancePrecision:
        return self._support

    def log_prob(self, value: Tensor) -> Tensor:
        self._check(value)
        held, diagonal = value.new_tensor(self.unit_variance) > 0, value.diagonal(0, -2, -1)
        log_root = diagonal.log() / 2
        score = (log_root + self.outcome_scale.to(value.device).log()) / self.log_spread
        free = log_density(score) - math.log(2 * self.log_spread)
        total = torch.where(held, self._log_barrier(diagonal), free).sum(-1)
        if self.entries is None:
            return self._full(total - 2 * log_root.sum(-1))
        scale = diagonal.rsqrt()
        partial = -value * scale[..., None] * scale[..., None, :]
        total = total + self.entries.log_prob(partial).triu(1).sum((-2, -1))
        # The Jacobian from partial correlations and log scales to the matrix's free entries.
        squares = linalg.invert(value).square()
        squares = torch.where(held[:, None] & held, squares, torch.ones_like(diagonal).diag_embed())
        log_determinant = 2 * torch.linalg.cholesky_ex(squares).L.diagonal(0, -2, -1).log()
        return self._full(total - ((len(held) + 1) * log_root + log_determinant).sum(-1))

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape, like = self._extended_shape(sample_shape), self.outcome_scale.double()
        held = like.new_tensor(self.unit_variance) > 0
        identity = like.new_ones(shape[:-1]).diag_embed()
        scaled, is_open = identity, like.new_full(shape[:-2], self.entries is not None) > 0
        attempt = 0
        while self.entries is not None and is_open.any():
            attempt += 1
            upper = self.entries.expand(shape).sample().triu(1) * min(1, 100 / attempt)
            proposal = identity - upper - upper.mT
            factor, failed = torch.linalg.cholesky_ex(proposal)
            diagonal = linalg.inverse_of_factor(factor).diagonal(0, -2, -1)
            log_chance = (self._log_barrier(diagonal) * held).sum(-1)
            taken = is_open & (failed == 0) & (torch.rand_like(log_chance).log() < log_chance)
            scaled, is_open = (
                torch.where(taken[..., None, None], proposal, scaled),
                is_open & ~taken,
            )
        free = like.new_empty(shape[:-1]).normal_(std=self.log_spread).exp() / like
        root = torch.where(held, linalg.invert(scaled).diagonal(0, -2, -1).sqrt(), free)
        return (scaled * (root[..., None] * root[..., None, :])).to(self.outcome_scale.dtype)

    def _log_barrier(self, diagonal: Tensor) -> Tensor:
        return -((diagonal - 1) / self.max_inflation).square() / 2
