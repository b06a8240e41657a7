"""Intercepts and slopes that outcomes have in common, and the prior of their covariance."""

import math
from typing import Any, ClassVar

import torch
from torch import Size, Tensor
from torch.distributions import Chi2, Transform, biject_to, constraints, transform_to

from ..ops import linalg
from ..ops.gaussian.normal import LOG_SQRT_2PI
from ..ops.shapes import broadcast_shapes
from .base import BaseDistribution


class CommunityEffects(BaseDistribution):
    """Coefficients ``W`` of a design, which are alike in outcomes that are alike.

    The event shape is ``(d, q)``. ``W / outcome_scale`` is matrix normal with mean 0. Its
    covariance between rows is ``V``, the inverse of ``precision_matrix``, and between outcomes

    ``G = traits @ diag(trait_scale ** 2) @ traits.T + signal * phylogeny + (1 - signal) * I``.

    Add ``design @ W`` to the ``offset`` of a ``LatentRegression`` without an intercept, and
    ``MCECM`` integrates ``W`` out. It learns a ``precision_matrix`` that is a
    :class:`CommunityPrecision` site, a ``trait_scale`` that is a ``HalfCauchy`` site and a
    ``signal`` that is a ``Uniform(0, 1)`` site, and holds any that is not latent.

    Args:
        design: ``(n, d)``, a column of ones and then standardised covariates.
        precision_matrix: ``(..., d, d)``.
        traits: ``(q, m)``. A column of ones gives a mean that all outcomes share.
        trait_scale: ``(..., m)``.
        phylogeny: ``(q, q)``, a correlation matrix, or None.
        signal: ``(...)``, from 0 to 1. It comes with a phylogeny.
        outcome_scale: ``(q,)``, the outcomes' units. None is 1.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"trait_scale": constraints.nonnegative}
    support = constraints.independent(constraints.real, 2)
    has_rsample = True

    def __init__(
        self,
        design: Tensor,
        precision_matrix: Tensor,
        traits: Tensor,
        trait_scale: Tensor,
        phylogeny: Tensor | None = None,
        signal: Tensor | None = None,
        *,
        outcome_scale: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if design.dim() != 2 or traits.dim() != 2:
            raise ValueError("design must have shape (n, d), and traits (q, m)")
        if (phylogeny is None) != (signal is None):
            raise ValueError("phylogeny and signal must be given together")
        (q, m), d = traits.shape, design.shape[1]
        for name, value, shape in (
            ("precision_matrix", precision_matrix, (d, d)),
            ("trait_scale", trait_scale, (m,)),
            ("phylogeny", phylogeny, (q, q)),
            ("outcome_scale", outcome_scale, (q,)),
        ):
            if value is not None and value.shape[-len(shape) :] != shape:
                raise ValueError(f"{name} must end in the shape {shape}, got {tuple(value.shape)}")
        self.design, self.precision_matrix = design, precision_matrix
        self.traits, self.trait_scale = traits, trait_scale
        self.phylogeny, self.signal = phylogeny, signal
        self.outcome_scale = traits.new_ones(q) if outcome_scale is None else outcome_scale
        batch_shape = broadcast_shapes(
            precision_matrix.shape[:-2],
            trait_scale.shape[:-1],
            () if signal is None else signal.shape,
        )
        super().__init__(batch_shape, Size((d, q)), validate_args=validate_args)

    @property
    def outcome_covariance(self) -> Tensor:
        """``G``, ``(..., q, q)``."""
        loadings = self.traits * self.trait_scale[..., None, :]
        own = torch.ones_like(self.outcome_scale).diag()
        if self.phylogeny is not None and self.signal is not None:
            own = own + self.signal[..., None, None] * (self.phylogeny - own)
        return own + loadings @ loadings.mT

    @property
    def mean(self) -> Tensor:
        return self.traits.new_zeros(self._extended_shape())

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        noise = self.traits.new_empty(self._extended_shape(sample_shape)).normal_()
        rows, columns = self._roots()
        return torch.linalg.solve_triangular(rows.mT, noise @ columns.mT, upper=True)

    def log_prob(self, value: Tensor) -> Tensor:
        self._check(value)
        (d, q), (rows, columns) = self.event_shape, self._roots()
        white = torch.linalg.solve_triangular(columns, value.mT @ rows, upper=False)
        log_det = q * _log_det(rows) - d * _log_det(columns)
        return self._full(log_det - white.square().sum((-2, -1)) / 2 - d * q * LOG_SQRT_2PI)

    def _roots(self) -> tuple[Tensor, Tensor]:
        """Cholesky factors of the rows' precision, and of the columns' covariance."""
        columns = self.outcome_scale[:, None] * linalg.cholesky(self.outcome_covariance)
        return linalg.cholesky(self.precision_matrix), columns


class _PositiveDefinite(type(constraints.positive_definite)):  # type: ignore[misc]
    """Torch's own has no bijection, which NUTS needs."""


class CommunityPrecision(BaseDistribution):
    """The Wishart prior of a precision matrix ``(d, d)`` of an intercept and ``d - 1`` slopes.

    Its mean is diagonal: ``scale[0] ** -2`` for the intercept, and ``scale[1] ** -2`` for a slope.

    Args:
        size: ``d``.
        df: Degrees of freedom, above ``d - 1``.
        scale: ``(..., 2)``. ``MCECM`` learns one that is a ``HalfCauchy`` site.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"scale": constraints.positive}
    support = _PositiveDefinite()
    has_rsample = True

    def __init__(
        self, size: int, df: float, scale: Tensor, validate_args: bool | None = None
    ) -> None:
        if scale.shape[-1:] != (2,) or not df > size - 1:
            raise ValueError(
                f"scale must have shape (..., 2), and df be above {size - 1}; "
                f"got {tuple(scale.shape)} and {df}"
            )
        self.df, self.scale = df, scale
        super().__init__(scale.shape[:-1], Size((size, size)), validate_args=validate_args)

    @property
    def mean(self) -> Tensor:
        return self._row_scale().pow(-2).diag_embed().expand(self._extended_shape())

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        """By Bartlett's decomposition."""
        noise = self.scale.new_empty(self._extended_shape(sample_shape)).normal_()
        steps = torch.arange(noise.shape[-1], device=noise.device).to(noise)
        freedom = (self.df - steps).expand(noise.shape[:-1])
        root = noise.tril(-1) + Chi2(freedom).rsample().sqrt().diag_embed()
        root = root / self._row_scale()[..., None]
        return root @ root.mT / self.df

    def log_prob(self, value: Tensor) -> Tensor:
        self._check(value)
        d, rate = self.event_shape[0], self.df * self._row_scale().square() / 2
        constant = sum(math.lgamma((self.df - j) / 2) + j * math.log(math.pi) / 2 for j in range(d))
        terms = self.df / 2 * rate.log() - rate * value.diagonal(0, -2, -1)
        log_det = (self.df - d - 1) * _log_det(linalg.cholesky(value))
        return self._full(terms.sum(-1) + log_det - constant)

    def _row_scale(self) -> Tensor:
        return self.scale[..., [0] + [1] * (self.event_shape[0] - 1)]


class _LogCholesky(Transform):
    """From the lower triangle of a Cholesky factor, with logarithms on its diagonal."""

    domain, codomain, bijective = constraints.real_vector, CommunityPrecision.support, True

    def _call(self, x: Tensor) -> Tensor:
        packed = self._unpack(x)
        root = packed.tril(-1) + packed.diagonal(0, -2, -1).exp().diag_embed()
        product = root @ root.mT
        return (product + product.mT) / 2

    def _inverse(self, y: Tensor) -> Tensor:
        root = linalg.cholesky(y)
        packed = root.tril(-1) + root.diagonal(0, -2, -1).log().diag_embed()
        return packed[..., *torch.tril_indices(*y.shape[-2:], device=y.device)]

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        d = y.shape[-1]
        powers = torch.arange(d + 1, 1, -1, device=x.device)
        return (powers * self._unpack(x).diagonal(0, -2, -1)).sum(-1) + d * math.log(2)

    def forward_shape(self, shape: Any) -> Size:
        return Size((*shape[:-1], *[math.isqrt(2 * shape[-1])] * 2))

    def inverse_shape(self, shape: Any) -> Size:
        return Size((*shape[:-2], math.comb(shape[-1] + 1, 2)))

    def _unpack(self, x: Tensor) -> Tensor:
        packed = x.new_zeros(self.forward_shape(x.shape))
        packed[..., *torch.tril_indices(*packed.shape[-2:], device=x.device)] = x
        return packed


for _registry in (biject_to, transform_to):
    _registry.register(_PositiveDefinite, lambda constraint: _LogCholesky())


def _log_det(root: Tensor) -> Tensor:
    return root.diagonal(0, -2, -1).log().sum(-1)
