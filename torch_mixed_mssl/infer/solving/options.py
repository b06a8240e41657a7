"""The optimiser's settings, and what they mean for the iterations of one problem."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...ops.numerics import own_stream
from ..problem import Problem, num_chains_for
from ..steps import SAMPLERS, Sampling, suits_newton
from .constants import (
    CHEAP_DRAWS,
    MAX_NOISE_ALLOWANCE,
    NOISE_ALLOWANCE,
    NOISE_GOAL,
    ROUGH_DRAWS,
    ROUGH_TOLERANCE,
    THRIFTY_ALLOWANCE,
)
from .iteration import Settings


@dataclass(frozen=True)
class Options:
    """The settings of :class:`MCECM`, which documents them."""

    seed: int
    sampler: str = "gibbs"
    num_draws: int | None = None
    tolerance: float = 0.005
    max_iterations: int = 1000
    joint: bool = True
    searching: bool = False  # whether the fit only serves to compare penalties

    def __post_init__(self) -> None:
        if self.sampler not in SAMPLERS:
            raise ValueError(f"sampler must be one of {list(SAMPLERS)}, got {self.sampler!r}")
        if self.num_draws is not None and self.num_draws < 4:
            raise ValueError(f"num_draws must be at least 4, got {self.num_draws}")
        if not self.tolerance > 0:
            raise ValueError(f"tolerance must be positive, got {self.tolerance}")
        if self.max_iterations < 1:
            raise ValueError(f"max_iterations must be at least 1, got {self.max_iterations}")

    def settings(
        self, problem: Problem, rough: bool = False, noise: Tensor | None = None
    ) -> Settings:
        """How to iterate ``problem`` in the first pass, or in the final one after its ``noise``."""
        sampler = SAMPLERS[self.sampler]
        most = self.num_draws or sampler.num_draws
        least = min(most, max(most // 4, ROUGH_DRAWS))
        num_draws = least if rough else most
        num_latent = len(problem.observations.latent)
        size = num_latent * problem.design.covariates.num_rows
        thrifty = self.num_draws is None and sampler.replays and size * most > CHEAP_DRAWS
        thrifty = thrifty and problem.covariance is None
        if thrifty and noise is not None:
            wanted = least * (float(noise.nan_to_num().max()) / NOISE_GOAL) ** 2
            num_draws = math.ceil(min(max(wanted, least), most))
        num_chains = min(num_chains_for(size), num_draws // 2 * 2)
        num_moves = math.ceil(num_draws / num_chains)
        seed = own_stream(self.seed + problem.design.covariates.shards.rank)
        generator = torch.Generator(problem.design.weights.device).manual_seed(seed)
        source = (lambda: generator.manual_seed(seed)) if sampler.replays else (lambda: generator)
        # The error is the largest over all pairs, and so is the noise that it is held against.
        largest = math.sqrt(max(2 * math.log(max(math.comb(num_latent, 2), 1)), 1))
        allowance = THRIFTY_ALLOWANCE * largest if thrifty else NOISE_ALLOWANCE
        return Settings(
            Sampling(sampler.kernel, num_chains, num_moves, source, rough, self.searching),
            tolerance=max(self.tolerance, ROUGH_TOLERANCE * rough),
            noise_allowance=allowance if sampler.replays else MAX_NOISE_ALLOWANCE,
            least_noise=min(NOISE_GOAL, 8 * self.tolerance) * thrifty,
            weight_floor=1.0 if rough else 1e-3,
            # The few Newton steps of a search leave no trend to follow.
            momentum=sampler.replays and not (self.searching and suits_newton(problem)),
        )
