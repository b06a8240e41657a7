"""The E step: the mean of each row's latent vector, and their summed covariance."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...ops import linalg, samplers
from ...ops.normal import StandardInterval
from ..problem import Problem, State

_BURN_IN, _MAX_BURN_IN = 3, 60  # sweeps for each unit of inertia, and in all
_HARMLESS_INERTIA = 2.5
_MAX_MOVES = 12
_MAX_CORRECTION = 2.0  # in standard deviations


@dataclass(frozen=True)
class Sampler:
    kernel: samplers.Kernel
    num_draws: int  # the default
    replays: bool  # whether every E step reuses the same random numbers


SAMPLERS = {
    "gibbs": Sampler(samplers.gibbs, num_draws=32, replays=True),
    "liness": Sampler(samplers.liness, num_draws=1024, replays=False),
}


class Sampling(NamedTuple):
    kernel: samplers.Kernel
    num_chains: int
    num_moves: int
    generator: Callable[[], torch.Generator]

    def for_inertia(self, inertia: float) -> "Sampling":
        """With enough moves that the loop of all draws is longer than a chain's memory."""
        needed = math.ceil(min(2 * inertia / self.num_chains, _MAX_MOVES))
        return self._replace(num_moves=max(self.num_moves, needed))


class Expectations(NamedTuple):
    residual: Tensor  # (K, q, n): E[z] less the latent mean
    score: Tensor  # (K, q, n): the gradient of the log likelihood in the latent mean
    observed_share: Tensor  # (K, q, n): of the information in a latent value; 1 for a point
    covariance: Tensor  # (K, q, q): Cov[z | y], averaged over rows
    inertia: Tensor  # (K, q, 1): about how many sweeps a chain needs to forget; 1 if exact
    noise: Tensor  # (K, 1, 1): Monte Carlo error of a gradient, in its standard deviations
    widening: Tensor | None  # (K, q, n): d log likelihood / d log width of a bin, if knots need it
    chains: Tensor | None

    @property
    def least_damping(self) -> Tensor:
        """Until slow chains have caught up, the score reacts to a step as EM expects it to."""
        return 1 - _HARMLESS_INERTIA / self.inertia


def e_step(problem: Problem, state: State, sampling: Sampling) -> Expectations:
    """Condition on the outcomes that are always points exactly, and sample the others."""
    design, observations = problem.design, problem.observations
    mean, precision, latent = state.mean(problem), state.precision, observations.latent
    lower, upper = observations.bounds(state.gaps, mean.dtype)
    residual = torch.where(observations.is_point, lower - mean, 0)
    covariance, noise = torch.zeros_like(precision), torch.zeros_like(precision[:, :, :1])
    observed_share, widening, chains = torch.ones_like(residual), None, None
    inertia = torch.ones_like(noise)

    if len(latent):
        rows = precision[:, latent]
        scale = rows[:, :, latent].diagonal(0, 1, 2).sqrt()[..., None]
        standardized = rows[:, :, latent] / (scale * scale.mT)
        inverse = linalg.invert(standardized)
        shift = torch.bmm((inverse @ (rows / -scale) / scale).to(mean.dtype), residual)
        centre, unit = mean[:, latent] + shift, scale.to(mean.dtype)
        target = samplers.Target(
            standardized.to(mean.dtype),
            (lower[:, latent] - centre) * unit,
            (upper[:, latent] - centre) * unit,
            observations.one_sided,
        )
        # Independent coordinates have closed forms. Once chains run they stay, so that the E
        # step does not switch back and forth as an edge comes and goes.
        if state.chains is None and not standardized.tril(-1).any():
            score, variance = StandardInterval(*target[1:3], all(target.one_sided)).moments()
            expected, product = score, variance.addcmul(score, score)
            spread = (variance * design.weights).sum(-1).double().diag_embed()
        else:
            # Chains stay where they are when the mean moves. Carrying them along would make the
            # score overreact until they had mixed, and the iteration oscillate.
            origin, stretch = centre[:, :, None], unit[..., None]
            start = None if state.chains is None else (state.chains - origin) * stretch
            sweeps = inverse.diagonal(0, 1, 2)[..., None]
            inertia = inertia.index_copy(1, latent, sweeps)
            moments, moved = _sample(target, start, sweeps, design.weights[:, 0], sampling)
            chains = origin.addcdiv(moved, stretch)
            score, variance, product = moments.score, moments.variance, moments.product
            expected, spread = _latent_moments(moments, moved, inverse, design.weights)
            noise = noise.index_copy(1, latent, moments.noise[..., None].double())
        residual = residual.index_copy(1, latent, shift.addcdiv(expected, unit))
        observed_share.index_copy_(1, latent, (1 - variance).clamp(min=1e-12))
        covariance[:, latent[:, None], latent] = spread / (scale * scale.mT)
        if observations.knots is not None:
            middle = (target.lower + target.upper) / 2
            widening = torch.where(middle.isfinite(), 1 + middle * score - product, 0)
            widening = torch.zeros_like(residual).index_copy(1, latent, widening.clamp(min=0))

    shards = design.covariates.shards
    covariance, noise, inertia = shards.sum(torch.cat([covariance, noise, inertia], -1)).split(
        [len(mean[0]), 1, 1], -1
    )
    covariance, noise = (
        covariance / design.total,
        (noise / design.total).amax(1, keepdim=True).sqrt(),
    )
    score = torch.bmm(precision.to(mean.dtype), residual)
    return Expectations(
        residual, score, observed_share, covariance, inertia / shards.size, noise, widening, chains
    )


def independent_moments(problem: Problem, state: State, scale: Tensor) -> tuple[Tensor, Tensor]:
    """Mean and variance ``(K, q, n)`` of each latent residual over its ``scale``, without edges."""
    mean = state.mean(problem)
    lower, upper = problem.observations.bounds(state.gaps, mean.dtype)
    scale = scale.to(mean.dtype)
    return StandardInterval((lower - mean) / scale, (upper - mean) / scale).moments()


def _latent_moments(
    moments: samplers.ScoreMoments, chains: Tensor, covariance: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Each row's mean ``(K, m, n)`` and their summed covariance, from the moments of the score.

    Chains that have not caught up with the target give scores that are far out, which the
    covariance would magnify. So means stay near the chains, and variances are not negative.
    """
    mean = torch.bmm(covariance.to(chains.dtype), moments.score)
    spread = covariance @ moments.cross.double() - (mean * weights) @ mean.mT
    values, vectors = torch.linalg.eigh((spread + spread.mT).nan_to_num() / 2)
    drawn = chains.mean(2)
    reach = _MAX_CORRECTION * covariance.diagonal(0, 1, 2).sqrt()[..., None].to(chains.dtype)
    mean = drawn + (mean - drawn).clamp(-reach, reach)
    return mean, (vectors * values.clamp(min=0)[:, None]) @ vectors.mT


def discount(complete: Tensor, missing: Tensor, damping: Tensor) -> Tensor:
    """``complete - missing`` ``(K, q, q)``, moved back to ``complete`` as ``damping`` goes to 1."""
    share = damping.sqrt()
    observed = complete - missing * (1 - share * share.mT)
    # Monte Carlo error can overstate what is missing.
    valid = torch.linalg.cholesky_ex(observed - complete * 0.005).info == 0
    return torch.where(valid[:, None, None], observed, complete)


def _sample(
    target: samplers.Target,
    chains: Tensor | None,
    inertia: Tensor,
    weights: Tensor,
    sampling: Sampling,
) -> tuple[samplers.ScoreMoments, Tensor]:
    if chains is None:
        chains = torch.zeros_like(target.lower).clamp(target.lower, target.upper)
        chains = chains[:, :, None].expand(-1, -1, sampling.num_chains, -1)
        for _ in range(min(int(_BURN_IN * inertia.max()) + 1, _MAX_BURN_IN)):
            chains = samplers.gibbs(chains, target, sampling.generator()).chains
    return samplers.estimate_moments(
        sampling.kernel, chains, target, weights, sampling.num_moves, sampling.generator()
    )
