"""Moves among the parts of the coefficients that leave their sum, and so the fit, as it is.

The other steps draw each part given the rest, and so pass an effect from one to another by a
standard error at a time. These do not ask the data, and pass all of it at once.
"""

from torch import Generator, Tensor

from ...ops import linalg
from ...ops.gaussian import posterior_draws as draws
from ..reading import TermPrior
from .columns import CovariateBasis
from .regressions import Regressions, decouple
from .scales import draw_common_spread
from .state import ChainState, Target
from .terms import covariance_of

# Up to this many outcomes trade one after another, and more in as many turns.
_MAX_TURNS = 8


def trade_effects(target: Target, state: ChainState, place: int, generator: Generator) -> None:
    """Between the slab and the term at ``place``, if that has an effect for each coefficient."""
    (prior, columns, _), effects = target.terms[place], state.effects[place]
    if not (isinstance(columns, CovariateBasis) and columns.is_one_to_one):
        return
    parts = Regressions.split(target, state, None, generator)
    precision = linalg.invert(covariance_of(prior, state.sites))
    spread = columns.coefficients(prior.scale.at(state.sites)[:, None].expand_as(effects[:, :1]))
    old = columns.coefficients(effects)
    dense, is_free = old.clone(), target.penalized & (spread != 0)
    num_turns = min(len(target.penalized), _MAX_TURNS)
    for first in range(num_turns):
        turn = slice(first, None, num_turns)
        own, stiffness = decouple(dense, precision, turn, spread, generator)
        slab, variances = parts.slab[:, turn], (spread**2 / stiffness, parts.slab_variance[:, turn])
        new = _draw_slab(own + slab, *variances, parts.log_odds[:, turn], generator)
        dense[:, turn] += (slab - new).where(is_free[:, turn], 0)
    state.effects[place] = effects + columns.effects(dense - old)


def trade_scale(prior: TermPrior, state: ChainState, generator: Generator) -> None:
    """Between a term's scale and its loadings and variance, which only their priors tell apart."""
    latent, sites = prior.loading_prior, state.sites
    scales, variances = (
        [site for site in x.sites if site.shape == (1,)] for x in (prior.scale, prior.variance)
    )
    if latent is None or not scales or not variances:
        return
    standard = sites[latent.site] / latent.scale.at(sites)[:, None]
    precision = state.precision if latent.precision is None else latent.precision
    squares = (precision @ standard * standard).sum((1, 2))[:, None]
    powers = [(scales[0], scales[0].power), (variances[0], -variances[0].power / 2)]
    factor = draw_common_spread(powers, sites, squares, standard[0].numel(), generator)
    sites[latent.site] = sites[latent.site] / factor[..., None]


def _draw_slab(
    total: Tensor, narrow: Tensor, wide: Tensor, log_odds: Tensor, generator: Generator
) -> Tensor:
    """A value that is 0 or has the variance ``wide``, given its sum with one of ``narrow``."""
    share = wide / (narrow + wide)
    evidence = total.square() * share / narrow - (wide / narrow).log1p()
    included = draws.uniform(total, generator) < log_odds.add(evidence, alpha=0.5).sigmoid()
    noise = draws.normal(total, generator) * (share * narrow).sqrt()
    return noise.addcmul_(share, total) * included
