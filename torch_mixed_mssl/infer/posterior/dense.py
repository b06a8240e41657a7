"""Draw the dense part of the coefficients.

Under the program's prior its entries are Laplace. Under the learned one, each covariate has a
vector of effects that is normal with covariance ``loadings @ loadings.T``, times a variance of the
covariate's own. Outcomes so share both the directions of effects, and which covariates have them.
"""

import math

import torch
from torch import Generator, Tensor

from ...ops.gaussian import posterior_draws as draws
from ..problem import Design
from .chains import Chains, Dense, Prior
from .products import Products

_MAX_RANK = 12
_MAX_STEPS = 8
# The shape of the gamma prior on a covariate's variance. A few covariates then carry most of it.
_SHAPE = 0.5
# With fewer coefficients than this, many small effects cannot be told from a few large ones.
_MANY_COEFFICIENTS = 160
# An entry beyond this many standard errors is not one of the small effects.
_LARGE = 3.0
# The prior on the dense part's size falls off as this power beyond a negligible size. So it stays
# out of a sparse truth, where it would blur effects, at a small price where the data needs it.
_SIZE_POWER, _SMALL_SIZE = 2.0, 0.01


def start_dense(prior: Prior, like: Tensor, generator: Generator) -> Dense:
    """A small dense part, for coefficients ``like`` ``(C, q, p)``."""
    (num_chains, q, p), root = like.shape, prior.residual_root
    if root is None:
        return Dense(torch.zeros_like(like), torch.ones_like(like), None, None)
    rank, size = max(min(q, p, _MAX_RANK), 1), min(_SMALL_SIZE, _largest_size(p * q) / 2)
    factors = draws.normal(like, generator, num_chains, rank, p) * prior.dense_scale
    loadings = root @ draws.normal(root, generator, num_chains, q, rank) * (size / rank) ** 0.5
    return Dense(
        factors, torch.ones_like(like[:, :1]), loadings, root.new_full((num_chains, 1, 1), size)
    )


def draw_dense(
    products: Products,
    prior: Prior,
    chains: Chains,
    cross: Tensor,
    precision: Tensor,
    generator: Generator,
) -> tuple[Chains, Tensor]:
    """New chains, and their ``cross`` ``(C, q, p)``, which is as in ``draw_sparse``."""
    dense, dtype = chains.dense, cross.dtype
    pull = precision if dense.loadings is None else dense.loadings.mT @ precision
    curvature = pull if dense.loadings is None else pull @ dense.loadings
    scale, score = dense.variance.sqrt() * prior.dense_scale, pull.to(dtype) @ cross
    move, pushed = _hamiltonian(products, dense.factors, scale, score, curvature, generator)
    dense = dense._replace(factors=dense.factors + move)
    if dense.loadings is None:
        size = (dense.factors / prior.dense_scale).nan_to_num(0.0).abs()
        dense = dense._replace(variance=draws.laplace_variance(size, generator))
        return chains._replace(dense=dense), cross - pushed
    explained = products.gram_times(dense.factors)
    cross = cross.baddbmm(dense.loadings.to(dtype), explained - pushed)
    regression = (torch.cat([cross, explained], 1) @ dense.factors.mT).double()
    loadings, size = _draw_loadings(prior, dense, regression, precision, generator)
    dense = _draw_scales(prior, dense._replace(loadings=loadings, size=size), generator)
    return chains._replace(dense=dense), cross.baddbmm_(loadings.to(dtype), explained, alpha=-1)


def is_large(design: Design, prior: Prior, dense: Dense) -> Tensor:
    """Mask ``(C, q, p)`` of the entries of a learned dense part that count as included.

    A covariate that acts on many outcomes may be carried there, and must not go unreported.
    """
    if dense.loadings is None:
        return torch.zeros_like(dense.factors, dtype=torch.bool)
    return (dense.coefficients * prior.slab_rate).square_() * design.total > _LARGE**2


def _largest_size(count: int) -> float:
    return (max(count, 1) / _MANY_COEFFICIENTS) ** 2


def _hamiltonian(
    products: Products,
    factors: Tensor,
    scale: Tensor,
    score: Tensor,
    curvature: Tensor,
    generator: Generator,
) -> tuple[Tensor, Tensor]:
    """A step of Hamiltonian Monte Carlo for ``factors`` with a normal prior of ``scale``.

    The prior's motion is a rotation, taken exactly, so only what the data knows limits the step.
    That is the Frobenius norm of the likelihood's curvature, which bounds the error in the energy.
    Returns the move ``(C, r, p)``, and the Gram matrix times it.
    """
    curvature, known = curvature.to(score.dtype), scale.square() * products.design.spread
    typical = known.mean(2, keepdim=True)
    pairs = (known @ known.mT).addcmul(typical * products.collinearity, typical.mT)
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
        pushed = products.gram_times(move)
        gradient = score.baddbmm(curvature, pushed, alpha=-1)
        momentum.addcmul_(kick, gradient, value=1 if step < num_steps - 1 else 0.5)
    gain = move * (score + gradient) + energy - position.square() - momentum.square()
    accepted = draws.accepts(gain.sum((1, 2), keepdim=True) / 2, generator)
    return torch.where(accepted, move, 0), torch.where(accepted, pushed, 0)


def _draw_loadings(
    prior: Prior, dense: Dense, products: Tensor, precision: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    """The loadings and their size, by regression on the factors' predictions.

    ``products`` ``(C, q + r, r)`` are theirs with the outcomes, then with themselves.
    """
    assert prior.residual_root is not None
    assert dense.size is not None
    (_, rank, p), root = dense.factors.shape, prior.residual_root
    fit = draws.MatrixRegression.of(root, precision, products[:, :-rank], products[:, -rank:])
    rotated, largest = fit.draw(rank / dense.size, generator), _largest_size(p * len(root))

    # Their size is drawn given the loadings, and again with the loadings following it. One of the
    # two moves it far, whether the data says much or little.
    rate = (
        draws.gamma(torch.full_like(dense.size, _SIZE_POWER), generator)
        * 2
        / (_SMALL_SIZE + dense.size)
    )
    squares = rank * rotated.square().sum((1, 2), keepdim=True)
    size = draws.update_scale(dense.size, (1 - rotated[0].numel()) / 2, rate, squares, generator)
    size = torch.where(size < largest, size, dense.size)
    total = (fit.information * rotated.square()).sum((1, 2), keepdim=True) + rate * size
    stretch = (fit.score * rotated).sum((1, 2), keepdim=True) / total
    stretch = stretch.addcmul(total.rsqrt(), draws.normal(total, generator))
    stretch = torch.where(size * stretch.square() < largest, stretch, 1)
    return fit.restore(rotated * stretch), size * stretch.square()


def _draw_scales(prior: Prior, dense: Dense, generator: Generator) -> Dense:
    """Draw the covariates' variances, and trade scale between each factor and its loadings."""
    assert prior.residual_root is not None
    assert dense.loadings is not None
    (_, q, rank), used = dense.loadings.shape, prior.dense_scale > 0
    squares = torch.where(used, dense.factors / prior.dense_scale, 1).square()
    total = squares.sum(1, keepdim=True)
    variance = draws.update_scale(dense.variance, _SHAPE - rank / 2, 2 * _SHAPE, total, generator)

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
