"""The standard normal distribution on an interval, stable far into its tails."""

import math

import numpy as np
import torch
from torch import Tensor

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_SQRT_HALF = math.sqrt(0.5)
# No float64 can tell the normal distribution function from 1 above this.
_TOP = 8.3
# How far out the distribution function keeps full precision, and where it underflows.
_REACH = {torch.float32: (11.0, 12.5), torch.float64: (36.0, 37.2)}
# Up to here, float32 still resolves the quantiles of a tail by erfinv, which is the fast way.
_COARSE_REACH = 4.0


def finite(bound: Tensor) -> Tensor:
    """Replace infinite float64 bounds by huge ones, whose gradient is 0 and not NaN."""
    return bound.clamp(-1e100, 1e100)


def log_density(x: Tensor) -> Tensor:
    """Log density of the standard normal, elementwise."""
    return -0.5 * x.square() - LOG_SQRT_2PI


def log_mass(lower: Tensor, upper: Tensor) -> Tensor:
    """``log(Phi(upper) - Phi(lower))``, elementwise and differentiable.

    Expects float64 and ``lower < upper``. Accurate for any width and any distance from 0.
    """
    near = torch.minimum(upper, -lower).clamp(max=2 * _TOP)
    far = torch.maximum(torch.minimum(lower, -upper), near.clamp(max=0) - 2 * _TOP)
    width, middle = near - far, 0.5 * (near + far)
    narrow = width * (1 + middle.abs()) < 1e-2
    series = width.log() + log_density(middle) + width.square() * (middle.square() - 1) / 24
    log_near = torch.special.log_ndtr(near)
    log_ratio = (torch.special.log_ndtr(far) - log_near).masked_fill(narrow, -1.0)
    return torch.where(narrow, series, log_near + torch.log(-torch.expm1(log_ratio)))


def log_score(lower: Tensor, upper: Tensor, scale: Tensor) -> Tensor:
    """Log likelihood under ``N(0, scale**2)``: a density where ``lower == upper``, else a mass."""
    point = lower == upper
    lower, upper = finite(lower) / scale, finite(upper) / scale
    mass = log_mass(lower, torch.where(point, lower + 1, upper))
    return torch.where(point, log_density(lower * point) - scale.log(), mass)


def gauss_legendre(num_nodes: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Quadrature nodes and weights on (0, 1), each ``(num_nodes,)``, placed as ``like`` is."""
    nodes, weights = np.polynomial.legendre.leggauss(num_nodes)
    return like.new_tensor((nodes + 1) / 2), like.new_tensor(weights / 2)


def precise_moments(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """Mean and variance of the truncated standard normal, to full relative precision.

    Quadrature avoids the cancellation of the closed forms, at 64 times their memory.
    """
    mode = torch.zeros_like(lower).clamp(lower, upper)
    radius = (mode.square() + 80).sqrt()
    start = torch.maximum(lower, -radius) - mode
    stop = torch.minimum(upper, radius) - mode
    nodes, weights = gauss_legendre(64, mode)
    step = torch.lerp(start[..., None], stop[..., None], nodes)
    weights = torch.softmax(weights.log() - step * (mode[..., None] + 0.5 * step), -1)
    shift = (weights * step).sum(-1)
    return mode + shift, (weights * (step - shift[..., None]).square()).sum(-1)


class StandardInterval:
    """Quantiles and moments of the truncated standard normal, for inner loops.

    The interval is reflected into the lower tail, where ``erfc`` is precise. Beyond the reach
    of the dtype (11 in float32, 36 in float64) the distribution is a scaled copy of the one at
    that reach: its mean is right to 0.1% of its standard deviation, and its variance to 2%.
    Bounds may be infinite or equal. Nothing here waits for the device.

    Args:
        lower, upper: Bounds of one shape. A ``lower`` of None is minus infinity, and saves work.
        one_sided: Promise that no interval has two finite bounds, which saves a third of the work.
        coarse: Reach only to 4, for faster quantiles. Beyond it, the mean is right to 2% of the
            standard deviation, and the variance to 10%.
    """

    def __init__(
        self, lower: Tensor | None, upper: Tensor, one_sided: bool = False, coarse: bool = False
    ) -> None:
        reach, floor = _REACH[upper.dtype]
        reach, self._coarse = _COARSE_REACH if coarse else reach, coarse
        near, self._sign = upper, None
        if lower is not None:
            reflected = -lower
            near, self._sign = (
                upper.minimum(reflected),
                upper.new_ones(()).copysign(reflected - upper),
            )
        near = near.clamp(max=_TOP)
        self._near = near.clamp(min=-reach)
        depth = near.clamp(max=-reach)
        self._reach, self._depth = reach, depth
        self._shrink = depth.new_full((), -reach - 2 / reach) / depth.addcdiv(
            depth.new_full((), 2), depth
        )
        self._origin = near.addcmul(self._near, self._shrink, value=-1)
        self._cdf_near = _twice_cdf(self._near)
        self._far: Tensor | None = None
        if lower is not None and not one_sided:
            width = (near - torch.minimum(lower, -upper)).clamp(max=2 * floor)
            self._far = self._near.addcdiv(width, self._shrink, value=-1).clamp(min=-floor)
            self._cdf_far = _twice_cdf(self._far)

    def quantile(self, uniform: Tensor) -> Tensor:
        """The quantiles at ``uniform``, which broadcasts against the bounds."""
        eps = torch.finfo(uniform.dtype).eps
        level = uniform
        if self._sign is not None:
            level = uniform.new_full((), 0.5).addcmul(self._sign, uniform - 0.5)
        level = level if self._coarse else level.clamp(eps / 4, 1 - eps)
        twice = (
            level * self._cdf_near
            if self._far is None
            else self._cdf_far.lerp(self._cdf_near, level)
        )
        if self._coarse:
            folded = twice.sub_(1).clamp_(eps - 1, 1 - eps).erfinv_().div_(_SQRT_HALF)
        else:
            folded = torch.special.ndtri(0.5 * twice)
        folded = folded.minimum(self._near)
        return self._unfold(folded if self._far is None else folded.maximum(self._far))

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance."""
        near, far = self._near, self._far
        if far is None:
            mean = -_twice_density(near) / self._cdf_near
            variance = (1 + mean * (near - mean)).clamp(min=0)
        else:
            mass = (self._cdf_near - self._cdf_far).clamp(min=torch.finfo(near.dtype).tiny)
            at_near, at_far = _twice_density(near) / mass, _twice_density(far) / mass
            # The differences cancel in narrow bins, where these bounds are tight instead.
            mean = (at_far - at_near).clamp(0.5 * (far + near), near)
            variance = 1 + (far - mean) * at_far - (near - mean) * at_near
            variance = torch.minimum(variance.clamp(min=0), (near - far).square() / 12)
        return self._unfold(mean), variance * self._shrink.square()

    def log_tail_mass(self) -> Tensor:
        """The log probability of a one-sided interval. Beyond the reach, the tail is a hazard."""
        # That hazard is the depth plus the mean excess, which is ``excess`` at the reach.
        reach, excess = self._reach, 1 / (self._reach + 2 / self._reach)
        hazard = (self._shrink * excess).sub_(self._depth)
        constant = math.log((reach + excess) / 2) + reach**2 / 2
        log_ratio = (self._cdf_near / hazard).log().add(constant)
        return log_ratio.addcmul(self._depth, self._depth, value=-0.5)

    def _unfold(self, folded: Tensor) -> Tensor:
        value = self._origin.addcmul(folded, self._shrink)
        return value if self._sign is None else self._sign * value


def _twice_cdf(x: Tensor) -> Tensor:
    return torch.erfc(x * -_SQRT_HALF)


def _twice_density(x: Tensor) -> Tensor:
    return torch.exp(x.new_full((), math.log(2) - LOG_SQRT_2PI).addcmul(x, x, value=-0.5))


def cdf(x: Tensor) -> Tensor:
    """The standard normal distribution function, which unlike ``ndtr`` keeps its lower tail."""
    return 0.5 * _twice_cdf(x)
