"""The observation distributions: a latent Gaussian, seen through one link an outcome."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import torch
from torch import Size, Tensor
from torch.distributions import Gamma

from ..links import KnotLink, Link, columns
from ..ops import factors, linalg, sparse
from ..ops.gaussian import box, student
from ..ops.shapes import broadcast_shapes
from .base import BaseDistribution
from .constraints import Outcomes


class _Observed(BaseDistribution):
    """Everything but the latent mean."""

    loc: Tensor
    df: float | None = None
    loadings: Tensor | None = None

    def __init__(
        self,
        loc_shape: Size,
        device: torch.device,
        precision_matrix: Tensor,
        links: Sequence[str | Link],
        df: float | None,
        num_points: int,
        validate_args: bool | None,
    ) -> None:
        self.links, self.df = columns.as_links(links), _checked_df(df)
        self.precision_matrix, self.num_points = precision_matrix, num_points
        self._device = device  # a precision from a prior made of numbers is on the CPU
        size = len(self.links)
        if loc_shape[-1:] != (size,) or precision_matrix.shape[-2:] != (size, size):
            raise ValueError(
                f"{size} links need a mean of shape (..., {size}) and a precision_matrix of shape "
                f"(..., {size}, {size}); got {tuple(loc_shape)} and {tuple(precision_matrix.shape)}"
            )
        batch_shape = broadcast_shapes(
            loc_shape[:-1],
            precision_matrix.shape[:-2],
            *(link.gaps.shape[:-1] for link in self.links if isinstance(link, KnotLink)),
        )
        super().__init__(batch_shape, Size((size,)), validate_args=validate_args)
        if self._validate_args and torch.linalg.cholesky_ex(precision_matrix).info.any():
            raise ValueError("precision_matrix must be positive definite")

    @property
    def support(self) -> Outcomes:
        return Outcomes(self.links)

    @property
    def covariance_matrix(self) -> Tensor:
        """``(..., q, q)``, the covariance of the latent Gaussian."""
        return self._covariance().to(self.precision_matrix.dtype)

    @property
    def mean(self) -> Tensor:
        scale = self.covariance_matrix.diagonal(0, -2, -1).sqrt()
        loc = self.loc.expand(self._extended_shape())
        widths = student.even_scales(128, self.df, loc)
        return torch.stack([columns.means(self.links, loc, scale * x) for x in widths]).mean(0)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with torch.no_grad():
            loc = self.loc
            root = torch.linalg.cholesky(self._covariance()).to(loc.dtype)
            noise = loc.new_empty(self._extended_shape(sample_shape)).normal_()
            if self.df is not None:
                half = loc.new_tensor(self.df / 2)
                noise *= Gamma(half, half).sample((*noise.shape[:-1], 1)).rsqrt()
            return columns.observe(self.links, loc + torch.einsum("...kl,...l->...k", root, noise))

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            columns.check_outcomes(self.links, value)
        lower, upper = columns.intervals(self.links, value)
        latent = box.log_likelihood(
            lower, upper, self.loc, self._covariance(), self.num_points, self.df
        )
        jacobian = columns.log_jacobians(self.links, value.to(latent.dtype), lower == upper)
        return self._full(latent + jacobian.sum(-1))

    def _covariance(self) -> Tensor:
        covariance = linalg.invert(self.precision_matrix.to(self._device, torch.float64))
        if self.loadings is None:
            return covariance
        held = columns.unit_variance(self.links, covariance)
        return factors.total_covariance(covariance, self.loadings.to(covariance), held)


class LatentGaussian(_Observed):
    """``y[k] = links[k].observe(z[k])`` with ``z ~ N(loc, inverse(precision_matrix))``.

    The event shape is ``(q,)``. ``log_prob`` is the marginal likelihood of ``y``, with NaN entries
    integrated out. It is exact where at most two entries of a row are intervals, and beyond that
    a deterministic, differentiable quasi-Monte Carlo estimate.

    Args:
        loc: ``(..., q)``.
        precision_matrix: ``(..., q, q)``.
        links: ``q`` links, or their names.
        df: Degrees of freedom, above 2, that make ``z`` a Student's t: each row's precision is
            multiplied by a weight from ``Gamma(df / 2, df / 2)``. Any interval then needs the rule.
        num_points: Size of the quasi-Monte Carlo rule; best a power of two.
    """

    def __init__(
        self,
        loc: Tensor,
        precision_matrix: Tensor,
        links: Sequence[str | Link],
        *,
        df: float | None = None,
        num_points: int = 256,
        validate_args: bool | None = None,
    ) -> None:
        self.loc = loc
        super().__init__(
            loc.shape, loc.device, precision_matrix, links, df, num_points, validate_args
        )


class LatentRegression(_Observed):
    """A :class:`LatentGaussian` with ``loc = intercept + design @ coefficients + offset``.

    This is the observed site that ``MCECM`` fits. The last batch dimension is the ``n`` rows, which
    share the coefficients, the precision and the intercept. Batch dimensions of those come before
    the rows, whether or not they end in a 1 for them.

    Args:
        design: ``(n, p)``, dense or sparse.
        coefficients: ``(..., p, q)``.
        precision_matrix: ``(..., q, q)``.
        links: ``q`` links, or their names.
        intercept: ``(..., q)``.
        offset: Anything else in the latent mean; broadcasts to ``(..., n, q)``.
        loadings: ``(..., q, r)``, on standard normal factors that each row has, and that are
            integrated out. The residual covariance is then ``loadings @ loadings.T`` plus the
            inverse of the precision. Where a link does not identify the scale, the residual is
            divided by ``sqrt(1 + sum(loadings[k] ** 2))``, which keeps a variance of 1.
        df: Degrees of freedom of heavy-tailed residuals, as in :class:`LatentGaussian`.
        num_points: Size of the quasi-Monte Carlo rule of ``log_prob``.
    """

    def __init__(
        self,
        design: Tensor,
        coefficients: Tensor,
        precision_matrix: Tensor,
        links: Sequence[str | Link],
        *,
        intercept: Tensor | None = None,
        offset: Tensor | None = None,
        loadings: Tensor | None = None,
        df: float | None = None,
        num_points: int = 256,
        validate_args: bool | None = None,
    ) -> None:
        if design.dim() != 2 or coefficients.shape[-2:-1] != design.shape[1:]:
            raise ValueError(
                "design must have shape (n, p) and coefficients (..., p, q); "
                f"got {tuple(design.shape)} and {tuple(coefficients.shape)}"
            )
        # Predictive(parallel=True) leaves that 1 out for sites that have event dimensions.
        if intercept is not None and intercept.shape[:-1] == coefficients.shape[:-2]:
            intercept = _before_rows(intercept, 1)
        coefficients, precision_matrix = (
            _before_rows(coefficients, 2),
            _before_rows(precision_matrix, 2),
        )
        links = [_gaps_before_rows(link) for link in columns.as_links(links)]
        self.design, self.coefficients = design, coefficients
        self.intercept, self.offset = intercept, offset
        shape = broadcast_shapes(
            (*coefficients.shape[:-2], coefficients.shape[-1]), (len(design), 1)
        )
        for name, term in (("intercept", intercept), ("offset", offset)):
            try:
                shape = broadcast_shapes(shape, () if term is None else term.shape)
            except ValueError as error:
                raise ValueError(f"{name} must broadcast to {tuple(shape)}: {error}") from None
        if loadings is not None:
            if loadings.shape[-2:-1] != shape[-1:]:
                raise ValueError(
                    f"loadings must have shape (..., {shape[-1]}, r), got {tuple(loadings.shape)}"
                )
            self.loadings = _before_rows(loadings, 2)
            shape = broadcast_shapes(shape, self.loadings.shape[:-1])
        super().__init__(
            shape, design.device, precision_matrix, links, df, num_points, validate_args
        )

    @property
    def loc(self) -> Tensor:  # type: ignore[override]
        """``(..., n, q)``, the latent mean."""
        # Draws from a prior that was built from numbers have torch's default dtype.
        dtype = self.design.dtype if self.design.is_floating_point() else self.coefficients.dtype
        loc = sparse.product(self.design, self.coefficients.to(dtype))
        loc = loc.squeeze(-3) if loc.dim() > 2 else loc
        for term in (self.intercept, self.offset):
            loc = loc if term is None else loc + term
        return loc


def _checked_df(df: Any) -> float | None:
    """The degrees of freedom as a number. Infinitely many are the normal, which is None."""
    if df is not None and not (isinstance(df, numbers.Real) and df > 2):  # type: ignore[operator]
        raise ValueError(f"df must be None or a number above 2, for a finite variance; got {df!r}")
    return None if df is None or math.isinf(df) else float(df)


def _before_rows(parameter: Tensor, event_dim: int) -> Tensor:
    """Give a batch of parameters a last batch dimension of 1, unless it has one."""
    if parameter.shape[: parameter.dim() - event_dim][-1:] in ((), (1,)):
        return parameter
    return parameter.unsqueeze(-1 - event_dim)


def _gaps_before_rows(link: Link) -> Link:
    if isinstance(link, KnotLink) and link.gaps.dim() > 1:
        return link.with_gaps(_before_rows(link.gaps, 1))
    return link
