"""Draw a Gaussian term: its effects, and the factors of their covariance across outcomes.

The effects are ``scale * (loadings @ factors + own)``, where the factors are standard normal and
``own`` has the variances and the correlation. Each part of the covariance is drawn twice: given the
effects, and with the effects following it. One of the two moves it far, whether the data says much
or little (Yu and Meng, 2011).
"""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ...ops import linalg
from ...ops.gaussian import posterior_draws as draws
from ..reading import TermPrior
from .columns import Columns, CovariateBasis
from .regressions import DenseFactors
from .ridge import draw_ridge, draw_small_ridge
from .scales import Sites, draw_factor, draw_spread
from .state import ChainState, GaussianTerm


class _Part(NamedTuple):
    """Some of the effects ``(C, k, r)``, and the Gram matrix times them."""

    values: Tensor
    pushed: Tensor

    @classmethod
    def of(cls, columns: Columns, values: Tensor) -> "_Part":
        return cls(values, columns.times(values))

    def mixed(self, matrix: Tensor) -> "_Part":
        return _Part(matrix @ self.values, matrix @ self.pushed)

    def scaled(self, factor: Tensor) -> "_Part":
        return _Part(self.values * factor, self.pushed * factor)


def own_root(prior: TermPrior, sites: Sites) -> Tensor:
    """A root ``(C or 1, q, q)`` of the covariance without the loadings."""
    deviation = prior.variance.at(sites).sqrt()
    correlation = (
        prior.correlation if prior.correlation_site is None else sites[prior.correlation_site]
    )
    if correlation is None:
        return deviation.diag_embed()
    # A term without real variance can come within rounding of singular.
    ridge = torch.full_like(deviation, 1e-10).diag_embed()
    return deviation[..., None] * torch.linalg.cholesky_ex(correlation + ridge).L


def loadings_of(prior: TermPrior, sites: Sites) -> Tensor | None:
    """``(C or 1, q, m)``."""
    if prior.loading_prior is not None:
        return sites[prior.loading_prior.site]
    return None if prior.loadings is None else prior.loadings[None]


def covariance_of(prior: TermPrior, sites: Sites) -> Tensor:
    """``(C or 1, q, q)``, across outcomes."""
    root, loadings = own_root(prior, sites), loadings_of(prior, sites)
    return root @ root.mT if loadings is None else root @ root.mT + loadings @ loadings.mT


def draw_term(
    term: GaussianTerm,
    place: int,
    state: ChainState,
    residual: Tensor,
    precision: Tensor,
    generator: Generator,
) -> DenseFactors | None:
    """Update ``state`` and ``residual`` ``(C, q, N)``, whose rows have ``precision``.

    Returns the factors of a term on the coefficients, if their loadings are latent.
    """
    prior, columns, sites, old = term.prior, term.columns, state.sites, state.effects[place]
    # Outcomes are rotated so that both the noise and the effects are independent between them.
    factor = torch.linalg.cholesky_ex(precision).L
    signal, rotation = torch.linalg.eigh(factor.mT @ covariance_of(prior, sites) @ factor)
    signal, there = signal.maximum(signal[:, -1:] * 1e-14)[..., None], (factor @ rotation).mT
    back = torch.linalg.solve_triangular(factor.mT, rotation, upper=True)
    scale, rotated = prior.scale.at(sites)[:, None], _Part.of(columns, there @ old)
    cross = there @ columns.collect(residual)
    without = back @ (cross + rotated.pushed)  # the products with residuals that lack this term
    if isinstance(columns, CovariateBasis) and (gram := columns.gram) is not None:
        move, pushed = draw_small_ridge(gram, rotated.values, cross, signal, scale, generator)
    else:
        move, pushed = draw_ridge(columns, rotated.values, cross, 1.0, signal * scale**2, generator)
    rotated, cross = _Part(rotated.values + move, rotated.pushed + pushed), cross - pushed

    if prior.scale.sites:
        squares = ((rotated.values / scale).square() / signal).sum(1)
        draw_spread(prior.scale, sites, squares, squares.new_full((), old.shape[1]), generator)
        slope, bend = ((rotated.values * x).sum((1, 2), True) for x in (cross, rotated.pushed))
        stretch = draw_factor(prior.scale, sites, 1.0, slope[:, 0], bend, 0, generator)
        scale, rotated = prior.scale.at(sites)[:, None], rotated.scaled(stretch[..., None])

    own, shared, factors = rotated.mixed(back), None, None
    root, loadings = own_root(prior, sites), loadings_of(prior, sites)
    if loadings is not None:
        # The factors given the effects, by correcting a draw from the prior.
        white = draws.normal(old, generator, len(old), loadings.shape[2], old.shape[2])
        guess = loadings @ white + root @ draws.normal(old, generator)
        miss = (rotated.values / scale - there @ guess) / signal
        factors = _Part.of(columns, (white + (there @ loadings).mT @ miss) * scale)
        shared = factors.mixed(loadings)
        own = _Part(own.values - shared.values, own.pushed - shared.pushed)
        if prior.loading_prior is not None:
            cross = without - own.pushed
            factors = _draw_loadings(prior, state, factors, scale, cross, precision, generator)
            shared = factors.mixed(sites[prior.loading_prior.site])
        without = without - shared.pushed

    if prior.correlation_site is not None:
        own = _draw_covariance(term, sites, root, own.values / scale, without, precision, generator)
    elif prior.variance.sites:
        own = _draw_variance(prior, sites, root, own, scale, without, precision, generator)
    state.effects[place] = new = own.values if shared is None else own.values + shared.values
    residual -= columns.spread(new - old)
    if not isinstance(columns, CovariateBasis):
        return None
    state.coefficients += columns.coefficients(new - old)
    if factors is None or (latent := prior.loading_prior) is None:
        return None
    among = state.precision if latent.precision is None else latent.precision[None]
    size, directions = latent.scale.at(sites)[:, None], columns.coefficients(factors.values)
    return DenseFactors(new, sites[latent.site], among, size, factors.values, directions)


def _draw_loadings(
    term: TermPrior,
    state: ChainState,
    factors: _Part,
    scale: Tensor,
    cross: Tensor,
    precision: Tensor,
    generator: Generator,
) -> _Part:
    """By regression on the factors. Then each factor trades scale with its loadings."""
    prior, sites = term.loading_prior, state.sites
    assert prior is not None
    prior_precision = state.precision if prior.precision is None else prior.precision
    root = torch.linalg.cholesky_ex(linalg.invert(prior_precision)).L
    size = prior.scale.at(sites)[..., None]
    values, pushed = factors.scaled(size)
    fit = draws.MatrixRegression.of(root, precision, cross @ values.mT, values @ pushed.mT)
    standard = fit.restore(fit.draw(1.0, generator))
    in_loadings = (prior_precision @ standard * standard).sum(1)
    in_factors, (_, q, r) = (factors.values / scale).square().sum(2), cross.shape
    one = torch.ones_like(in_factors)
    trade = draws.update_scale(one, (r - q) / 2, in_factors, in_loadings, generator)
    sites[prior.site] = standard * size.mT * trade.rsqrt()[:, None]
    draw_spread(prior.scale, sites, in_loadings / trade, one * q, generator)
    return factors.scaled(trade.sqrt()[..., None])


def _draw_variance(
    prior: TermPrior,
    sites: Sites,
    root: Tensor,
    own: _Part,
    scale: Tensor,
    cross: Tensor,
    precision: Tensor,
    generator: Generator,
) -> _Part:
    """Under a fixed correlation. ``cross`` is for residuals that lack ``own``."""
    plain = own.values / scale
    bend = linalg.inverse_of_factor(root) * (plain @ plain.mT)
    draw_factor(prior.variance, sites, -0.5, -bend.sum(2), bend, plain.shape[2], generator)
    slope = (precision @ (cross - own.pushed) * own.values).sum(2)
    bend = precision * (own.values @ own.pushed.mT)
    return own.scaled(draw_factor(prior.variance, sites, 0.5, slope, bend, 0, generator)[..., None])


def _draw_covariance(
    term: GaussianTerm,
    sites: Sites,
    root: Tensor,
    plain: Tensor,
    cross: Tensor,
    precision: Tensor,
    generator: Generator,
) -> _Part:
    """Exponential variances and an LKJ correlation, likewise. ``plain`` is without the scale."""
    prior = term.prior
    assert prior.correlation_site is not None
    (site,), (num_chains, q, size) = prior.variance.sites, plain.shape
    rate = site.prior.rate.detach().to(root)
    if size - 2 >= q:  # given the effects, an inverse Wishart is a close proposal
        bartlett = draws.bartlett(root, size - 2, generator)
        scatter, failed = torch.linalg.cholesky_ex(plain @ plain.mT)
        half = torch.linalg.solve_triangular(bartlett, scatter.mT, upper=False)
        both = torch.stack([torch.linalg.cholesky_ex(half.mT @ half).L, root])
        weight = (prior.concentration + (q - 3) / 2) * _log_determinant(both)
        weight = weight - (both.square().sum(3) * rate).sum(2)
        accepted = draws.accepts(weight[0] - weight[1], generator) & (failed == 0)
        root = torch.where(accepted[:, None, None], both[0], root)

    # An LKJ correlation is that of q directions drawn uniformly in m dimensions. With exponential
    # squared lengths they are scale mixtures of normals, and so the coefficients of a regression.
    dimension = 2 * prior.concentration + q - 1
    m, variance = max(round(dimension), q, 3), root.square().sum(2)
    noise = draws.normal(plain, generator, num_chains, m, size)
    noise[:, :q] = torch.linalg.solve_triangular(root, plain, upper=False)
    white = _Part.of(term.columns, noise * prior.scale.at(sites)[:, None])
    mixed_rate = draws.gamma(torch.full_like(variance, m / 2 - 1), generator) / variance
    fit = draws.MatrixRegression.of(
        (2 * (mixed_rate + rate)).rsqrt().diag_embed(),
        precision,
        cross @ white.values.mT,
        white.values @ white.pushed.mT,
    )
    mixing = fit.restore(fit.draw(1.0, generator))
    # A Metropolis decision makes up for a dimension that is not whole.
    weight = _log_determinant(torch.stack([torch.linalg.cholesky_ex(mixing @ mixing.mT).L, root]))
    accepted = draws.accepts((dimension - m) / 2 * (weight[0] - weight[1]), generator)
    mixing = mixing.where(accepted[:, None, None], torch.nn.functional.pad(root, (0, m - q)))
    sites[site.name] = variance = mixing.square().sum(2)
    directions = mixing * variance.rsqrt()[..., None]
    sites[prior.correlation_site] = directions @ directions.mT
    return white.mixed(mixing)


def _log_determinant(root: Tensor) -> Tensor:
    """Of the correlation matrix of a covariance with this triangular ``root``."""
    return (root.diagonal(0, -2, -1).square() / root.square().sum(-1)).log().sum(-1)
