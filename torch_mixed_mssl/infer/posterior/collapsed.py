"""Move some outcomes' coefficients and knots with their latent values integrated out.

Given the latent values, a knot cannot pass the nearest of them, and the effects on a rare or almost
separated outcome can barely change. These moves use the exact likelihood of the intervals: flips of
single effects, with the others making way, and then Hamiltonian Monte Carlo for all values. Both
are shaped by the likelihood's mean curvature in the warm-up.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from ...ops.gaussian import posterior_draws as draws
from ...ops.gaussian.normal import StandardInterval, log_density, log_mass
from .hamiltonian import Point, adapted, transition
from .latent import Imputed
from .regressions import Block, Regressions, decouple
from .state import ChainState, Target

# Bounds are cut off here, where the normal density is 0, so that products with it are too.
FAR = 1e4
# Tails are cut off long before their numbers become denormal, which are slow to compute with.
_REACH = 18.0


@dataclass
class CollapsedTuning:
    """Averages over the chains and the recent warm-up."""

    curvature: Tensor  # (3, q, N): of the log likelihood in the lower bound, both, and the upper
    information: Tensor  # (q,): the share of the latent values' information that the data has
    gaps: Tensor | None  # (J, R)
    interest: Tensor  # (q, p + 1): how often to try a flip of each effect, in proportion
    step_size: Tensor  # (q,)
    probit_step_size: Tensor  # (q,), of ``draw_probits``

    @classmethod
    def at(cls, target: Target, state: ChainState, probability: Tensor) -> "CollapsedTuning":
        """At the chains, whose effects have ``probability`` ``(q, p + 1)``."""
        precision = state.total_precision(target)
        diagonal = precision.diagonal(0, 1, 2)[..., None]
        centre = state.mean(target) + state.residual - precision @ state.residual / diagonal
        bounds = torch.stack(target.rows.observations.bounds(state.gaps, centre.dtype))
        bounds = ((bounds - centre) * diagonal.sqrt()).clamp(-FAR, FAR)
        slopes = _log_mass(bounds)[1]
        own = slopes * (slopes + bounds)
        bends = torch.stack([own[0], slopes[0] * slopes[1], own[1]]).nan_to_num(0.0, 0.0, 0.0)
        # A change of scale moves a row by its distance from 0, so separated rows count for more.
        weights = target.rows.weights * (1 + centre.square() * diagonal)
        return cls(
            (bends * diagonal).mean(1),
            ((bends.sum(0) + bends[1]) * weights).sum((0, 2)) / weights.sum((0, 2)),
            None if state.gaps is None else state.gaps.mean(0),
            (probability * (1 - probability) + 1 / probability.shape[1]) * target.penalized,
            torch.full_like(diagonal[0, :, 0], 0.5),
            torch.full_like(diagonal[0, :, 0], 0.5),
        )

    def blend(self, other: "CollapsedTuning", share: float) -> None:
        for name in ("curvature", "information", "gaps", "interest"):
            if (value := getattr(self, name)) is not None:
                setattr(self, name, value.lerp(getattr(other, name), share))


class _Likelihood(NamedTuple):
    """R regressions with d coordinates each, of which the last g are the logarithms of gaps."""

    bounds: Tensor  # (2, R, 1, N), in standard deviations, where all coefficients and gaps are 0
    slopes: Tensor  # (2, R, d, N)
    weights: Tensor  # (R or 1, 1, N)
    stiffness: Tensor  # (R, 1, d): the log prior is -stiffness * x**2 / 2 + power * x - rate * e**x
    power: Tensor  # (R, 1, d)
    rate: Tensor  # (R, 1, d)
    is_gap: Tensor  # (d,) mask

    def __call__(self, position: Tensor) -> Point:
        """At ``(R, 1, d)``. The extra value is the bounds there."""
        linear = position.exp().where(self.is_gap, position)
        bounds = self.bounds + linear @ self.slopes
        mass, slopes = _log_mass(bounds)
        gradient = ((slopes * self.weights) @ self.slopes.mT).sum(0) - self.rate
        pull = self.stiffness * position
        gradient = gradient * linear.where(self.is_gap, 1) + self.power - pull
        log_prior = position * (self.power - pull / 2) - self.rate * linear
        return Point((mass * self.weights).sum((1, 2)) + log_prior.sum((1, 2)), gradient, bounds)


def draw_collapsed(
    parts: Regressions,
    imputed: Imputed,
    turn: Tensor,
    places: Tensor | None,
    num_flips: int,
    tuning: CollapsedTuning,
    adaptation: float,
    generator: Generator,
) -> None:
    """Update the outcomes ``turn``, which have no points, and are at ``places`` among the knots."""
    target, state = parts.target, parts.state
    widths = 1.0 if imputed.scales is None else imputed.scales.rsqrt()
    own, information = decouple(
        state.residual, target.compact(state.total_precision(target)), turn, widths, generator
    )
    shift, deviation, shape = state.residual[:, turn] - own, information.rsqrt() * widths, own.shape

    # The coordinates: the effects to flip, the others that are included, the loadings, the gaps.
    old = parts.block(turn, generator)
    interest = tuning.interest[turn].repeat(shape[0], 1)
    tried = (interest / -draws.uniform(interest, generator).log()).topk(num_flips).indices
    others = old.included.scatter(1, tried, False)
    is_other, index = others.double().topk(max(int(others.sum(1).max()), 1))
    index = torch.cat([tried, index], 1)
    used = torch.cat([old.included.gather(1, tried).double(), is_other], 1)
    position = torch.cat([old.values.gather(1, index) * used, old.loadings], 1)
    stiffness = torch.cat([old.stiffness.gather(1, index), old.loading_stiffness], 1)
    slopes = target.design.take(index)
    if old.loadings.numel():
        slopes = torch.cat([slopes, target.design.spread(old.directions)], 1)
    used, size = pad(used, (0, old.loadings.shape[1]), value=1), position.shape[1]
    bounds = torch.stack(target.rows.observations.bounds(state.gaps, own.dtype))[:, :, turn]
    bounds = ((bounds - state.mean(target, turn) - shift) / deviation).clamp(-FAR, FAR)
    slopes, linear = -slopes.expand(2, -1, -1, -1), position
    power, rate, typical = torch.zeros_like(position), torch.zeros_like(position), position * 0 + 1
    knots = target.rows.observations.knots
    if places is not None and knots is not None and state.gaps is not None:
        assert tuning.gaps is not None
        gaps, bases = state.gaps[:, places].flatten(0, 1), torch.stack([knots.lower, knots.upper])
        slopes = torch.cat([slopes, bases[:, places].mT.repeat(1, shape[0], 1, 1)], 2)
        position, linear = torch.cat([position, gaps.log()], 1), torch.cat([linear, gaps], 1)
        used, power, rate, typical, stiffness = (
            torch.cat([first, second[places].repeat(shape[0], 1)], 1)
            for first, second in (
                *((used, knots.used), (power, knots.power + knots.used), (rate, knots.rate)),
                *((typical, tuning.gaps), (stiffness, 0 * knots.used)),
            )
        )

    weights = imputed.weights.expand(shape).flatten(0, 1)[:, None]
    bends = (tuning.curvature[:, turn] * target.rows.weights).repeat(1, shape[0], 1)[:, :, None]
    bent = torch.stack([bends[0], bends[2]]) * slopes + bends[1] * slopes.flip(0)
    metric = (bent @ slopes.mT).sum(0) * typical[:, None] * typical[..., None]
    # The small ridge bounds a step in a direction that is flat, and that the data says nothing of.
    ridge = stiffness + power + 1e-6 * slopes[0].square().mean(2) + 1e-300
    metric = metric + ridge.diag_embed()
    slopes = slopes / deviation.flatten(0, 1)[:, None]
    likelihood = _Likelihood(
        bounds.flatten(1, 2)[:, :, None] - linear[:, None] @ slopes,
        *(slopes, weights, stiffness[:, None], power[:, None], rate[:, None]),
        torch.arange(position.shape[1], device=own.device) >= size,
    )
    position = position[:, None]
    here = likelihood(position)
    log_odds = old.log_odds.gather(1, tried) + stiffness[:, :num_flips].log() / 2
    for slot in range(num_flips):
        position, here = _flip(likelihood, metric, position, here, used, slot, log_odds, generator)

    root = _masked_root(metric, used)

    def evaluate(move: Tensor) -> Point:
        point = likelihood(position + move @ root)
        return point._replace(gradient=point.gradient @ root.mT)

    momentum, step_size = draws.normal(position, generator), tuning.step_size[turn]
    start = here._replace(gradient=here.gradient @ root.mT)
    step = transition(evaluate, start, momentum, step_size.repeat(shape[0]), 1.0, generator)
    if adaptation:
        chance = step.chance.view(shape[:2]).mean(0)
        tuning.step_size[turn] = adapted(step_size, chance, adaptation)

    position = (position + step.move @ root)[:, 0]
    parts.adopt(turn, old, _updated(old, index, position[:, :size], used))
    if places is not None and state.gaps is not None:
        state.gaps[:, places] = position[:, size:].exp().view(*shape[:2], -1)
    lower, upper = step.end.extra.where(step.accepted, here.extra).view(2, *shape)
    drawn = StandardInterval(lower, upper).quantile(draws.uniform(lower, generator))
    state.residual[:, turn] = shift.addcmul_(drawn, deviation)


def _flip(
    likelihood: _Likelihood,
    metric: Tensor,
    position: Tensor,
    here: Point,
    used: Tensor,
    slot: int,
    log_odds: Tensor,
    generator: Generator,
) -> tuple[Tensor, Point]:
    """A reversible jump that adds or drops the coordinate ``slot``, and updates ``used``."""
    was_in = used[:, slot, None, None] > 0
    used[:, slot] = 0
    root, row = _masked_root(metric, used), metric[:, slot : slot + 1]
    direction = -(row @ root.mT) @ root
    direction[..., slot] = 1
    bend = (row * direction).sum(2, True)
    # The new value is proposed by a Newton step from where the coordinate is 0.
    fresh = (here.gradient * direction).sum(2, True) / bend
    fresh = fresh.addcmul_(draws.normal(bend, generator), bend.rsqrt())
    step = torch.where(was_in, -position[..., slot : slot + 1], fresh)
    proposal = position.addcmul(step, direction)
    there = likelihood(proposal)
    expected = (there.gradient.where(was_in, here.gradient) * direction).sum(2, True) / bend
    sign = 1 - 2 * was_in.to(step)
    to_add = (bend * (sign * step - expected).square() - bend.log()) / 2
    gain = (sign * (to_add + log_odds[:, slot, None, None])).flatten()
    accepted = draws.accepts(there.log_density - here.log_density + gain, generator)
    taken = accepted[:, None, None]
    used[:, slot] = (was_in ^ taken).flatten()
    return proposal.where(taken, position), Point(
        there.log_density.where(accepted, here.log_density),
        there.gradient.where(taken, here.gradient),
        there.extra.where(taken, here.extra),
    )


def _masked_root(metric: Tensor, used: Tensor) -> Tensor:
    """A matrix A, with ``A.T @ A`` the inverse of ``metric`` among the ``used`` coordinates."""
    among = (metric * (used[:, None] * used[..., None])).add_((1 - used).diag_embed())
    factor = torch.linalg.cholesky_ex(among).L
    return torch.linalg.solve_triangular(factor, used.diag_embed(), upper=False)


def _updated(old: Block, index: Tensor, position: Tensor, used: Tensor) -> Block:
    size, zeros = index.shape[1], torch.zeros_like(old.values)
    return old._replace(
        values=zeros.scatter_add(1, index, position[:, :size]),
        included=zeros.scatter_add(1, index, used[:, :size]) > 0,
        loadings=position[:, size:],
    )


def interval_mass(bounds: Tensor) -> Tensor:
    """The standard normal's log probability of intervals ``(2, ...)``, quickly where it can be."""
    side = bounds.new_full((), math.sqrt(0.5)).copysign(bounds[0] + bounds[1])
    tails = (bounds * side).clamp_(max=_REACH).erfc_()
    mass = (tails[0] - tails[1]).abs_().mul_(0.5).log_()
    return mass if mass.min() > 40 - _REACH**2 else log_mass(bounds[0], bounds[1])


def _log_mass(bounds: Tensor) -> tuple[Tensor, Tensor]:
    """The same, and its derivative in each bound."""
    mass = interval_mass(bounds)
    slopes = log_density(bounds).sub_(mass).clamp_(min=-_REACH * 4).exp_()
    slopes[0].neg_()
    return mass, slopes
