"""Priors on a precision matrix, some of whose latent variances are 1."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from pyro.distributions import constraints
from torch import Size, Tensor

from ..ops import linalg
from ..ops.shapes import broadcast_shapes
from .base import BaseDistribution, as_tensors, widened
from .constraints import UnitVariancePrecision
from .spike_slab import SpikeSlabLaplace

_METROPOLIS_STEPS = 96


class _Precision(BaseDistribution):
    """What both priors share: the support, and exponential priors on the diagonal."""

    arg_constraints: ClassVar[dict[str, Any]] = {
        "diagonal_rate": constraints.independent(constraints.nonnegative, 1)
    }

    def __init__(
        self,
        support: UnitVariancePrecision,
        diagonal_rate: Tensor,
        batch_shape: Size,
        validate_args: bool | None,
    ) -> None:
        size = len(support.unit_variance)
        if diagonal_rate.shape[-1:] not in ((), (1,), (size,)):
            raise ValueError(f"diagonal_rate must be a number or end in a dimension of {size}")
        self._support = support
        self.unit_variance = support.unit_variance
        self.diagonal_rate = diagonal_rate.expand(*diagonal_rate.shape[:-1], size)
        batch_shape = broadcast_shapes(batch_shape, diagonal_rate.shape[:-1])
        super().__init__(batch_shape, Size((size, size)), validate_args=validate_args)

    @property
    def support(self) -> UnitVariancePrecision:
        return self._support

    def _log_prob_of_diagonal(self, value: Tensor) -> Tensor:
        (rate,) = widened(value, self.diagonal_rate.to(value.device))
        return (rate.where(rate > 0, 1).log() - rate * value.diagonal(0, -2, -1)).sum(-1)

    def _proper_rate(self) -> Tensor:
        return torch.where(self.diagonal_rate > 0, self.diagonal_rate, 1).double()

    def _sample_diagonal(self, sample_shape: Any) -> Tensor:
        rate = self._proper_rate()
        draws = rate.new_empty(self._extended_shape(sample_shape)[:-1]).exponential_() / rate
        return torch.where(rate.new_tensor(self.unit_variance) > 0, 1, draws).diag_embed()


class DiagonalPrecision(_Precision):
    """A diagonal precision matrix: outcomes are independent given the covariates.

    The event shape is ``(q, q)``.

    Args:
        diagonal_rate: A number or ``(..., q)``: the rate of the exponential prior on each
            diagonal entry. 0 is flat, and is sampled as if it were 1.
        unit_variance: ``q`` booleans: which entries are held at 1.
    """

    def __init__(
        self,
        diagonal_rate: Tensor | float,
        unit_variance: Sequence[bool],
        validate_args: bool | None = None,
    ) -> None:
        support = UnitVariancePrecision(unit_variance, diagonal=True)
        super().__init__(support, as_tensors(diagonal_rate)[0], Size(), validate_args)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with torch.no_grad():
            return self._sample_diagonal(sample_shape).to(self.diagonal_rate.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        self._check(value)
        return self._full(self._log_prob_of_diagonal(value))


class SpikeSlabPrecision(_Precision):
    """Positive definite matrices: spike-and-slab off the diagonal, and exponential on it.

    The event shape is ``(q, q)``. As in the paper, ``log_prob`` is not renormalised for the
    restriction to the support. ``sample`` runs a short Metropolis chain from a diagonal matrix:
    its draws are always in the support, but beyond about ten outcomes they lean towards sparse.

    Args:
        spike_rate, slab_rate, slab_weight: The paper's xi0, xi1 and eta. Each is a number or
            broadcasts to ``(..., q, q)``; only the entries above the diagonal are used.
        diagonal_rate: A number or ``(..., q)``. 0 is flat, and is sampled as if it were 1.
        unit_variance: ``q`` booleans: which diagonal entries of the inverse are held at 1.

    Attributes:
        entries: The :class:`SpikeSlabLaplace` of the entries off the diagonal. Its
            ``slab_probability`` and ``adaptive_penalty`` take a precision matrix.
    """

    def __init__(
        self,
        spike_rate: Tensor | float,
        slab_rate: Tensor | float,
        slab_weight: Tensor | float,
        diagonal_rate: Tensor | float,
        unit_variance: Sequence[bool],
        validate_args: bool | None = None,
    ) -> None:
        spike, slab, weight, rate = as_tensors(spike_rate, slab_rate, slab_weight, diagonal_rate)
        entries, size = SpikeSlabLaplace(spike, slab, weight, validate_args), len(unit_variance)
        if any(length not in (1, size) for length in entries.batch_shape[-2:]):
            raise ValueError(f"rates and slab_weight must broadcast to (..., {size}, {size})")
        self.entries = entries
        support = UnitVariancePrecision(unit_variance)
        super().__init__(support, rate, entries.batch_shape[:-2], validate_args)

    def log_prob(self, value: Tensor) -> Tensor:
        self._check(value)
        pairs = self.entries.log_prob(value).triu(1).sum((-2, -1))
        return self._full(pairs + self._log_prob_of_diagonal(value))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with torch.no_grad():
            state = self._sample_diagonal(sample_shape)
            held = state.new_tensor(self.unit_variance) > 0
            rate, entries = self._proper_rate() * held, self.entries.expand(state.shape)
            for step in range(_METROPOLIS_STEPS):
                # Redraw a random share of the free entries from their priors. What is left of the
                # Metropolis ratio is the prior of the diagonal entries that they determine.
                share = (0.5 / len(held)) ** (step % 4 / 2)
                fresh = entries.sample().triu(1) + self._sample_diagonal(sample_shape)
                upper = torch.where(torch.rand_like(state) < share, fresh, state).triu()
                proposal, feasible = _complete_diagonal(upper + upper.triu(1).mT, held)
                log_ratio = (rate * (state - proposal).diagonal(0, -2, -1)).sum(-1)
                accept = feasible & (torch.rand_like(log_ratio).log() < log_ratio)
                state = torch.where(accept[..., None, None], proposal, state)
            return state.to(self.diagonal_rate.dtype)


def _complete_diagonal(matrix: Tensor, held: Tensor) -> tuple[Tensor, Tensor]:
    """Choose the ``held`` diagonal entries so that their variances are 1, and say where it worked.

    They maximise ``log det - their sum``, which is concave, so damped Newton steps find them.
    """
    identity = torch.eye(len(held), dtype=matrix.dtype, device=matrix.device)
    free_pairs, held_pairs = ~held[:, None] & ~held, held[:, None] & held
    block = torch.where(free_pairs, matrix, identity)
    feasible = torch.linalg.cholesky_ex(block).info == 0
    matrix = torch.where(feasible[..., None, None], matrix, identity)
    block = torch.where(free_pairs, matrix, identity)
    across = matrix * (~held[:, None] & held)
    schur = matrix * held_pairs - across.mT @ linalg.solve(block, across)
    diagonal = schur.diagonal(0, -2, -1)
    step = 1 - diagonal + schur.abs().sum(-1) - diagonal.abs()
    for _ in range(40):
        matrix = matrix + (step * held).diag_embed()
        covariance = linalg.invert(matrix)
        excess = (covariance.diagonal(0, -2, -1) - 1) * held
        if excess.abs().max() < 1e-8:
            break
        hessian = torch.where(held_pairs, covariance.square(), identity)
        step = linalg.solve(hessian, excess[..., None])[..., 0]
        step = step / (1 + (step * excess).sum(-1, keepdim=True).abs().sqrt())
    return matrix, feasible & (excess.abs().amax(-1) < 1e-6)
