"""Supports of the distributions, with the bijections that SVI and NUTS need."""

from collections.abc import Sequence

import torch
from torch import Size, Tensor
from torch.distributions import biject_to, constraints, transform_to
from torch.distributions.transforms import CorrCholeskyTransform, Transform
from torch.nn.functional import logsigmoid

from ..links import Link, columns
from ..ops import linalg


class UnitVariancePrecision(constraints.Constraint):
    """Positive definite ``(q, q)`` matrices whose inverse has some diagonal entries equal to 1.

    Args:
        unit_variance: ``q`` booleans: which latent variances are 1.
        diagonal: Whether all entries off the diagonal are 0.
    """

    event_dim = 2

    def __init__(self, unit_variance: Sequence[bool], diagonal: bool = False) -> None:
        self.unit_variance = tuple(bool(flag) for flag in unit_variance)
        self.diagonal = diagonal
        super().__init__()

    def check(self, value: Tensor) -> Tensor:
        value = value.detach().double()
        scale = value.diagonal(0, -2, -1).abs().sqrt()
        asymmetry = (value - value.mT) / (scale[..., None] * scale[..., None, :])
        valid = (asymmetry.abs() < 1e-5).flatten(-2).all(-1)
        valid = valid & (torch.linalg.cholesky_ex(value).info == 0)
        variance = linalg.invert(value).diagonal(0, -2, -1)
        # Rounding a precision matrix to float32 moves its inverse in proportion to its size.
        error = (variance - 1).abs() / (1e-3 + 1e-5 * scale.square())
        valid = valid & (error[..., list(self.unit_variance)] < 1).all(-1)
        if self.diagonal:
            valid = valid & (value.tril(-1) == 0).flatten(-2).all(-1)
        return valid

    def __repr__(self) -> str:
        return f"UnitVariancePrecision({list(self.unit_variance)}, diagonal={self.diagonal})"


class UnitVarianceTransform(Transform):
    """The bijection from vectors ``(..., d)`` onto a :class:`UnitVariancePrecision`.

    The vector holds the unconstrained correlations, then the logs of the free standard
    deviations. The Jacobian is that of the free entries of the precision matrix: those above the
    diagonal, and those on it whose variance is free. They determine the others.
    """

    domain = constraints.real_vector
    bijective = True

    def __init__(self, support: UnitVariancePrecision, cache_size: int = 0) -> None:
        super().__init__(cache_size=cache_size)
        self.codomain = self._support = support
        self._size = size = len(support.unit_variance)
        self._free = [k for k in range(size) if not support.unit_variance[k]]
        self._held = [k for k in range(size) if support.unit_variance[k]]
        self._num_pairs = 0 if support.diagonal else size * (size - 1) // 2

    def with_cache(self, cache_size: int = 1) -> "UnitVarianceTransform":
        return UnitVarianceTransform(self._support, cache_size)

    def forward_shape(self, shape: Sequence[int]) -> Size:
        return Size((*shape[:-1], self._size, self._size))

    def inverse_shape(self, shape: Sequence[int]) -> Size:
        return Size((*shape[:-2], self._num_pairs + len(self._free)))

    def _call(self, x: Tensor) -> Tensor:
        root, log_scale = self._unpack(x)
        identity = torch.eye(self._size, dtype=root.dtype, device=root.device)
        whitener = torch.linalg.solve_triangular(root, identity, upper=False)
        whitener = whitener * torch.exp(-log_scale)[..., None, :]
        return (whitener.mT @ whitener).to(x.dtype)

    def _inverse(self, y: Tensor) -> Tensor:
        root = torch.linalg.cholesky(linalg.invert(y.double()))
        scale = root.norm(dim=-1)
        parts = [scale[..., self._free].log()]
        if self._num_pairs:
            parts.insert(0, CorrCholeskyTransform().inv(root / scale[..., None]))
        return torch.cat(parts, -1).to(y.dtype)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        root, log_scale = self._unpack(x)
        total = len(self._free) * x.new_tensor(2.0, dtype=root.dtype).log()
        if not self._num_pairs:
            return (total - 2 * log_scale.sum(-1)).to(x.dtype)
        # The chain runs through the correlation's factor, the correlation and the covariance.
        pairs = x[..., : self._num_pairs].double()
        total = total + CorrCholeskyTransform().log_abs_det_jacobian(pairs, root)
        powers = torch.arange(self._size - 1, -1, -1, device=x.device) - 2 * (self._size + 1)
        total = total + (powers * root.diagonal(0, -2, -1).log()).sum(-1)
        total = total - (self._size + 1) * log_scale.sum(-1)
        held = root[..., self._held, :]
        factor = torch.linalg.cholesky_ex((held @ held.mT).square()).L
        return (total + 2 * factor.diagonal(0, -2, -1).log().sum(-1)).to(x.dtype)

    def _unpack(self, x: Tensor) -> tuple[Tensor, Tensor]:
        x = x.double()
        identity = torch.eye(self._size, dtype=x.dtype, device=x.device)
        log_scale = x[..., self._num_pairs :] @ identity[self._free]
        if not self._num_pairs:
            return identity, log_scale
        return CorrCholeskyTransform()(x[..., : self._num_pairs]), log_scale


class Bounds(constraints.Constraint):
    """``[low, high]``, where unlike in ``constraints.interval`` any bound may be infinite."""

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.low, self.high = low, high
        super().__init__()

    def check(self, value: Tensor) -> Tensor:
        return (self.low <= value) & (value <= self.high)

    def __repr__(self) -> str:
        return f"Bounds(low={self.low}, high={self.high})"


class _BoundsTransform(Transform):
    """Entry by entry: a sigmoid between two finite bounds, an exponential beside one."""

    domain = constraints.real
    bijective = True

    def __init__(self, bounds: Bounds, cache_size: int = 0) -> None:
        super().__init__(cache_size=cache_size)
        self.codomain = self._bounds = bounds
        self._has_low, self._has_high = bounds.low.isfinite(), bounds.high.isfinite()
        self._low, self._high = (x.nan_to_num(0.0, 0.0, 0.0) for x in (bounds.low, bounds.high))
        self._width = torch.where(self._has_low & self._has_high, self._high - self._low, 1)

    def with_cache(self, cache_size: int = 1) -> "_BoundsTransform":
        return _BoundsTransform(self._bounds, cache_size)

    def _call(self, x: Tensor) -> Tensor:
        growth = self._pick(0 * x, x, -x, 0 * x).exp()
        between = (self._low + self._width * x.sigmoid()).clamp(max=self._bounds.high)
        return self._pick(between, self._low + growth, self._high - growth, x)

    def _inverse(self, y: Tensor) -> Tensor:
        above = torch.where(self._has_low, y - self._low, 1).log()
        below = torch.where(self._has_high, self._high - y, 1).log()
        return torch.where(self._has_low | self._has_high, above - below, y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self._pick(self._width.log() + logsigmoid(x) + logsigmoid(-x), x, -x, 0 * x)

    def _pick(self, both: Tensor, low: Tensor, high: Tensor, neither: Tensor) -> Tensor:
        return torch.where(
            self._has_low,
            torch.where(self._has_high, both, low),
            torch.where(self._has_high, high, neither),
        )


class Outcomes(constraints.Constraint):
    """Vectors ``(q,)`` whose entries are valid for their links, or NaN."""

    event_dim = 1

    def __init__(self, links: Sequence[Link]) -> None:
        self.links = links
        super().__init__()

    def check(self, value: Tensor) -> Tensor:
        pairs = zip(self.links, value.unbind(-1), strict=True)
        return columns.stack_columns([columns.accepted(*pair) for pair in pairs]).all(-1)

    def __repr__(self) -> str:
        return f"Outcomes({list(self.links)})"


for _registry in (biject_to, transform_to):
    _registry.register(UnitVariancePrecision, UnitVarianceTransform)
    _registry.register(Bounds, _BoundsTransform)
