"""Student's t: a normal whose precision is multiplied by a weight ``Gamma(df / 2, df / 2)``."""

import math
from statistics import NormalDist

import torch
from torch import Tensor

from . import normal


def log_density(distance: Tensor, size: int, df: float) -> Tensor:
    """Of the standard distribution in ``size`` dimensions, at a squared ``distance``."""
    constant = (
        math.lgamma((df + size) / 2) - math.lgamma(df / 2) - size / 2 * math.log(df * math.pi)
    )
    return constant - (df + size) / 2 * (distance / df).log1p()


def normal_score(value: Tensor, df: float | None) -> Tensor:
    """The standard normal quantile at the same probability, elementwise and in float64."""
    if df is None:
        return value
    # With value = sqrt(df) cot(angle), the tail is an integral of a power of the sine.
    nodes, weights = normal.gauss_legendre(32, value)
    angle = (math.sqrt(df) / value.abs()).atan()[..., None]
    # Under a high power, all the mass is near the end.
    first = (angle.sin() * math.exp(-40 / df)).asin()
    tail = (first.lerp(angle, nodes).sin().pow(df - 1) * (angle - first)) @ weights
    tail = tail * math.exp(math.lgamma((df + 1) / 2) - math.lgamma(df / 2)) / math.sqrt(math.pi)
    score = torch.special.ndtri(tail.clamp(1e-300, 0.5)).copysign(value)
    return value.where(value.isinf(), score)


def quantile(level: float, df: float | None) -> float:
    """Of the standard distribution, by bisection in the angle whose tangent it is."""
    score = NormalDist().inv_cdf(level)
    if df is None:
        return score
    angle = torch.zeros((), dtype=torch.float64, device="cpu")
    for step in range(2, 48):
        angle += math.pi / 2**step * (score - normal_score(angle.tan(), df)).sign()
    return math.tan(angle)


def log_score(lower: Tensor, upper: Tensor, scale: Tensor, df: float | None) -> Tensor:
    """As ``normal.log_score``, which is the case that ``df`` is None."""
    if df is None:
        return normal.log_score(lower, upper, scale)
    low, high = normal_score(lower / scale, df), normal_score(upper / scale, df)
    density = log_density((lower / scale).square(), 1, df) - scale.log()
    return density.where(lower == upper, normal.log_score(low, high, scale.new_ones(())))


def rough_weights(score: Tensor, df: float) -> Tensor:
    """Weights from standard normal ``score``: a cube root of a gamma is nearly normal."""
    variance = 2 / (9 * df)
    return (1 - variance + math.sqrt(variance) * score).clamp(min=0.02).pow(3)


def weight_quantiles(levels: Tensor, df: float) -> Tensor:
    """The quantiles of the weight, by Newton's method in its logarithm."""
    shape = levels.new_tensor(df / 2)
    log_gamma = (shape * rough_weights(torch.special.ndtri(levels), df)).log()
    for _ in range(8):
        below = torch.special.gammainc(shape, log_gamma.exp())
        slope = (shape * log_gamma - log_gamma.exp() - shape.lgamma()).exp() / below
        log_gamma = log_gamma - (below / levels).log() / slope
    return log_gamma.exp() / shape


def even_scales(count: int, df: float | None, like: Tensor) -> Tensor:
    """``(count,)`` equally likely factors of a normal's scale, which together make it a t.

    Without ``df`` there is only the factor 1.
    """
    if df is None:
        return like.new_ones(1)
    levels = (torch.arange(count, dtype=torch.float64, device=like.device) + 0.5) / count
    return weight_quantiles(levels, df).rsqrt().to(like)
