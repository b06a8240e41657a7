"""Monte Carlo moments of the latent outcomes, from chains that persist between E steps."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...ops.gaussian import samplers
from ...ops.shapes import CACHE_ELEMENTS
from ..problem import LatentChains
from .constants import BURN_IN, LOOP, MAX_BURN_IN, MAX_CORRECTION, MAX_MOVES, SEARCH_LOOP


@dataclass(frozen=True)
class Sampler:
    kernel: samplers.MarkovKernel
    num_draws: int  # the default
    replays: bool  # whether every E step reuses the same random numbers


SAMPLERS = {
    "gibbs": Sampler(samplers.gibbs, num_draws=32, replays=True),
    "liness": Sampler(samplers.liness, num_draws=1024, replays=False),
}


class Sampling(NamedTuple):
    kernel: samplers.MarkovKernel
    num_chains: int
    num_moves: int
    generator: Callable[[], torch.Generator]
    rough: bool  # whether float32 will do for closed forms too
    searching: bool = False  # whether a short loop will do, with its bias
    memory: Tensor | None = None  # the most that the chains have had, so that draws only grow


class Sampled(NamedTuple):
    """What the chains say of ``m`` outcomes, each over its conditional standard deviation."""

    moments: samplers.ScoreMoments
    mean: Tensor  # (K, m, n)
    spread: Tensor  # (K, m, m): the weighted sum of the rows' covariances
    inertia: Tensor  # (K, m, 1): each outcome's variance over its conditional one
    memory: Tensor  # (K, 1, 1): about how many sweeps a chain needs to forget
    num_moves: int
    chains: LatentChains


def sample_moments(
    target: samplers.Target,
    covariance: Tensor,
    chains: LatentChains | None,
    centre: Tensor,
    unit: Tensor,
    weights: Tensor,
    sampling: Sampling,
    tails: samplers.Tails | None = None,
) -> Sampled:
    """Move the chains towards ``target``, whose coordinates are ``(latent - centre) * unit``.

    ``covariance`` is the inverse of its precision. The work is in float32, whose rounding is far
    below the Monte Carlo error.
    """
    if tails is not None and sampling.kernel is not samplers.gibbs:
        raise ValueError("heavy tails (df) need sampler='gibbs'")
    inertia = covariance.diagonal(0, 1, 2)[..., None]
    memory = inertia.amax(1, keepdim=True)
    slowest = memory.max() if sampling.memory is None else memory.maximum(sampling.memory).max()
    size, coupled = centre.shape[1], target.precision.any(0).fill_diagonal_(False)
    *edges, sweeps = torch.cat([coupled.flatten(), slowest.nan_to_num()[None]]).tolist()
    width = len(centre) * sampling.num_chains * centre.shape[-1]
    cached = max(CACHE_ELEMENTS // width, 1) if centre.is_cpu else None
    runs = samplers.plan_sweep(np.array(edges, bool).reshape(size, size), cached)
    precision, lower, upper = (part.float() for part in target[:3])
    target, weights = (
        samplers.Target(precision, lower, upper, target.one_sided, runs),
        weights.float(),
    )

    if chains is None:
        draws = torch.zeros_like(lower).clamp(lower, upper)
        draws = draws[:, :, None].expand(-1, -1, sampling.num_chains, -1)
        for _ in range(min(int(BURN_IN * sweeps), MAX_BURN_IN)):
            draws = samplers.gibbs(draws, target, sampling.generator()).chains
    else:
        draws = _resume(chains, centre, unit, sampling.num_chains)
    loop = sweeps * (SEARCH_LOOP if sampling.searching else LOOP)
    num_moves = max(sampling.num_moves, math.ceil(min(loop / sampling.num_chains, MAX_MOVES)))
    moments, draws = samplers.estimate_moments(
        sampling.kernel, draws, target, weights[:, 0], num_moves, sampling.generator(), tails
    )
    mean, spread = _latent_moments(moments, draws, covariance, weights)
    return Sampled(
        moments, mean, spread, inertia, memory, num_moves, LatentChains(draws, centre, unit)
    )


def _resume(chains: LatentChains, centre: Tensor, unit: Tensor, num_chains: int) -> Tensor:
    """The same latent values in new coordinates, and with some chains repeated or dropped.

    Carrying them along with the mean would make the score overreact until they had mixed.
    """
    moved, stretch = ((chains.centre - centre) * unit).float(), (unit / chains.unit).float()
    draws = moved[:, :, None].addcmul(chains.draws, stretch[..., None])
    if draws.shape[2] == num_chains:
        return draws
    return draws.repeat(1, 1, math.ceil(num_chains / draws.shape[2]), 1)[:, :, :num_chains]


def _latent_moments(
    moments: samplers.ScoreMoments, chains: Tensor, covariance: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Each row's mean ``(K, m, n)`` and their summed covariance, from the moments of the score.

    Chains that have not caught up with the target give scores that are far out, which the
    covariance would magnify. So means stay near the chains. Their noise can still make the second
    result indefinite. It is left so, since with the means' products it adds up to the right sum.
    """
    mean = torch.bmm(covariance.to(chains.dtype), moments.score)
    if moments.weight is None:
        reach = MAX_CORRECTION * covariance.diagonal(0, 1, 2).sqrt()[..., None].to(chains.dtype)
        drawn = chains.mean(2)
        mean = mean.clamp_(drawn - reach, drawn + reach)
    else:  # a t's draws are no anchor
        mean = mean * moments.weight.rsqrt()
    spread = covariance @ moments.cross.double() - (mean * weights) @ mean.mT
    return mean, (spread + spread.mT) / 2
