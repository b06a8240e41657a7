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
# Of a factor analysis that only has to rank the numbers of factors.
_EM_STEPS, _LEAST_UNIQUE = 8, 0.1


def shrinkage(loadings: Tensor, unit_variance: Tensor) -> Tensor:
    """The diagonal of ``D``, ``(..., q, 1)``, for loadings ``(..., q, r)``."""
    return torch.where(unit_variance[:, None], 1 + loadings.square().sum(-1, True), 1).rsqrt()


def total_covariance(covariance: Tensor, loadings: Tensor, unit_variance: Tensor) -> Tensor:
    """``(..., q, q)``, from the ``covariance`` given the factors."""
    scale = shrinkage(loadings, unit_variance)
    return (covariance + loadings @ loadings.mT) * (scale * scale.mT)


def further_factors(correlation: Tensor, n: float, most: int, edges: bool) -> tuple[Tensor, int]:
    """Loadings ``(q, most)`` that ``correlation`` suggests, and how many ``n`` rows support.

    Each number of factors is scored by its log likelihood, less a little more than
    noise would gain. With ``edges``, the best forest of edges is first added to each, so that a
    chain of edges does not pass for a factor.
    """
    q, (values, vectors) = len(correlation), linalg.eigh(correlation)
    most, spare = min(most, q - 1), max(most - q + 1, 0)
    values, vectors = values.flip(0)[:most].double().clamp(min=1), vectors.flip(1)[:, :most]
    loadings = vectors * (values - 1).sqrt().to(vectors)
    scores, price = [], _NOISE_GAIN * _component_gain(noise_eigenvalue(n, q), n) + math.log(n)
    for count in range(most + 1):
        scores.append(explained(correlation, loadings[:, :count], n, edges) - count * price)
        rest = ((q - values[:count].sum()) / (q - count)).clamp(min=1 / q)
        if count < most and _component_gain(float(values[count] / rest), n) < price:
            break
    count = int(torch.stack(scores).nan_to_num(-torch.inf).argmax())
    return torch.nn.functional.pad(loadings, (0, spare)), count


def explained(correlation: Tensor, loadings: Tensor, n: float, edges: bool) -> Tensor:
    """The log likelihood above independence, of factors near ``loadings`` and perhaps a forest."""
    fitted, gain = _factor_analysis(correlation, loadings)
    forest = _forest_gain(correlation.addmm(fitted, fitted.mT, alpha=-1), n) if edges else 0
    return n * gain + forest


def noise_eigenvalue(n: float, q: int) -> float:
    """The largest of a correlation matrix of independent outcomes, by Marchenko and Pastur."""
    return (1 + math.sqrt(q / n)) ** 2


def edge_threshold(q: int) -> float:
    """A z score that the absent edges among ``q`` outcomes seldom reach."""
    return math.sqrt(2 * math.log(max(math.comb(q, 2), 2))) + _EDGE_MARGIN


def _component_gain(eigenvalue: float, n: float) -> float:
    return n / 2 * (eigenvalue - 1 - math.log(eigenvalue))


def _factor_analysis(correlation: Tensor, loadings: Tensor) -> tuple[Tensor, Tensor]:
    """Better loadings by a few EM steps, and their log likelihood a row above independence."""
    identity, shared = loadings.new_ones(loadings.shape[1]).diag(), loadings.square().sum(1, True)
    for step in range(_EM_STEPS + 1):
        unique = (1 - shared).clamp(min=_LEAST_UNIQUE)
        scaled = loadings / unique
        root = linalg.cholesky(identity + loadings.mT @ scaled)
        regression = linalg.solve_factored(root, scaled.mT).mT
        products = correlation @ regression
        if step < _EM_STEPS:
            moments = linalg.inverse_of_factor(root) + regression.mT @ products
            loadings = linalg.solve(moments, products.mT).mT
            shared = (loadings * products).sum(1, True)
    log_det = unique.log().sum() + 2 * root.diagonal().log().sum()
    misfit = (1 / unique - 1).sum() - (scaled * products).sum()
    return loadings, -(log_det + misfit).double() / 2


def _forest_gain(covariance: Tensor, n: float) -> Tensor:
    """The log likelihood of Chow and Liu's forest, less the price of its edges."""
    scale = covariance.diagonal().clamp(min=_LEAST_UNIQUE).rsqrt()
    square = (covariance * scale * scale[:, None]).square_().clamp_(max=0.99).fill_diagonal_(0)
    gains = (-square).log1p_().mul_(-n / 2).sub_(edge_threshold(len(scale)) ** 2 / 2).relu_()
    used = gains.any(1).nonzero()[:, 0]
    gains = gains[used[:, None], used]
    return (gains * graphs.spanning_forest(gains)).sum() / 2
