"""The outcomes as separate regressions with normal priors, given auxiliary variables.

A coefficient is its prior's centre, plus a normal spike, plus a normal slab if it is included.
Under a Laplace prior both have variances of their own. These parts are drawn anew in each sweep.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from ...ops.gaussian import posterior_draws as draws
from .columns import CovariateBasis
from .scales import draw_slab_weight, draw_spread
from .state import ChainState, Target

Turn = slice | Tensor  # of outcomes that are updated together


def decouple(
    values: Tensor, precision: Tensor, turn: Turn, spread: Tensor | float, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Make some rows of ``values`` ``(C, q, d)`` independent, whose columns are N(0, precision^-1).

    Imputed data, with the columns' relative ``spread``, tops their precision up to a diagonal one.
    Returns their distances ``(C, k, d)`` from their means, and their precisions ``(C, k, 1)``.
    A diagonal ``precision`` may be given as ``(C or 1, q, 1)``.
    """
    rows = precision[:, turn]
    if rows.shape[2] == 1:
        return values[:, turn].clone(), rows.expand(len(values), -1, -1)
    score, block = rows @ values, rows[:, :, turn]
    if block.shape[1] > 1:
        bound, root = draws.diagonal_bound(block)
        score, block = score + root @ draws.normal(score, generator) * spread, bound[..., None]
    return score.div_(block), block.expand(len(score), -1, -1)


class DenseFactors(NamedTuple):
    """A dense part of the coefficients, as regressions on factors whose slopes are the loadings."""

    effects: Tensor  # (C, q, r): the state's own tensor, which moves with the loadings
    loadings: Tensor  # (C, q, m)
    precision: Tensor  # of a column of the loadings over its scale, as ``decouple`` takes it
    scale: Tensor | float  # (C or 1, 1, m)
    factors: Tensor  # (C, m, r)
    coefficients: Tensor  # (C, m, p + 1): the same, as coefficients

    def prior(self, turn: Turn, generator: Generator) -> tuple[Tensor, Tensor]:
        """Some outcomes' loadings less their prior mean, and their precision; ``(C, k, m)``."""
        loadings, stiffness = decouple(self.loadings, self.precision, turn, self.scale, generator)
        return loadings, (stiffness / self.scale**2).expand_as(loadings)


class Block(NamedTuple):
    """R = C * k regressions on the design's P columns and on m factors."""

    values: Tensor  # (R, P): the slab parts, less their prior mean
    included: Tensor  # (R, P) mask
    stiffness: Tensor  # (R, P): their prior precision; 0 is flat
    log_odds: Tensor  # (R, P): of inclusion, a priori; -inf where that is not in question
    directions: Tensor  # (R, m, P): the factors, as coefficients
    loadings: Tensor  # (R, m): less their prior mean
    loading_stiffness: Tensor  # (R, m)


@dataclass
class Regressions:
    """The parts of the coefficients, each ``(C, q, p + 1)``."""

    target: Target
    state: ChainState
    dense: Tensor | None  # what Gaussian terms and a community add to the centre
    spike: Tensor
    spike_variance: Tensor
    slab: Tensor  # also the intercept and the flat entries
    slab_variance: Tensor
    included: Tensor
    log_odds: Tensor
    hidden: Tensor | None  # the chance that an entry which is not included is the slab's
    factors: DenseFactors | None

    @classmethod
    def split(
        cls, target: Target, state: ChainState, factors: DenseFactors | None, generator: Generator
    ) -> "Regressions":
        """Draw the parts, given their sum."""
        prior, dense = target.priors.coefficients, None
        if state.community is not None and target.priors.community is not None:
            dense = state.community @ target.priors.community.directions
        for term, effects in zip(target.terms, state.effects, strict=True):
            if isinstance(term.columns, CovariateBasis):
                part = term.columns.coefficients(effects)
                dense = part if dense is None else dense + part
        total = state.coefficients if dense is None else state.coefficients - dense
        entries, size, hidden = prior.entries, total[..., :-1] - prior.loc.mT, None
        spike, slab = entries.spike.mT, entries.slab.at(state.sites).mT
        share = entries.weight.at(state.sites).mT
        if entries.is_laplace:
            included, narrow, wide = _split_laplace(size, spike, slab, share, generator)
            overlap = share * (slab / spike).square()
            share, hidden = share - overlap, overlap / (1 - share + overlap)
        else:
            narrow, wide = spike.square(), slab.square()
            evidence = size.square() * (wide / (narrow * (narrow + wide))) - (wide / narrow).log1p()
            included = draws.uniform(size, generator) < (share.logit() + evidence / 2).sigmoid()
        # The spike given the sum of both.
        kept = narrow / (narrow + wide)
        noise = draws.normal(size, generator) * (kept * wide).sqrt()
        spikes = noise.addcmul_(kept, size).where(included, size)

        def widened(values: Tensor, rest: float) -> Tensor:
            return pad(values.expand_as(size), (0, 1)).where(target.penalized, rest)

        slabs = widened(size - spikes, 0).where(~target.always_in, total)
        variance = widened(wide, torch.inf)
        if prior.intercept_scale is not None:
            slabs[..., -1] -= prior.intercept_loc
            variance[..., -1] = prior.intercept_scale.at(state.sites).square()
        included = pad(included, (0, 1)) & target.penalized | target.always_in
        return cls(
            *(target, state, dense, widened(spikes, 0), widened(narrow, 0), slabs, variance),
            *(included, widened(share.logit().clamp(max=700), -torch.inf), hidden, factors),
        )

    def block(self, turn: Turn, generator: Generator) -> Block:
        """The regressions of some outcomes."""
        values, included, variance, log_odds = (
            x[:, turn].flatten(0, 1)
            for x in (self.slab, self.included, self.slab_variance, self.log_odds)
        )
        directions, loadings, stiffness = values[:, None][:, :0], values[:, :0], values[:, :0]
        if self.factors is not None:
            loadings, stiffness = self.factors.prior(turn, generator)
            directions = self.factors.coefficients.repeat_interleave(loadings.shape[1], 0)
            loadings, stiffness = loadings.flatten(0, 1), stiffness.flatten(0, 1)
        return Block(values, included, 1 / variance, log_odds, directions, loadings, stiffness)

    def adopt(self, turn: Turn, old: Block, new: Block) -> Tensor:
        """Put ``new`` in the place of ``old``, and return the change ``(C, k, P)`` of the total."""
        shape, state = (len(self.slab), -1, self.slab.shape[2]), self.state
        change = (new.values - old.values).view(shape)
        self.slab[:, turn], self.included[:, turn] = (
            new.values.view(shape),
            new.included.view(shape),
        )
        if self.factors is not None:
            moved = (new.loadings - old.loadings).unflatten(0, change.shape[:2])
            change += self.move_loadings(turn, moved)
        state.coefficients[:, turn] += change
        return change

    def move_loadings(self, turn: Turn, change: Tensor) -> Tensor:
        """By ``(C, k, m)``. Returns what that is to add to the total, ``(C, k, P)``."""
        assert self.factors is not None
        assert self.dense is not None
        dense = change @ self.factors.coefficients
        self.factors.loadings[:, turn] += change
        self.factors.effects[:, turn] += change @ self.factors.factors
        self.dense[:, turn] += dense
        return dense

    def draw_hyperparameters(self, generator: Generator) -> Tensor:
        """Draw the slab's weight and scale, and the intercept's. Returns who is in the slab."""
        prior, sites = self.target.priors.coefficients, self.state.sites
        penalized, standard = self.target.penalized[:, :-1], self.slab.square() / self.slab_variance
        in_slab = self.included[..., :-1] & penalized
        draw_spread(
            prior.entries.slab, sites, standard[..., :-1].mT, in_slab.mT.double(), generator
        )
        if prior.intercept_scale is not None:
            one = standard.new_ones(())
            draw_spread(prior.intercept_scale, sites, standard[..., -1], one, generator)
        if self.hidden is not None:
            in_slab |= (draws.uniform(standard[..., :-1], generator) < self.hidden) & penalized
        draw_slab_weight(prior.entries.weight, sites, in_slab.mT, penalized.mT, generator)
        return in_slab


def _split_laplace(
    size: Tensor, spike: Tensor, slab: Tensor, share: Tensor, generator: Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Who is included, and the variances of both parts.

    A Laplace slab is the sum of a draw from the sharper Laplace spike and of a value that is 0
    with probability ``(slab / spike) ** 2``, and is otherwise from the slab.
    """
    log_odds = share.logit() + (slab / spike).log() + (spike - slab) * size.abs()
    in_slab = draws.uniform(size, generator) < log_odds.sigmoid()
    rate = slab.where(in_slab, spike)
    total = draws.laplace_variance(rate * size.abs(), generator) / rate.square()
    first, second = -2 * draws.uniform(size, generator, 2, *size.shape).log()
    narrow = (first / (spike.square() - slab.square())).minimum(total).where(in_slab, total)
    included = narrow < total
    return included, narrow, (total - narrow).where(included, second / slab.square())
