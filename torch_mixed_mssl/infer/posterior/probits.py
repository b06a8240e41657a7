"""Move the coefficients of a community's binary outcomes, with their latent values integrated out.

Given those values, an outcome that is rare or almost separated can barely move. The outcomes here
are seen as half-lines and share their design, so Hamiltonian Monte Carlo costs little for each.
"""

import math

import torch
from torch import Generator, Tensor

from ...ops import linalg
from ...ops.gaussian import posterior_draws as draws
from ...ops.gaussian.normal import LOG_SQRT_2PI, StandardInterval
from .collapsed import FAR, CollapsedTuning
from .hamiltonian import Point, adapted, transition
from .latent import Imputed
from .regressions import Regressions, decouple
from .state import Target

# How many standard deviations out float32 holds a normal tail, and its products, with ease.
_REACH = 10.0


def draw_probits(
    parts: Regressions,
    imputed: Imputed,
    turn: Tensor,
    grams: Tensor,
    tuning: CollapsedTuning,
    adaptation: float,
    generator: Generator,
) -> None:
    """Update the outcomes ``turn``: their loadings on ``parts.factors``, slabs and residuals.

    ``grams`` are from :func:`probit_grams`.
    """
    target, state, factors = parts.target, parts.state, parts.factors
    assert factors is not None
    widths = 1.0 if imputed.scales is None else imputed.scales.rsqrt()
    precision = target.compact(state.total_precision(target))
    own, information = decouple(state.residual, precision, turn, widths, generator)
    shift, deviation = state.residual[:, turn] - own, information.rsqrt() * widths
    lower, upper = (x[:, turn] for x in target.rows.observations.bounds(state.gaps, own.dtype))
    # In standard deviations, ``room`` is how far the mean is from its bound, inside the half-line.
    slope = torch.where(lower.isfinite(), 1, -1) / deviation
    room = (state.mean(target, turn) + shift - lower.where(lower.isfinite(), upper)) * slope
    room, slope = room.clamp(max=FAR).float(), slope.float()

    # The coordinates are the loadings' part plus the slab's, which each take a share of a move.
    design, d = target.design.spread(factors.coefficients), factors.coefficients.shape[1]
    loadings, stiffness = factors.prior(turn, generator)
    as_loadings = linalg.solve(factors.coefficients @ factors.coefficients.mT, factors.coefficients)
    is_moved = parts.included[:, turn] & parts.slab_variance[:, turn].isfinite()
    variance = parts.slab_variance[:, turn].where(is_moved, 0)
    covariance = (as_loadings[:, None] * variance[:, :, None]) @ as_loadings[:, None].mT
    covariance += stiffness.reciprocal().diag_embed()
    prior = linalg.invert(covariance).flatten(0, 1)
    position = loadings + (parts.slab[:, turn] * is_moved) @ as_loadings.mT
    position = position.view(-1, d, 1)
    design, weights = design.float(), imputed.weights.float()
    mixing = factors.factors[:, None]
    root = linalg.cholesky((mixing @ grams @ mixing.mT).flatten(0, 1) + prior)
    root = torch.linalg.solve_triangular(root, torch.ones_like(root[0, 0]).diag(), upper=False)
    weighted = slope * weights

    def evaluate(move: Tensor) -> Point:
        change = root.mT @ move
        moved = room.addcmul(slope, change.view_as(loadings).float() @ design)
        (log_cdf, hazard), pull = _log_cdf(moved), prior @ (position + change)
        gradient = (hazard.mul_(weighted) @ design.mT).view_as(move) - pull
        log_density = (
            log_cdf.mul_(weights).sum(2).flatten() - (pull * (position + change)).sum((1, 2)) / 2
        )
        return Point(log_density, root @ gradient, change)

    momentum, step_size = draws.normal(position, generator), tuning.probit_step_size[turn]
    start = evaluate(torch.zeros_like(momentum))
    step = transition(evaluate, start, momentum, step_size.repeat(len(own)), 1.0, generator)
    if adaptation:
        chance = step.chance.view(own.shape[:2]).mean(0)
        tuning.probit_step_size[turn] = adapted(step_size, chance, adaptation)

    change = step.end.extra.where(step.accepted, 0)
    pull = (prior @ change).view_as(loadings)
    in_slab = variance * (pull @ as_loadings)
    parts.slab[:, turn] += in_slab
    state.coefficients[:, turn] += in_slab + parts.move_loadings(turn, pull / stiffness)
    interval = StandardInterval(
        None, room.addcmul(slope, change.view_as(loadings).float() @ design)
    )
    state.residual[:, turn] = shift - interval.quantile(draws.uniform(room, generator)) / slope


def probit_grams(target: Target, turn: list[int], tuning: CollapsedTuning) -> Tensor:
    """``(k, d, d)``: the typical curvature of each outcome's likelihood in the community's rows."""
    assert target.priors.community is not None
    design = target.design.spread(target.priors.community.directions)
    bends = (tuning.curvature[0, turn] + tuning.curvature[2, turn]) * target.rows.weights
    return torch.stack([(design * bend) @ design.mT for bend in bends])


def _log_cdf(x: Tensor) -> tuple[Tensor, Tensor]:
    """The standard normal's, and its derivative. Beyond the reach, it goes on as a parabola."""
    beyond, near = (x + _REACH).clamp_(max=0), x.clamp_(-_REACH, _REACH).mul_(-math.sqrt(0.5))
    cdf = near.erfc().mul_(0.5)
    hazard = near.square_().neg_().sub_(LOG_SQRT_2PI).exp_().div_(cdf)
    return cdf.log_().addcmul_(beyond, hazard.sub(beyond, alpha=0.5)), hazard.sub_(beyond)
