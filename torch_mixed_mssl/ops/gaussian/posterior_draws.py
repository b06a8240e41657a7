"""Random variates for Gibbs sampling, batched, and drawn on the device of their arguments."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

# From this many on, drawing in float32 saves more than the conversion costs.
_MANY_DRAWS = 512


def uniform(like: Tensor, generator: Generator, *shape: int) -> Tensor:
    """Draws from (0, 1) in the dtype of ``like``, and by default in its shape."""
    size = shape or like.shape
    if like.dtype == torch.float64 and math.prod(size) < _MANY_DRAWS:
        return torch.rand(size, generator=generator, dtype=like.dtype, device=like.device)
    draws = like.new_empty(size, dtype=torch.float32)
    return draws.uniform_(2**-25, 1 - 2**-23, generator=generator).to(like.dtype)


def normal(like: Tensor, generator: Generator, *shape: int) -> Tensor:
    """Standard normal draws, likewise."""
    size = shape or like.shape
    dtype = like.dtype if math.prod(size) < _MANY_DRAWS else torch.float32
    return torch.randn(size, generator=generator, dtype=dtype, device=like.device).to(like.dtype)


def diagonal_bound(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The least multiple ``(..., k)`` of a matrix's diagonal that bounds its quadratic form.

    Also returns a root ``(..., k, k)`` of their difference. Data imputed with that precision makes
    the coordinates of a normal likelihood independent.
    """
    scale = matrix.diagonal(0, -2, -1).clamp(min=1e-300).sqrt()[..., None]
    values, vectors = torch.linalg.eigh(matrix / scale / scale.mT)
    top = values[..., -1:]
    root = vectors * (top - values).sqrt()[..., None, :] @ vectors.mT  # whatever their signs
    return top * scale[..., 0].square(), scale * root


def gamma(shape: Tensor, generator: Generator) -> Tensor:
    """Gamma draws of rate 1, elementwise."""
    return torch._standard_gamma(shape, generator)  # torch.distributions takes no generator


def beta(first: Tensor, second: Tensor, generator: Generator) -> Tensor:
    """Beta draws, elementwise, which are never exactly 0 or 1."""
    part, rest = gamma(torch.stack([first, second]), generator)
    info = torch.finfo(part.dtype)
    return (part / (part + rest)).clamp(info.tiny, 1 - info.eps)


def bartlett(like: Tensor, df: float, generator: Generator) -> Tensor:
    """The Cholesky factors of standard Wishart draws, shaped ``(..., d, d)`` as ``like`` is."""
    halves = (df - torch.arange(like.shape[-1], device=like.device).to(like)) / 2
    diagonal = (2 * gamma(halves.expand(like.shape[:-1]), generator)).sqrt()
    return normal(like, generator).tril(-1) + diagonal.diag_embed()


def accepts(log_ratio: Tensor, generator: Generator) -> Tensor:
    """Metropolis decisions, elementwise. A NaN is a rejection."""
    return uniform(log_ratio, generator).log() < log_ratio


def from_precision(factor: Tensor, gradient: Tensor, noise: Tensor) -> Tensor:
    """``inverse(P) @ gradient`` plus standard ``noise`` brought to covariance ``inverse(P)``.

    ``factor`` ``(..., d, d)`` is the Cholesky factor of ``P``. The rest are ``(..., d, 1)``.
    """
    half = torch.linalg.solve_triangular(factor, gradient, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half + noise, upper=True)


def laplace_variance(size: Tensor, generator: Generator) -> Tensor:
    """The variance of the normal that a standard Laplace value of magnitude ``size`` came from.

    Its reciprocal is inverse Gaussian. This form of that sampler's roots holds down to 0.
    """
    half = normal(size, generator).square() / 2
    root = size + half + (half * (half + 2 * size)).sqrt()
    is_larger = uniform(size, generator) * (root + size) < root
    return torch.where(is_larger, root, size.square() / root).nan_to_num(0.0).clamp(min=1e-12)


def update_scale(
    value: Tensor, power: float, rate: Tensor | float, inverse_rate: Tensor, generator: Generator
) -> Tensor:
    """A Metropolis step for the density ``x**(power - 1) * exp(-(rate*x + inverse_rate/x) / 2)``.

    That is the generalised inverse Gaussian. It is log-concave in ``log(x)``, and the proposal is
    a logistic distribution at its mode there, so most steps are independent draws.
    """
    curvature = (rate * inverse_rate + power**2).sqrt()
    mode = (power + curvature) / rate if power > 0 else inverse_rate / (curvature - power)
    width = 0.6 * curvature.rsqrt()  # a logistic of scale 0.6 is close to the standard normal
    proposal = mode * (uniform(mode, generator).logit() * width).exp()
    both = torch.stack([proposal, value])
    log = (both / mode).log()
    target = power * log - (rate * both + inverse_rate / both) / 2
    weight = target + 2 * torch.logaddexp(log / (2 * width), log / (-2 * width))
    return torch.where(accepts(weight[0] - weight[1], generator), proposal, value)


class MatrixRegression(NamedTuple):
    """q outcomes regressed on r features, rotated so that the coefficients are independent.

    A priori the coefficients ``(..., q, r)`` are a root ``(..., q, q)`` times normal entries.
    """

    outcomes: Tensor  # (..., q, q)
    features: Tensor  # (..., r, r)
    score: Tensor  # (..., q, r)
    information: Tensor  # (..., q, r)

    @classmethod
    def of(cls, root: Tensor, precision: Tensor, cross: Tensor, gram: Tensor) -> "MatrixRegression":
        """From the noise's precision, and the features' products with outcomes and themselves."""
        left, outcomes = torch.linalg.eigh(root.mT @ precision @ root)
        right, features = torch.linalg.eigh(gram)
        outcomes = root @ outcomes
        information = (left[..., None] * right[..., None, :]).clamp(min=0)
        return cls(outcomes, features, outcomes.mT @ precision @ cross @ features, information)

    def draw(self, prior_precision: Tensor | float, generator: Generator) -> Tensor:
        """Rotated coefficients, when those normal entries have ``prior_precision``."""
        variance = (self.information + prior_precision).reciprocal()
        return (self.score * variance).addcmul_(variance.sqrt(), normal(variance, generator))

    def restore(self, rotated: Tensor) -> Tensor:
        """The coefficients that rotated ones stand for."""
        return self.outcomes @ rotated @ self.features.mT
