"""Gaussian effects of groups, places or relatives."""

from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from torch import Size, Tensor
from torch.distributions import constraints

from ..ops.basis import Basis
from ..ops.gaussian.normal import LOG_SQRT_2PI
from ..ops.shapes import broadcast_shapes
from .base import BaseDistribution


class LKJ(dist.LKJ):
    """Pyro's prior ``det ** (concentration - 1)`` on correlation matrices, mended for plates."""

    def expand(self, batch_shape: Any, _instance: Any = None) -> "LKJ":
        concentration = self.concentration.expand(batch_shape)
        return LKJ(self.dim, concentration, validate_args=self._validate_args)


class GaussianEffects(BaseDistribution):
    """Effects ``U`` whose ``r`` rows are independent normals with one covariance across outcomes.

    The event shape is ``(r, q)``. Add ``basis @ U`` to the ``offset`` of a ``LatentRegression``,
    and ``MCECM`` integrates ``U`` out. It learns a ``variance`` that is an ``Exponential`` site
    and a ``correlation`` that is an ``LKJ`` site, and holds any that is not latent.

    Args:
        basis: A :class:`Basis`, or a matrix ``(n, r)``.
        variance: ``(..., q)``.
        correlation: ``(..., q, q)``. None makes the outcomes' effects independent.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"outcome_variance": constraints.positive}
    support = constraints.independent(constraints.real, 2)
    has_rsample = True

    def __init__(
        self,
        basis: Basis | Tensor,
        variance: Tensor,
        correlation: Tensor | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(variance, Tensor) or variance.dim() == 0:
            raise ValueError(f"variance must be a tensor of shape (..., q), got {variance!r}")
        size, batch_shape = variance.shape[-1], variance.shape[:-1]
        if correlation is not None:
            if correlation.shape[-2:] != (size, size):
                raise ValueError(
                    f"{size} variances need a correlation of shape (..., {size}, {size}), "
                    f"got {tuple(correlation.shape)}"
                )
            batch_shape = broadcast_shapes(batch_shape, correlation.shape[:-2])
        self.basis = basis if isinstance(basis, Basis) else Basis.dense(basis)
        self.outcome_variance, self.correlation = variance, correlation
        super().__init__(batch_shape, Size((self.basis.size, size)), validate_args=validate_args)
        if self._validate_args and correlation is not None:
            has_unit_diagonal = (correlation.diagonal(0, -2, -1) - 1).abs().max() < 1e-4
            if not has_unit_diagonal or torch.linalg.cholesky_ex(correlation).info.any():
                raise ValueError("correlation must be positive definite, with 1 on its diagonal")

    @property
    def mean(self) -> Tensor:
        return self.outcome_variance.new_zeros(self._extended_shape())

    @property
    def variance(self) -> Tensor:
        return self.outcome_variance[..., None, :].expand(self._extended_shape())

    @property
    def covariance_matrix(self) -> Tensor:
        """``(..., q, q)``, of each row of the effects."""
        if self.correlation is None:
            return self.outcome_variance.diag_embed()
        scale = self.outcome_variance.sqrt()
        return self.correlation * scale[..., None] * scale[..., None, :]

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        noise = self.outcome_variance.new_empty(self._extended_shape(sample_shape)).normal_()
        if self.correlation is not None:
            noise = noise @ torch.linalg.cholesky(self.correlation).to(noise.dtype).mT
        return noise * self.variance.sqrt()

    def log_prob(self, value: Tensor) -> Tensor:
        self._check(value)
        scale = self.outcome_variance.sqrt()
        white, log_scale = (value / scale[..., None, :]).mT, scale.log()
        if self.correlation is not None:
            factor = torch.linalg.cholesky(self.correlation.to(white.dtype))
            white = torch.linalg.solve_triangular(factor, white, upper=False)
            log_scale = log_scale + factor.diagonal(0, -2, -1).log()
        constant = self.basis.size * (log_scale + LOG_SQRT_2PI).sum(-1)
        return self._full(-white.square().sum((-2, -1)) / 2 - constant)
