"""Draw the precision matrix, a column at a time (Wang, 2015), and the edges' share."""

import torch
from torch import Generator, Tensor

from ...ops import linalg
from ...ops.gaussian import posterior_draws as draws
from ..problem import Problem, SlabPrior
from .chains import Chains, Prior, draw_slab_weights


def draw_precision(
    problem: Problem, prior: Prior, chains: Chains, scatter: Tensor, generator: Generator
) -> tuple[Chains, Tensor | None]:
    """New chains, given the residuals' sums of products ``(C, q, q)``.

    Also returns the probability of each edge given all else, if there are edges.
    """
    variance = probability = None
    if prior.edges is not None and chains.eta is not None:
        probability = prior.edges.mixture(chains.eta).slab_probability(chains.precision).triu(1)
        probability = probability + probability.mT
        eta, variance = _draw_mixture(prior.edges, chains, probability, generator)
        chains = chains._replace(eta=eta)
    if prior.diagonal_rate is None:
        return chains, probability

    scatter = scatter + 2 * prior.diagonal_rate.diag_embed()
    squares, unit = scatter.diagonal(0, 1, 2), problem.observations.unit_variance
    shape = (problem.design.total[0].double() / 2 + 1).expand_as(squares)
    marginal = 2 * draws.gamma(shape, generator) / squares  # one over each outcome's variance
    if prior.edges is None or chains.eta is None or variance is None:
        diagonal = marginal if unit is None else marginal.masked_fill(unit, 1)
        return chains._replace(precision=diagonal.diag_embed()), None

    covariance = _draw_columns(
        linalg.invert(chains.precision), scatter, variance, marginal, generator
    )
    precision = linalg.invert(covariance)
    probability = _edge_probability(prior.edges, chains.eta, precision, covariance, scatter)
    if unit is not None:
        scale = covariance.diagonal(0, 1, 2).sqrt().where(unit, 1)
        precision = precision * (scale[:, None] * scale[:, :, None])
    return chains._replace(precision=precision), probability


def _draw_mixture(
    prior: SlabPrior, chains: Chains, probability: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    """The slab weights, and the variance ``(C, q, q)`` of the normal that each edge came from."""
    assert chains.eta is not None
    in_slab, counted = draws.uniform(probability, generator) < probability, prior.groups.counted > 0
    eta = draw_slab_weights(prior.groups, chains.eta, in_slab, counted, generator)
    rate = torch.where(in_slab, prior.slab_rate, prior.spike_rate)
    variance = draws.laplace_variance(rate * chains.precision.abs(), generator) / rate.square()
    variance = variance.triu(1)
    return eta, variance + variance.mT


def _draw_columns(
    covariance: Tensor, scatter: Tensor, variance: Tensor, marginal: Tensor, generator: Generator
) -> Tensor:
    """The covariance after each column of its inverse has been drawn given the others."""
    identity = torch.eye(scatter.shape[1], dtype=scatter.dtype, device=scatter.device)
    squares = scatter.diagonal(0, 1, 2)
    # A column is drawn at full length, with its diagonal entry held at 0.
    ridges = (variance + (identity / scatter.square()).nan_to_num(0.0)).reciprocal()
    gradients = (scatter * (identity - 1))[..., None]
    noises = (draws.normal(scatter, generator) * (1 - identity))[..., None]
    parts = (ridges, gradients, noises, squares[..., None, None], marginal[..., None, None])
    for k, (ridge, gradient, noise, square, height) in enumerate(
        zip(*(part.unbind(1) for part in parts), strict=True)
    ):
        row = covariance[:, k : k + 1]
        rest = covariance.addcmul(row.mT, row / row[:, :, k : k + 1], value=-1)
        factor = torch.linalg.cholesky_ex(ridge.diag_embed().addcmul_(square, rest)).L
        column = draws.from_precision(factor, gradient, noise)
        slope = identity[:, k : k + 1].baddbmm(rest, column, beta=-1)
        covariance = rest.addcmul_(slope, (slope / height).mT)
    return covariance


def _edge_probability(
    prior: SlabPrior, eta: Tensor, precision: Tensor, covariance: Tensor, scatter: Tensor
) -> Tensor:
    """``(C, q, q)``, with each entry integrated out given the rest of its column."""
    variance, squares = (
        covariance.diagonal(0, 1, 2)[..., None],
        scatter.diagonal(0, 1, 2)[..., None],
    )
    slope = covariance / variance
    curvature = squares * (variance.mT - slope * covariance)
    gradient = squares * slope - scatter + curvature * precision
    # Each pair lies in two columns. Both views are brought above the diagonal, and averaged.
    gradient, curvature = (torch.stack([x, x.mT]) for x in (gradient, curvature))
    rates = torch.stack([prior.slab_rate, prior.spike_rate])[:, None]
    slab, spike = draws.log_laplace_evidence(gradient, curvature, rates)
    probability = (eta[:, prior.groups.index].logit() + slab - spike).sigmoid().mean(0).triu(1)
    return probability + probability.mT
