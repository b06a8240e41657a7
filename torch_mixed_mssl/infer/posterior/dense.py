"""Draw the dense part of the coefficients.

Under the program's prior its entries are Laplace. Under the learned one, each covariate has a
vector of effects that is normal with covariance ``loadings @ loadings.T``, times a variance of the
covariate's own. Outcomes so share both the directions of effects, and which covariates have them.
"""

import math

import torch
from torch import Generator, Tensor

from ...ops import posterior_draws as draws
from ..problem import Design
from .chains import Chains, Dense, Prior, correlate, predict

_MAX_RANK = 12
_MAX_STEPS = 8
_NUM_PROBES = 16
# The shape of the gamma prior on a covariate's variance. 1 makes each effect Laplace.
SHAPE = 1.0


def start_dense(prior: Prior, linear: Tensor, generator: Generator) -> Dense:
    """A small random dense part, for chains whose predictions are like ``linear`` ``(C, q, n)``."""
    (num_chains, q, _), p = linear.shape, prior.dense_scale.shape[1]
    if prior.residual_root is None:
        factors = linear.new_zeros(num_chains, q, p)
        return Dense(factors, torch.ones_like(factors), None, None, torch.zeros_like(linear))
    rank = max(min(q, p, _MAX_RANK), 1)
    factors = draws.normal(linear, generator, num_chains, rank, p) * prior.dense_scale
    root = prior.residual_root
    loadings = root @ draws.normal(root, generator, num_chains, q, rank) * (0.1 / rank) ** 0.5
    size = root.new_full((num_chains, 1, 1), 0.1)
    return Dense(factors, torch.ones_like(factors[:, :1]), loadings, size, torch.zeros_like(linear))


def collinearity(design: Design, generator: Generator) -> Tensor:
    """The sum of the squared correlations between covariates, estimated from random probes."""
    scale = design.spread.rsqrt() * design.varies
    signs = draws.normal(scale, generator, 1, _NUM_PROBES, scale.shape[2]).sign()
    mixed = _gram_times(design, signs * scale) * scale - signs * design.varies
    return mixed.square().sum() / _NUM_PROBES


def draw_dense(
    design: Design,
    prior: Prior,
    chains: Chains,
    residual: Tensor,
    precision: Tensor,
    overlap: Tensor,
    generator: Generator,
) -> tuple[Chains, Tensor]:
    """New chains and their residual ``(C, q, n)``. ``overlap`` is the :func:`collinearity`."""
    dense = chains.dense
    pull = precision if dense.loadings is None else dense.loadings.mT @ precision
    curvature = pull if dense.loadings is None else pull @ dense.loadings
    score = correlate(design, pull.to(residual.dtype) @ residual)
    scale = dense.variance.sqrt() * prior.dense_scale
    factors = _hamiltonian(design, dense.factors, scale, score, curvature, overlap, generator)
    dense, basis = dense._replace(factors=factors), predict(design, factors)
    residual = residual + dense.linear
    if dense.loadings is None:
        size = (factors / prior.dense_scale).nan_to_num(0.0).abs()
        dense = dense._replace(variance=draws.laplace_variance(size, generator), linear=basis)
    else:
        dense = _draw_loadings(design, prior, dense, basis, residual, precision, generator)
        dense = _draw_scales(prior, dense, generator)
    return chains._replace(dense=dense), residual.sub_(dense.linear)


def _hamiltonian(
    design: Design,
    factors: Tensor,
    scale: Tensor,
    score: Tensor,
    curvature: Tensor,
    overlap: Tensor,
    generator: Generator,
) -> Tensor:
    """A step of Hamiltonian Monte Carlo for ``factors`` with a normal prior of ``scale``.

    The prior's motion is a rotation, taken exactly, so only what the data knows limits the step.
    That is the Frobenius norm of the likelihood's curvature, which bounds the error in the energy.
    """
    curvature, known = curvature.to(score.dtype), scale.square() * design.spread
    typical = known.mean(2, keepdim=True)
    pairs = (known @ known.mT).addcmul(typical * overlap, typical.mT)
    angle = ((curvature.square() * pairs).sum((1, 2), keepdim=True) / 4).pow(-0.25)
    num_steps = int((math.pi / 2 / angle.min()).nan_to_num().ceil().clamp(1, _MAX_STEPS))
    angle = angle.clamp(max=math.pi / 2 / num_steps) * (1 - draws.uniform(angle, generator) / 4)
    cos, sin, kick = angle.cos(), angle.sin(), angle * scale

    position, momentum = (factors / scale).nan_to_num(0.0), draws.normal(factors, generator)
    energy = position.square() + momentum.square()
    momentum = momentum.addcmul(kick, score, value=0.5)
    for step in range(num_steps):
        position, momentum = (
            (cos * position).addcmul_(sin, momentum),
            (cos * momentum).addcmul_(sin, position, value=-1),
        )
        move = position * scale - factors
        gradient = score.baddbmm(curvature, _gram_times(design, move), alpha=-1)
        momentum.addcmul_(kick, gradient, value=1 if step < num_steps - 1 else 0.5)
    gain = move * (score + gradient) + energy - position.square() - momentum.square()
    return factors + torch.where(draws.accepts(gain.sum((1, 2), True) / 2, generator), move, 0)


def _draw_loadings(
    design: Design,
    prior: Prior,
    dense: Dense,
    basis: Tensor,
    target: Tensor,
    precision: Tensor,
    generator: Generator,
) -> Dense:
    """Regress ``target`` ``(C, q, n)`` on the factors' predictions ``basis`` ``(C, r, n)``."""
    assert prior.residual_root is not None
    assert dense.size is not None
    root, rank, weighted = prior.residual_root, basis.shape[1], (basis * design.weights).mT
    left, outcomes = torch.linalg.eigh(root.mT @ precision @ root)
    right, directions = torch.linalg.eigh((basis @ weighted).double())
    outcomes = root @ outcomes
    score = outcomes.mT @ precision @ (target @ weighted).double() @ directions
    information = left[:, :, None] * right[:, None].clamp(min=0)
    variance = (information + rank / dense.size).reciprocal()
    rotated = (score * variance).addcmul(variance.sqrt(), draws.normal(score, generator))

    # Their size is drawn given the loadings, and again with the loadings following it. One of the
    # two moves it far, whether the data says much or little.
    squares = rank * rotated.square().sum((1, 2), keepdim=True)
    size = draws.update_scale(dense.size, (1 - rotated[0].numel()) / 2, 1.0, squares, generator)
    total = (information * rotated.square()).sum((1, 2), keepdim=True) + size
    stretch = (score * rotated).sum((1, 2), keepdim=True) / total
    stretch = stretch.addcmul(total.rsqrt(), draws.normal(total, generator))
    loadings = outcomes @ (rotated * stretch) @ directions.mT
    return dense._replace(
        loadings=loadings, size=size * stretch.square(), linear=loadings.to(basis.dtype) @ basis
    )


def _draw_scales(prior: Prior, dense: Dense, generator: Generator) -> Dense:
    """Draw the covariates' variances, and trade scale between each factor and its loadings."""
    assert prior.residual_root is not None
    assert dense.loadings is not None
    (_, q, rank), used = dense.loadings.shape, prior.dense_scale > 0
    squares = torch.where(used, dense.factors / prior.dense_scale, 1).square()
    total = squares.sum(1, keepdim=True)
    variance = draws.update_scale(dense.variance, SHAPE - rank / 2, 2 * SHAPE, total, generator)

    white = torch.linalg.solve_triangular(prior.residual_root, dense.loadings, upper=False)
    in_loadings = (white.square().sum(1, keepdim=True) * rank / dense.size).mT
    in_factors = (squares / variance * used).sum(2, keepdim=True).double()
    power = (int(used.sum()) - q) / 2
    one = torch.ones_like(in_factors)
    trade = draws.update_scale(one, power, in_factors, in_loadings, generator).sqrt()
    return dense._replace(
        factors=dense.factors * trade.to(variance.dtype),
        variance=variance,
        loadings=dense.loadings / trade.mT,
    )


def _gram_times(design: Design, coefficients: Tensor) -> Tensor:
    """``(C, r, p) -> (C, r, p)``."""
    if design.gram is not None:
        return coefficients @ design.gram[0]
    return correlate(design, design.predict(coefficients))
