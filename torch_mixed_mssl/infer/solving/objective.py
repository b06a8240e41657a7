"""The log posterior of a batch of states, for comparing them."""

import torch
from torch import Tensor

from ...ops import linalg
from ...ops.gaussian import box
from ...ops.gaussian.normal import LOG_SQRT_2PI
from ..effects import Cavity
from ..problem import Problem, State


def row_log_likelihood(problem: Problem, state: State, num_points: int = 64) -> Tensor:
    """Each row's latent-scale log likelihood ``(K, n)``, unweighted and in float64.

    With Gaussian effects, it is the row's part in the marginal likelihood.
    """
    mean = state.mean(problem).double()
    lower, upper = problem.observations.bounds(state.gaps, torch.float64)
    if state.effects is None or state.effects.score is None:
        return _log_box(problem, state, lower, upper, mean, num_points)
    cavity = Cavity.of(problem, state)
    shift, stretch = -cavity.times(state.effects.score), cavity.stretch
    lower, upper = ((bound - mean - shift) / stretch for bound in (lower, upper))
    rest = (stretch.log() * (lower == upper) + shift * state.effects.score / 2).sum(1)
    widened = state._replace(precision=linalg.invert(cavity.widened))
    return _log_box(problem, widened, lower, upper, torch.zeros_like(mean), num_points) - rest


def _log_box(
    problem: Problem, state: State, lower: Tensor, upper: Tensor, mean: Tensor, num_points: int
) -> Tensor:
    df = problem.observations.df
    if len(problem.observations.latent) == 0 and df is None:
        factor = torch.linalg.cholesky(state.precision)
        constant = (factor.diagonal(0, 1, 2).log() - LOG_SQRT_2PI).sum(1, keepdim=True)
        return constant - (factor.mT @ (lower - mean)).square().sum(1) / 2
    members = zip(lower.expand_as(mean), upper.expand_as(mean), mean, state.precision, strict=True)
    return torch.stack(
        [
            box.log_likelihood(low.mT, high.mT, loc.mT, linalg.invert(precision), num_points, df)
            for low, high, loc, precision in members
        ]
    )


def log_unpenalized(problem: Problem, state: State) -> Tensor:
    """The terms ``(K,)`` of the log posterior that do not involve a spike."""
    total = problem.design.sum(row_log_likelihood(problem, state)[:, None]).flatten()
    if state.effects is not None and state.effects.log_normalizer is not None:
        total = total + state.effects.log_normalizer
    if problem.diagonal_rate is not None:
        total = total - (problem.diagonal_rate * state.precision.diagonal(0, 1, 2)).sum(1)
    if (knots := problem.observations.knots) is not None and state.gaps is not None:
        total = total + (knots.power * state.gaps.log() - knots.rate * state.gaps).sum((1, 2))
    if problem.further is not None and state.further is not None:
        priors = []
        for vector in state.further:
            problem.further.load(vector)
            priors.append(problem.further.evaluate()[1].detach())
        total = total + torch.stack(priors)
    return total


def log_spike_and_slab(problem: Problem, state: State) -> Tensor:
    """The other terms ``(K,)``: the two spike-and-slab priors and those of their weights."""
    total = problem.coefficient_prior.log_density(state.theta, state.coefficients)
    if problem.precision_prior is not None and state.eta is not None:
        total = total + problem.precision_prior.log_density(state.eta, state.precision)
    return total
