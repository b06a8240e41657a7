"""The Bayesian-bootstrap spike-and-slab LASSO (Nie and Rockova, 2023).

Each draw is the mode under random row weights, with the prior of the coefficients centred on a
draw from its spike. Moving the centre is the same as moving the latent mean, so every draw is an
ordinary problem, and a batch of them is solved at once. Rows that share a Gaussian effect
do not vary apart, so the effects' prior is centred on a draw as well, with its covariance held.
"""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...ops.numerics import full_precision
from ..problem import Design, Problem, State, bytes_per_member, repeat
from ..solving import Options, solve

# Draws per row in the E step. Their noise is a few percent of the spread between bootstrap draws.
_NUM_LATENT_DRAWS = 8
_BATCH_BYTES = 2**28
_MAX_BATCH = 50


class Batch(NamedTuple):
    state: State
    selected: Tensor  # (K, q, p)
    converged: Tensor  # (K,)


def draw_batches(
    problem: Problem,
    mode: State,
    options: Options,
    num_draws: int,
    batch_size: int | None,
    n_jobs: int | None,
    sampling_weights: bool,
) -> Iterable[Batch]:
    """The draws in order, a batch at a time, from this process or from joblib's workers."""
    if options.num_draws is None and options.sampler == "gibbs":
        options = dataclasses.replace(options, num_draws=_NUM_LATENT_DRAWS)
    size = batch_size or _default_batch_size(problem)
    batches = [range(num_draws)[start : start + size] for start in range(0, num_draws, size)]
    if n_jobs is None:
        return (_draw_batch(problem, mode, draws, options, sampling_weights) for draws in batches)
    from joblib import Parallel, delayed  # the Pyro level needs it for nothing else

    tasks = (
        delayed(_draw_batch)(problem, mode, draws, options, sampling_weights) for draws in batches
    )
    try:
        workers = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # a backend that can only return all its results at once
        workers = Parallel(n_jobs=n_jobs)
    return workers(tasks)


def _default_batch_size(problem: Problem) -> int:
    """A batch size that depends on the problem alone, so that the draws do too."""
    columns, observations = problem.design.covariates.columns, problem.observations
    (p, n), q, m = columns.shape, len(observations.lower), len(observations.latent)
    member = bytes_per_member(n, p, q, m, columns.element_size(), _NUM_LATENT_DRAWS)
    size = min(max(_BATCH_BYTES // member, 1), _MAX_BATCH)
    return min(problem.design.covariates.shards.gather(size))


@torch.no_grad()
@full_precision()
def _draw_batch(
    problem: Problem, mode: State, draws: range, options: Options, sampling_weights: bool
) -> Batch:
    """Fit the given draws, each from its own random stream, starting at the ``mode``."""
    design, prior = problem.design, problem.coefficient_prior
    like, rank = mode.coefficients, design.covariates.shards.rank
    counts = design.weights.flatten().double().cpu().numpy()
    # A row that occurs w times gets the sum of w exponential weights; one that stands for w rows
    # is still one observation, and gets w times a single one.
    shape, scale = (1, counts) if sampling_weights else (counts, 1)
    weights = [
        np.random.default_rng([options.seed, i, 1 + rank]).gamma(shape, scale) for i in draws
    ]
    noise = [
        np.random.default_rng([options.seed, i, 0]).laplace(size=like.shape[1:]) for i in draws
    ]
    weight = like.new_tensor(np.stack(weights))
    weight *= design.total[0] / design.covariates.shards.sum(weight.sum(1, keepdim=True))
    centre = torch.where(
        prior.spike_rate > 0, like.new_tensor(np.stack(noise)) / prior.spike_rate, 0
    )
    centre = centre * design.varies

    shift = design.predict(centre)
    if problem.terms is not None and mode.effects is not None:
        streams = [np.random.default_rng([options.seed, i, 0, 1]) for i in draws]
        white = np.stack([stream.normal(size=mode.effects.values.shape[1:]) for stream in streams])
        effect_centre = problem.terms.color(mode.effects, like.new_tensor(white))
        shift = shift + problem.terms.spread(effect_centre)
        problem = problem._replace(terms=problem.terms.holding())
    if (community := problem.community) is not None and mode.community is not None:
        size = sum(community.traits.shape) + community.ancestry.shape[1], len(community.own)
        normals = [np.random.default_rng([options.seed, i, 0, 2]).normal(size=size) for i in draws]
        shared_centre = community.color(
            mode.community.covariance.member(), community.unit.new_tensor(np.stack(normals))
        )
        shift = shift + community.spread(shared_centre).to(shift)
        problem = problem._replace(community=community.holding())
        mode = mode._replace(community=mode.community.moved(community, -shared_centre))
    batch = problem._replace(design=Design.of(design.covariates, weight), shift=shift)
    coefficients = torch.where(like != 0, like - centre, 0)
    start = repeat(mode, len(draws))._replace(
        coefficients=coefficients, linear=design.predict(coefficients), chains=None
    )
    solution = solve(batch, start, options, rough=True)
    state = solution.state
    moved = state._replace(coefficients=state.coefficients + centre, chains=None)
    if state.effects is not None:
        moved = moved._replace(
            effects=state.effects._replace(values=state.effects.values + effect_centre)
        )
    if community is not None and state.community is not None:
        moved = moved._replace(community=state.community.moved(community, shared_centre))
    return Batch(moved, state.coefficients != 0, solution.converged)
