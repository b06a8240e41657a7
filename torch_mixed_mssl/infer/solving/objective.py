"""The log posterior of a batch of states, for comparing them."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...ops import linalg
from ...ops.gaussian import box
from ...ops.gaussian.normal import LOG_SQRT_2PI
from ..effects import Cavity
from ..problem import Problem, State


def row_log_likelihood(problem: Problem, state: State, num_points: int = 64) -> Tensor:
    """Each row's latent-scale log likelihood ``(K, n)``, unweighted and in float64.

    With Gaussian effects, it is the row's part in the marginal likelihood.
    """
    if problem.factors is not None and state.loadings is not None:
        total = problem.factors.total_covariance(state.precision, state.loadings)
        state = state._replace(precision=linalg.invert(total))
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
    if state.community is not None:  # by Laplace's approximation
        total = total + state.community.log_normalizer
    return total + _log_smooth_priors(problem, state).sum((1, 2))


def log_prior_change(problem: Problem, start: State, end: State) -> Tensor:
    """``(K, q, 2)``, by outcome: for its mean, and for its row of the precision.

    The slab weights are held at those of ``start``. Their own step is exact, and so only gains.
    """
    changes = [_log_smooth_priors(problem, end) - _log_smooth_priors(problem, start)]
    if not problem.hold_mean:
        ends = start.coefficients, end.coefficients
        changes.append(pad(problem.coefficient_prior.change(start.theta, *ends), (0, 1)))
    if problem.precision_prior is not None and start.eta is not None:
        ends = start.precision, end.precision
        changes.append(pad(problem.precision_prior.change(start.eta, *ends), (1, 0)))
    return sum(changes[1:], changes[0])


def _log_smooth_priors(problem: Problem, state: State) -> Tensor:
    """``(K, q, 2)``, likewise. What belongs to no outcome is spread over all."""
    mean = spread = torch.zeros_like(state.precision[..., 0])
    if problem.diagonal_rate is not None:
        spread = -problem.diagonal_rate * linalg.diagonal(state.precision)[..., 0]
    if problem.factors is not None and state.loadings is not None:
        spread = spread + problem.factors.log_prior(state.loadings)
    if (knots := problem.observations.knots) is not None and state.gaps is not None:
        prior = knots.power * state.gaps.log() - knots.rate * state.gaps
        mean = mean.index_add(1, knots.outcomes, prior.sum(-1))
    if problem.terms is not None and (effects := state.effects) is not None:
        for t, term in enumerate(problem.terms.parts):
            mean = mean + term.log_prior(effects.variance[:, t], effects.correlation[:, t])
    if problem.further is not None and state.further is not None:
        priors = []
        for vector in state.further:
            problem.further.load(vector)
            priors.append(problem.further.evaluate()[1].detach())
        mean = mean + torch.stack(priors)[:, None] / mean.shape[1]
    return torch.stack([mean, spread], -1)


def log_spike_and_slab(problem: Problem, state: State) -> Tensor:
    """The other terms ``(K,)``: the two spike-and-slab priors and those of their weights."""
    total = problem.coefficient_prior.log_density(state.theta, state.coefficients)
    if problem.precision_prior is not None and state.eta is not None:
        total = total + problem.precision_prior.log_density(state.eta, state.precision)
    return total
