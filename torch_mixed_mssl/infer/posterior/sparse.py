"""Draw the sparse part of the coefficients: which entries it has, and their values.

A move takes out one effect, or none, and puts back one, or none, after scoring every covariate in
one product. So an effect passes between correlated covariates as easily as it comes or goes.
"""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ...ops.gaussian import posterior_draws as draws
from ...ops.numerics import running_sum
from ..problem import Term
from .chains import Chains, Prior, draw_slab_weights
from .products import Absorbed, Products

# Outcomes are updated in at most this many turns, however many there are.
_NUM_TURNS = 4
# Each outcome's slab has a rate of its own, tied to the others' as firmly as by four effects. Their
# common scale has a prior mean of half a residual standard deviation.
_POOLING, _TYPICAL_SIZE = 4.0, 0.5


class Conditional(NamedTuple):
    """Each entry of the sparse part, given all else; ``(C, q, p)``."""

    probability: Tensor  # that it is not 0
    mean: Tensor  # if it is not
    variance: Tensor


class Absorber(NamedTuple):
    """A term whose effects follow the coefficients.

    Otherwise the effect of a covariate that is constant in groups could not pass to the groups.
    """

    term: Term
    place: slice  # among all effects
    overlap: Tensor  # (r, p), as in ``Products``
    cross: Tensor  # (C, q, r): the residuals' products with its basis
    precision: Tensor  # (C, q, q), of its prior


class _Regressions(NamedTuple):
    """Independent regressions on the same covariates, one a row."""

    coefficients: Tensor  # (R, p)
    score: Tensor  # (R, p): the gradient of the log likelihood, over ``information``
    information: Tensor  # (R, 1): the precision of the noise
    variance: Tensor  # (R, p): of each entry's normal slab, infinite if it is flat
    log_odds: Tensor  # (R, p): of inclusion, a priori; -inf where that is not in question


def draw_sparse(
    products: Products,
    prior: Prior,
    chains: Chains,
    cross: Tensor,
    precision: Tensor,
    absorber: Absorber | None,
    num_moves: int,
    generator: Generator,
) -> tuple[Chains, Conditional]:
    """``cross`` ``(C, q, p)`` correlates the covariates with residuals of that ``precision``."""
    sparse, cross = chains.sparse.clone(), cross.clone()
    if sparse.numel() == 0:
        return chains, Conditional(sparse, sparse, sparse)
    rate = chains.sharpness * prior.slab_rate
    unseen = -2 * draws.uniform(sparse, generator).log()
    variance = torch.where(
        sparse == 0, unseen, draws.laplace_variance(rate * sparse.abs(), generator)
    )
    variance = variance.div_(rate.square()).masked_fill_(prior.flat, torch.inf)
    share = chains.theta[:, prior.groups.index] * (1 - prior.overlap)
    log_odds = torch.where(prior.penalized, share.logit(), -torch.inf)
    conditional = sparse.new_empty(3, *sparse.shape)

    q, follower = sparse.shape[1], None
    noises: list[Tensor] | list[None] = [None, None]
    if q > _NUM_TURNS:
        noises = products.noise(cross, None if absorber is None else absorber.term, generator)
    if absorber is not None and chains.effects is not None:
        follower = _Follower(absorber, chains.effects.values, noises[1], generator)
        chains = chains._replace(effects=chains.effects._replace(values=follower.all_effects))
    for first in range(min(_NUM_TURNS, q)):
        turn = slice(first, None, _NUM_TURNS)
        score, information = _decouple(cross, precision, turn, noises[0])
        grams: Products | Absorbed = products
        if follower is not None:
            grams, score = follower.absorb(products, score, precision, turn)
        parts = (sparse[:, turn], score, information, variance[:, turn], log_odds[:, turn])
        regressions = _Regressions(*(part.flatten(0, 1) for part in parts))
        regressions, given_rest = _exchange(grams, regressions, num_moves, generator)
        regressions = _draw_values(grams, regressions, generator)
        conditional[:, :, turn] = torch.stack(given_rest).view(3, *score.shape)
        drawn = regressions.coefficients.view(score.shape)
        if follower is not None and isinstance(grams, Absorbed):
            follower.follow(drawn - sparse[:, turn], grams, turn)
        sparse[:, turn] = drawn
        cross[:, turn] += regressions.score.view(score.shape) - score
    return chains._replace(sparse=sparse), Conditional(*conditional)


def draw_slab(prior: Prior, chains: Chains, generator: Generator) -> tuple[Chains, Tensor]:
    """Draw the slab's share, and its scale if that is learned; also who is in it, ``(C, q, p)``."""
    in_slab = (chains.sparse != 0) & prior.penalized
    if prior.residual_root is None:
        hidden = slab_probability(prior, chains.theta, chains.sparse.new_zeros(()))
        in_slab |= (draws.uniform(chains.sparse, generator) < hidden) & prior.penalized
    else:
        count = in_slab.sum(2, keepdim=True).to(chains.sparse.dtype)
        size = (chains.sparse.abs() * prior.slab_rate * in_slab).sum(2, keepdim=True)
        total = chains.sharpness.sum(1, keepdim=True) + 2 / (_POOLING * _TYPICAL_SIZE)
        common = (
            draws.gamma(torch.full_like(total, 2 + _POOLING * count.shape[1]), generator) / total
        )
        sharpness = draws.gamma(count + _POOLING, generator) / (size + common)
        chains = chains._replace(sharpness=sharpness)
    theta = draw_slab_weights(prior.groups, chains.theta, in_slab, prior.penalized, generator)
    return chains._replace(theta=theta), in_slab


def slab_probability(prior: Prior, theta: Tensor, non_zero: Tensor) -> Tensor:
    """The probability ``(C, q, p)`` of the slab, from that of a sparse entry that is not 0."""
    share = theta[:, prior.groups.index]
    hidden = share * prior.overlap
    return non_zero + (1 - non_zero) * hidden / (1 - share + hidden)


class _Follower:
    """An absorber's effects through the turns of one sweep."""

    def __init__(
        self, absorber: Absorber, effects: Tensor, noise: Tensor | None, generator: Generator
    ) -> None:
        self.all_effects = effects.clone()
        self._effects, self._cross = self.all_effects[..., absorber.place], absorber.cross.clone()
        self._absorber, self._noise = absorber, noise
        self._prior_noise = None if noise is None else draws.normal(noise, generator)

    def absorb(
        self, products: Products, score: Tensor, precision: Tensor, turn: slice
    ) -> tuple[Absorbed, Tensor]:
        """The regressions of a turn, and their score, with the effects integrated out."""
        term, _, overlap, _, prior_precision = self._absorber
        of_data, information = _decouple(self._cross, precision, turn, self._noise)
        of_prior, stiffness = _decouple(-self._effects, prior_precision, turn, self._prior_noise)
        ridge = stiffness / information
        slack = (term.gram + ridge).reciprocal()
        score = score - (of_data.addcmul(ridge, of_prior) * slack) @ overlap
        return Absorbed.of(products, overlap, slack.flatten(0, 1)), score

    def follow(self, change: Tensor, grams: Absorbed, turn: slice) -> None:
        """Move the effects against a ``change`` ``(C, k, p)`` of the coefficients."""
        pushed = change @ grams.overlap.mT
        taken = pushed * grams.slack.view_as(pushed)
        self._effects[:, turn] -= taken
        self._cross[:, turn] -= pushed - taken * self._absorber.term.gram


def _decouple(
    cross: Tensor, precision: Tensor, turn: slice, noise: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The score ``(C, k, p)`` and information ``(C, k, 1)`` of some outcomes, made independent.

    Imputed data tops their precision up to a diagonal one. A lone outcome needs none.
    """
    score = precision[:, turn].to(cross.dtype) @ cross
    information = block = precision[:, turn, turn]
    if noise is not None:
        scale = block.diagonal(0, 1, 2).sqrt()[..., None]
        information = 1.001 * scale * (block.abs() / scale.mT).sum(2, keepdim=True)
        root = torch.linalg.cholesky_ex(information[..., 0].diag_embed() - block).L
        score = score.baddbmm_(root.to(score.dtype), noise[:, turn])
    information = information.to(score.dtype)
    return score / information, information


def _exchange(
    products: Products | Absorbed, regressions: _Regressions, num_moves: int, generator: Generator
) -> tuple[_Regressions, Conditional]:
    """Deal ``num_moves`` cards from the effects and as many blanks, and redraw each in turn."""
    coefficients, score, information, variance, log_odds = regressions
    coefficients, (rows, p), spread = coefficients.clone(), score.shape, products.spread
    shrunk = (spread + (information * variance).reciprocal()).reciprocal()
    posterior = shrunk / information
    base = log_odds - (information * variance * spread).log1p() / 2
    slope, deviation = shrunk * information / 2, posterior.sqrt()

    is_effect = (coefficients != 0) & log_odds.isfinite()
    deck = torch.nn.functional.pad(is_effect, (0, num_moves), value=True)
    cards = (draws.uniform(score, generator, *deck.shape) * deck).topk(num_moves).indices
    held, places = cards < p, cards.clamp(max=p - 1)
    taken = coefficients.gather(1, places) * held
    # With m other effects in the hand and s in all, the chance of this deal favours a blank by:
    others = torch.arange(num_moves, dtype=score.dtype, device=score.device)
    in_hand = held.sum(1, keepdim=True)
    effects = is_effect.sum(1, keepdim=True) - in_hand + others
    blank = ((others + 1) * (effects + num_moves + 1) / (effects + 1)).log()

    levels = draws.uniform(score, generator, num_moves, rows, 1)
    noises = draws.normal(score, generator, num_moves, rows, 1)
    place, value = places[:, :1], torch.zeros_like(information)
    hand = zip(places.split(1, 1), (-taken).split(1, 1), held.long().split(1, 1), strict=True)
    for (old, removal, was_effect), level, noise in zip(hand, levels, noises, strict=True):
        coefficients.scatter_add_(1, old, removal)
        score = score - products.gram_times_few(
            torch.cat([place, old], 1), torch.cat([value, removal], 1)
        )
        in_hand = in_hand - was_effect
        logits = base.addcmul(slope * score, score).masked_fill_(coefficients != 0, -torch.inf)
        chances = torch.cat([logits, blank.gather(1, in_hand)], 1).softmax(1)
        choice = torch.searchsorted(running_sum(chances, 1), level)
        is_new, place = choice < p, choice.clamp(max=p - 1)
        value = (score * shrunk).addcmul_(deviation, noise).gather(1, place) * is_new
        coefficients.scatter_add_(1, place, value)
        in_hand = in_hand + is_new
    score = score - products.gram_times_few(place, value)

    alone = score.addcmul(coefficients, spread)
    probability = base.addcmul(slope * alone, alone).sigmoid().masked_fill(variance.isinf(), 1)
    moved = regressions._replace(coefficients=coefficients, score=score)
    return moved, Conditional(probability, alone * shrunk, posterior)


def _draw_values(
    products: Products | Absorbed, regressions: _Regressions, generator: Generator
) -> _Regressions:
    """Draw the values of all included entries jointly."""
    coefficients, score, information, variance, _ = regressions
    included = (coefficients != 0) | variance.isinf()
    size = int(included.sum(1).max())
    if size == 0:
        return regressions
    used, index = included.to(score.dtype).topk(size)
    ridge = (information * variance.gather(1, index)).reciprocal()
    gradient = (score.gather(1, index) - ridge * coefficients.gather(1, index)) * used
    gram = products.gram_among(index) * (used[:, :, None] * used[:, None])
    # Rounding would leave collinear covariates with a singular matrix.
    rounding = 10 * torch.finfo(gram.dtype).eps * products.spread.expand_as(score).gather(1, index)
    gram.diagonal(0, 1, 2).add_(ridge + rounding + (1 - used))
    factor, failed = torch.linalg.cholesky_ex(gram.double())
    noise = draws.normal(gradient, generator) * information.rsqrt()
    step = draws.from_precision(factor, gradient.double()[..., None], noise.double()[..., None])
    step = torch.where(failed[:, None] == 0, step[..., 0].to(used.dtype) * used, 0)
    return regressions._replace(
        coefficients=coefficients.scatter_add(1, index, step),
        score=score - products.gram_times_few(index, step),
    )
