"""Gaussian effects of groups, places, relatives or covariates, and priors of their covariance."""

from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from torch import Size, Tensor
from torch.distributions import constraints

from ..ops import linalg
from ..ops.basis import Basis
from ..ops.gaussian.normal import LOG_SQRT_2PI
from ..ops.shapes import broadcast_shapes
from .base import BaseDistribution, as_tensors


class LKJ(dist.LKJ):
    """Pyro's prior ``det ** (concentration - 1)`` on correlation matrices, mended for plates."""

    def expand(self, batch_shape: Any, _instance: Any = None) -> "LKJ":
        concentration = self.concentration.expand(batch_shape)
        return LKJ(self.dim, concentration, validate_args=self._validate_args)


class GaussianEffects(BaseDistribution):
    """Effects ``U`` whose ``r`` rows are independent normals with one covariance across outcomes.

    The event shape is ``(r, q)``. Row ``j`` has the covariance ``scale[j] ** 2 * G``, with
    ``G = loadings @ loadings.T + sd * correlation * sd.T`` and ``sd`` the root of ``variance``.

    Add ``basis @ U`` to the ``offset`` of a ``LatentRegression``, and ``MCECM`` integrates ``U``
    out. It learns a ``variance`` that is an ``Exponential`` site and a ``correlation`` that is an
    ``LKJ`` site, and holds any that is not latent. With ``loadings``, or one ``scale`` for all
    rows, every argument may be latent, under any prior. For ``MCECM.posterior``, ``basis @ U`` may
    instead be the ``loc`` of the coefficients' ``SpikeSlabNormal``.

    Args:
        basis: A :class:`Basis`, or a matrix ``(n, r)``. For coefficients it is ``(p, r)``.
        variance: ``(..., q)``.
        correlation: ``(..., q, q)``. None is the identity.
        loadings: ``(..., q, m)``, of a part of low rank; see :class:`FactorLoadings`.
        scale: ``(..., r)`` or ``(..., 1)``. None is 1.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"outcome_variance": constraints.positive}
    support = constraints.independent(constraints.real, 2)
    has_rsample = True
    loadings: Tensor | None = None  # for a pickle that has none
    scale: Tensor | None = None

    def __init__(
        self,
        basis: Basis | Tensor,
        variance: Tensor,
        correlation: Tensor | None = None,
        *,
        loadings: Tensor | None = None,
        scale: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if not isinstance(variance, Tensor) or variance.dim() == 0:
            raise ValueError(f"variance must be a tensor of shape (..., q), got {variance!r}")
        self.basis = basis if isinstance(basis, Basis) else Basis.dense(basis)
        size, batch_shape = variance.shape[-1], variance.shape[:-1]
        if correlation is not None:
            if correlation.shape[-2:] != (size, size):
                raise ValueError(
                    f"{size} variances need a correlation of shape (..., {size}, {size}), "
                    f"got {tuple(correlation.shape)}"
                )
            batch_shape = broadcast_shapes(batch_shape, correlation.shape[:-2])
        if loadings is not None:
            if loadings.shape[-2:-1] != (size,):
                raise ValueError(
                    f"{size} variances need loadings of shape (..., {size}, m), "
                    f"got {tuple(loadings.shape)}"
                )
            batch_shape = broadcast_shapes(batch_shape, loadings.shape[:-2])
        if scale is not None:
            if scale.shape[-1:] not in ((), (1,), (self.basis.size,)):
                raise ValueError(
                    f"scale must broadcast to (..., {self.basis.size}), got {tuple(scale.shape)}"
                )
            batch_shape = broadcast_shapes(batch_shape, scale.shape[:-1])
        self.outcome_variance, self.correlation = variance, correlation
        self.loadings, self.scale = loadings, scale
        super().__init__(batch_shape, Size((self.basis.size, size)), validate_args=validate_args)
        if self._validate_args and correlation is not None:
            has_unit_diagonal = (correlation.diagonal(0, -2, -1) - 1).abs().max() < 1e-4
            if not has_unit_diagonal or torch.linalg.cholesky_ex(correlation).info.any():
                raise ValueError("correlation must be positive definite, with 1 on its diagonal")
        if self._validate_args and scale is not None and not (scale > 0).all():
            raise ValueError("scale must be positive")

    @property
    def covariance_matrix(self) -> Tensor:
        """``G``, ``(..., q, q)``."""
        root = self._own_root()
        own = root @ root.mT
        return own if self.loadings is None else own + self.loadings @ self.loadings.mT

    @property
    def mean(self) -> Tensor:
        return self.outcome_variance.new_zeros(self._extended_shape())

    @property
    def variance(self) -> Tensor:
        diagonal = self.covariance_matrix.diagonal(0, -2, -1)[..., None, :]
        return (self._row_scale().square() * diagonal).expand(self._extended_shape())

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        noise = self.outcome_variance.new_empty(self._extended_shape(sample_shape)).normal_()
        return noise @ self._root().mT * self._row_scale()

    def log_prob(self, value: Tensor) -> Tensor:
        self._check(value)
        scale = self._row_scale()
        log_prob = _normal_columns((value / scale).mT, self._root())
        return self._full(log_prob - scale.log().expand(self.shape()).sum((-2, -1)))

    def _own_root(self) -> Tensor:
        deviation = self.outcome_variance.sqrt()
        if self.correlation is None:
            return deviation.diag_embed()
        return deviation[..., None] * torch.linalg.cholesky(self.correlation)

    def _root(self) -> Tensor:
        if self.loadings is None:
            return self._own_root()
        return torch.linalg.cholesky_ex(self.covariance_matrix).L

    def _row_scale(self) -> Tensor:
        return self.outcome_variance.new_ones(()) if self.scale is None else self.scale[..., None]


class FactorLoadings(BaseDistribution):
    """Loadings ``(q, m)`` whose column ``c`` is ``N(0, scale[c] ** 2 * inverse(precision))``.

    Args:
        scale: ``(..., m)``.
        precision_matrix: ``(..., q, q)``. With the residuals' own precision, effects are a priori
            in the residuals' units, and correlated as those are.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"scale": constraints.positive}
    support = constraints.independent(constraints.real, 2)
    has_rsample = True

    def __init__(
        self, scale: Tensor, precision_matrix: Tensor, validate_args: bool | None = None
    ) -> None:
        self.scale, self.precision_matrix = as_tensors(scale, precision_matrix)
        if self.scale.dim() < 1 or precision_matrix.dim() < 2:
            raise ValueError("scale must have shape (..., m), and precision_matrix (..., q, q)")
        batch_shape = broadcast_shapes(scale.shape[:-1], precision_matrix.shape[:-2])
        event_shape = Size((precision_matrix.shape[-1], scale.shape[-1]))
        super().__init__(batch_shape, event_shape, validate_args=validate_args)

    @property
    def mean(self) -> Tensor:
        return self.scale.new_zeros(self._extended_shape())

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        noise = self.scale.new_empty(self._extended_shape(sample_shape)).normal_()
        return self._root() @ noise * self.scale[..., None, :]

    def log_prob(self, value: Tensor) -> Tensor:
        self._check(value)
        log_prob = _normal_columns(value / self.scale[..., None, :], self._root())
        return self._full(log_prob - value.shape[-2] * self.scale.log().sum(-1))

    def _root(self) -> Tensor:
        return torch.linalg.cholesky_ex(linalg.invert(self.precision_matrix.to(self.scale))).L


def _normal_columns(value: Tensor, root: Tensor) -> Tensor:
    """The log density of columns ``(..., q, k)`` whose covariance has a lower Cholesky ``root``."""
    white = torch.linalg.solve_triangular(root.to(value), value, upper=False)
    constant = value.shape[-1] * (root.diagonal(0, -2, -1).log() + LOG_SQRT_2PI).sum(-1)
    return -white.square().sum((-2, -1)) / 2 - constant
