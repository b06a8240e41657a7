"""A residual covariance with a part of low rank: ``D (loadings @ loadings.T + covariance) D``.

``D`` is diagonal. It brings the total variance back to 1 in the outcomes that a mask ``(q,)`` marks
as having no scale of their own, so that factors do not change the meaning of a coefficient.
"""

import math

import torch
from torch import Tensor

from . import graphs, linalg

# A factor must gain this many times the log likelihood that the first component of noise would.
_NOISE_GAIN = 1.25
# Above the expected largest z score of the absent edges.
_EDGE_MARGIN = 0.4


def shrinkage(loadings: Tensor, unit_variance: Tensor) -> Tensor:
    """The diagonal of ``D``, ``(..., q, 1)``, for loadings ``(..., q, r)``."""
    return torch.where(unit_variance[:, None], 1 + loadings.square().sum(-1, True), 1).rsqrt()


def total_covariance(covariance: Tensor, loadings: Tensor, unit_variance: Tensor) -> Tensor:
    """``(..., q, q)``, from the ``covariance`` given the factors."""
    scale = shrinkage(loadings, unit_variance)
    return (covariance + loadings @ loadings.mT) * (scale * scale.mT)


def further_factors(correlation: Tensor, n: float, most: int, edges: bool) -> tuple[Tensor, int]:
    """Loadings ``(q, most)`` that ``correlation`` suggests, and how many ``n`` rows support.

    Each number of principal components is scored by its log likelihood, less a little more than
    noise would gain. With ``edges``, the best forest of edges is first added to each, so that a
    chain of edges does not pass for a factor.
    """
    q, (values, vectors) = len(correlation), linalg.eigh(correlation)
    most, spare = min(most, q - 1), max(most - q + 1, 0)
    values, vectors = values.flip(0)[:most].double().clamp(min=1), vectors.flip(1)[:, :most]
    scores, price = [], _NOISE_GAIN * _component_gain(noise_eigenvalue(n, q), n) + math.log(n)
    for count in range(most + 1):
        top = values[:count]
        rest = ((q - top.sum()) / (q - count)).clamp(min=1 / q)
        gain = -n / 2 * (top.log().sum() + (q - count) * rest.log())
        if edges:
            shared = vectors[:, :count] * (top - rest).sqrt().to(vectors)
            gain = gain + _forest_gain(correlation.addmm(shared, shared.mT, alpha=-1), n)
        scores.append(gain - count * price)
        if count < most and _component_gain(float(values[count] / rest), n) < price:
            break
    loadings = torch.nn.functional.pad(vectors * (values - 1).sqrt().to(vectors), (0, spare))
    return loadings, int(torch.stack(scores).nan_to_num(-torch.inf).argmax())


def noise_eigenvalue(n: float, q: int) -> float:
    """The largest of a correlation matrix of independent outcomes, by Marchenko and Pastur."""
    return (1 + math.sqrt(q / n)) ** 2


def edge_threshold(q: int) -> float:
    """A z score that the absent edges among ``q`` outcomes seldom reach."""
    return math.sqrt(2 * math.log(max(math.comb(q, 2), 2))) + _EDGE_MARGIN


def _component_gain(eigenvalue: float, n: float) -> float:
    return n / 2 * (eigenvalue - 1 - math.log(eigenvalue))


def _forest_gain(covariance: Tensor, n: float) -> Tensor:
    """The log likelihood of Chow and Liu's forest, less the price of its edges."""
    scale = covariance.diagonal().clamp(min=0.1).rsqrt()
    square = (covariance * scale * scale[:, None]).square_().clamp_(max=0.99).fill_diagonal_(0)
    gains = (-square).log1p_().mul_(-n / 2).sub_(edge_threshold(len(scale)) ** 2 / 2).relu_()
    used = gains.any(1).nonzero()[:, 0]
    gains = gains[used[:, None], used]
    return (gains * graphs.spanning_forest(gains)).sum() / 2
