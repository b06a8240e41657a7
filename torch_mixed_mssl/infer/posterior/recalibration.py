"""Move an outcome's knots, intercept and size of effects at once, with its latent values left out.

Given the latent values, a knot cannot pass the nearest of them, and the effects on an outcome that
is almost separated can barely grow. Without them the log posterior is concave in these few
directions, so a Newton step gives a Metropolis proposal that is close to an exact draw.
"""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ...ops.gaussian import posterior_draws as draws
from ...ops.gaussian.normal import log_density, log_mass
from ..problem import Problem
from .chains import Chains, Prior

# Bounds are cut off here, where the normal density is 0, so that products with it are too.
_FAR = 1e4
_MAX_RELATIVE_MOVE = 0.6


class Intervals(NamedTuple):
    """An outcome's bounds given the other outcomes, in standard deviations from its mean."""

    lower: Tensor  # (C, N)
    upper: Tensor  # (C, N)
    linear: Tensor  # (C, N): what the sparse part predicts
    deviation: Tensor  # (C, 1)
    weights: Tensor  # (N,)
    rows: Tensor | None  # (N,), as in ``Copies``


class _Family(NamedTuple):
    """Bounds that are linear in d parameters, whose log prior is ``power * log(x) - rate * x``."""

    start: Tensor  # (C, d, 1)
    power: Tensor  # (C, d, 1)
    rate: Tensor  # (C, d, 1)
    bounds: Tensor  # (2, C, N, 1), at the start
    slopes: Tensor  # (2, C, N, d)
    weights: Tensor  # (N, 1)


class _Newton(NamedTuple):
    log_posterior: Tensor  # (C,)
    step: Tensor  # (C, d, 1)
    factor: Tensor  # (C, d, d), of the curvature


def recalibrate(
    problem: Problem,
    prior: Prior,
    chains: Chains,
    k: int,
    intervals: Intervals,
    is_starting: bool,
    generator: Generator,
) -> tuple[Chains, Tensor, Tensor, Tensor]:
    """New chains, and for outcome ``k`` the new bounds and the move of the mean, ``(C, N)``.

    Chains that are starting may be too far out for any proposal to pass, and take Newton steps.
    """
    knots = problem.observations.knots
    outcomes = [] if knots is None else knots.outcomes.tolist()
    place = outcomes.index(k) if k in outcomes else None
    family = _family(problem, prior, chains, k, place, intervals)
    move = _climb(family) if is_starting else _metropolis(family, generator)
    lower, upper = (family.bounds + family.slopes @ move)[..., 0].to(intervals.lower.dtype)

    gaps = chains.gaps
    if gaps is not None and place is not None:
        assert knots is not None
        gaps = gaps.clone()
        gaps[:, place] += move[:, 2:, 0] * knots.used[place]
    change = torch.zeros_like(chains.intercept).repeat(1, 1, 2)
    change[:, k] = move[:, :2, 0]
    shift, growth = change.split(1, 2)
    shift = shift * problem.design.covariates.has_intercept
    chains = chains._replace(
        intercept=chains.intercept + shift,
        sparse=chains.sparse * (1 + growth),
        gaps=gaps,
    )
    lower = intervals.lower.where(intervals.lower.isinf(), lower)
    upper = intervals.upper.where(intervals.upper.isinf(), upper)
    return chains, lower, upper, shift[:, k].addcmul(growth[:, k], intervals.linear)


def _family(
    problem: Problem, prior: Prior, chains: Chains, k: int, place: int | None, intervals: Intervals
) -> _Family:
    """The parameters are a shift, a factor on the sparse part, and any gaps."""
    sparse, linear = chains.sparse[:, k], intervals.linear.double()
    count = (sparse != 0).sum(1, keepdim=True).double()
    size = (sparse.abs() * (chains.sharpness * prior.slab_rate * prior.penalized)[:, k]).sum(
        1, True
    )
    # The shift has a flat prior, and counts from far above 0 so as to be positive like the rest.
    # A factor on s effects has the density c**(s - 1) times their prior. One on none is idle.
    zero, idle = torch.zeros_like(count), count == 0
    start, power, rate = [zero + _FAR, zero + 1], [zero, count - 1], [zero, size.double()]
    power[1], rate[1] = power[1].masked_fill(idle, _FAR), rate[1].masked_fill(idle, _FAR)
    shift = torch.full_like(linear, problem.design.covariates.has_intercept)
    slopes = -torch.stack([shift, linear], 2).expand(2, -1, -1, -1)
    knots = problem.observations.knots
    if knots is not None and chains.gaps is not None and place is not None:
        padding = _FAR * (1 - knots.used[place])
        start.append(chains.gaps[:, place])
        power.append(zero + knots.power[place] + padding)
        rate.append(zero + knots.rate[place] + padding)
        bases = torch.stack([knots.lower[place], knots.upper[place]])[:, None]
        bases = bases if intervals.rows is None else bases[:, :, intervals.rows]
        slopes = torch.cat([slopes, bases.expand(-1, len(count), -1, -1)], 3)
    bounds = torch.stack([intervals.lower, intervals.upper]).double().clamp(-_FAR, _FAR)
    return _Family(
        torch.cat(start, 1)[..., None],
        torch.cat(power, 1)[..., None],
        torch.cat(rate, 1)[..., None],
        bounds[..., None],
        slopes / intervals.deviation[..., None],
        intervals.weights.double()[:, None],
    )


def _newton(family: _Family, move: Tensor) -> _Newton:
    values, bounds = family.start + move, family.bounds + family.slopes @ move
    mass = log_mass(bounds[0], bounds[1])
    heights = (log_density(bounds) - mass).exp()
    heights[0].neg_()
    scores = (heights * family.slopes).sum(0)
    weighted = scores * family.weights
    bends = (family.slopes * (heights * bounds * family.weights)).mT @ family.slopes
    # The 1 keeps the curvature positive in a direction that the data says nothing about.
    of_prior = (family.power + 1) / values.square()
    curvature = weighted.mT @ scores + bends.sum(0) + of_prior[..., 0].diag_embed()
    curvature[:, 0, 0] += 1
    factor = torch.linalg.cholesky_ex(curvature).L
    gradient = weighted.sum(1)[..., None] + family.power / values - family.rate
    log_prior = family.power * values.log() - family.rate * move
    log_posterior = (mass * family.weights).sum((1, 2)) + log_prior.sum((1, 2))
    return _Newton(log_posterior, torch.cholesky_solve(gradient, factor), factor)


def _climb(family: _Family) -> Tensor:
    step = _newton(family, torch.zeros_like(family.start)).step.nan_to_num(0.0)
    return step / ((step / family.start).abs().amax(1, True) / _MAX_RELATIVE_MOVE).clamp(min=1)


def _metropolis(family: _Family, generator: Generator) -> Tensor:
    """The move ``(C, d, 1)``. It goes a random share of the way, in case all is too bold."""
    here = _newton(family, torch.zeros_like(family.start))
    share = (2 * draws.uniform(here.step[:, :1], generator)).square().clamp(max=1)
    width, noise = (share * (2 - share)).sqrt(), draws.normal(here.step, generator)
    move = share * here.step + width * torch.linalg.solve_triangular(
        here.factor.mT, noise, upper=True
    )
    there = _newton(family, move)
    back = there.factor.mT @ (move + share * there.step) / width
    volume = (there.factor.diagonal(0, 1, 2) / here.factor.diagonal(0, 1, 2)).log().sum(1)
    proposals = volume + (noise.square() - back.square()).sum((1, 2)) / 2
    accepted = draws.accepts(there.log_posterior - here.log_posterior + proposals, generator)
    return torch.where(accepted[:, None, None], move, 0)
