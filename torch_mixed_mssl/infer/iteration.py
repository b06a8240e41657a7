"""One iteration: the E step and the CM steps, with two accelerations.

Where much of the latent data is missing, as with binary outcomes, plain EM crawls. So the steps
for the mean use the observed information in place of the complete-data one, damped back towards
EM if they overshoot, and each iteration starts from a point extrapolated along the last move
(Nesterov's momentum, with restarts). Neither changes the fixed points.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..ops.glasso import Factored, factorize
from .coefficient_step import coefficient_step
from .e_step import Expectations, Sampling, e_step
from .gradient_step import gradient_step
from .knot_step import knot_step
from .precision_step import precision_step
from .problem import Problem, State

_MIN_DAMPING = 0.02
# Quadratic surrogates can disagree about an entry near its threshold. It then stays where it is.
_MAX_JUMPS = 4


class Settings(NamedTuple):
    sampling: Sampling
    tolerance: float  # in standard errors
    noise_allowance: float  # Monte Carlo errors that are added to the tolerance
    weight_floor: float  # least number of entries that a slab weight stands for
    momentum: bool


class Run(NamedTuple):
    """A state, and what the accelerations remember."""

    state: State
    previous: State
    age: Tensor  # (K, 1, 1): iterations since the momentum was restarted
    damping: Tensor  # (K, q, 1): 1 is plain EM
    last_step: Tensor  # (K, q, p + 1), in standard errors
    turned: Tensor  # (K, q, 1): whether that step undid the one before
    jumps: Tensor  # (K, q, p)

    @classmethod
    def start(cls, state: State) -> "Run":
        coefficients, column = state.coefficients, torch.zeros_like(state.intercept)
        return cls(
            state,
            _moving_part(state),
            age=column[:, :1],
            damping=column.double() + _MIN_DAMPING,
            last_step=torch.cat([torch.zeros_like(coefficients), column], -1),
            turned=column.bool(),
            jumps=torch.zeros_like(coefficients, dtype=torch.uint8),
        )


class Progress(NamedTuple):
    """How far the iteration's starting point was from a mode; each ``(K, 1, 1)``."""

    error: Tensor
    tolerance: Tensor
    converged: Tensor


def iterate(problem: Problem, run: Run, settings: Settings) -> tuple[Run, Progress]:
    """Advance every member of the batch by one iteration."""
    state, factored = _extrapolate(problem, run, settings.momentum)
    ahead, errors, knots = state, [], problem.observations.knots
    expectations = e_step(problem, state, settings.sampling)
    if knots is not None:
        state = state._replace(chains=expectations.chains)
        state, error = knot_step(problem, knots, state, expectations)
        errors.append(error)
        expectations = e_step(problem, state, settings.sampling)
    state = state._replace(chains=expectations.chains)
    tolerance = _tolerance(problem, state, expectations, settings)

    residual, jumped = expectations.residual, torch.zeros_like(run.jumps)
    if not problem.hold_mean:
        information = _information(state.precision, expectations.covariance, run.damping)
        score, mean = expectations.score, state.mean(problem)
        if problem.further is not None:
            state, error = gradient_step(problem, problem.further, state, score, information)
            score = score - information.to(score.dtype) @ (state.mean(problem) - mean)
            errors.append(error)
        may_jump = run.jumps < _MAX_JUMPS
        state, jumped, error = coefficient_step(
            problem, state, score, information, may_jump, tolerance
        )
        theta, theta_error = problem.coefficient_prior.update_weights(
            state.theta, state.coefficients, settings.weight_floor
        )
        state, errors = state._replace(theta=theta), [*errors, error, theta_error]
        if problem.diagonal_rate is not None:
            response = (factored.covariance @ information).to(mean.dtype)
            residual = residual.baddbmm(response, state.mean(problem) - mean, alpha=-1)

    precision, error = precision_step(
        problem, factored, state.eta, residual, expectations.covariance, tolerance
    )
    state, errors = state._replace(precision=precision), [*errors, error]
    if problem.precision_prior is not None and state.eta is not None:
        eta, error = problem.precision_prior.update_weights(
            state.eta, precision, settings.weight_floor
        )
        state, errors = state._replace(eta=eta), [*errors, error.to(tolerance.dtype)]

    error, any_jump = torch.stack(errors).amax(0), jumped.amax((1, 2), keepdim=True).bool()
    progress = Progress(error, tolerance, (error <= tolerance) & ~any_jump)
    return _remember(problem, run, ahead, state, jumped, any_jump), progress


def _moving_part(state: State) -> State:
    return state._replace(chains=None)


def _extrapolate(problem: Problem, run: Run, momentum: bool) -> tuple[State, Factored]:
    state, previous = run.state, run.previous
    if not momentum:
        return state, factorize(state.precision)
    weight = -(run.age - 1).clamp(min=0) / (run.age + 2)
    if problem.diagonal_rate is None:
        factored = factorize(state.precision)
    else:
        precision = torch.lerp(state.precision, previous.precision, weight.double())
        # A diagonal that halves in one move is no trend to follow.
        safe = torch.linalg.cholesky_ex(precision - state.precision / 2).info == 0
        precision = torch.where(safe[:, None, None], precision, state.precision)
        factored = factorize(precision, problem.observations.unit_variance)
    gaps = state.gaps
    if gaps is not None and previous.gaps is not None:
        gaps = torch.maximum(torch.lerp(gaps, previous.gaps, weight.double()), gaps / 2)
    ahead = state._replace(
        coefficients=torch.lerp(state.coefficients, previous.coefficients, weight),
        intercept=torch.lerp(state.intercept, previous.intercept, weight),
        linear=torch.lerp(state.linear, previous.linear, weight),
        precision=factored.precision,
        gaps=gaps,
    )
    return ahead, factored


def _information(precision: Tensor, covariance: Tensor, damping: Tensor) -> Tensor:
    """The average observed information in a row's mean (Louis, 1982), damped towards EM's."""
    missing, share = precision @ covariance @ precision, damping.sqrt()
    information = precision - missing * (1 - share * share.mT)
    # Monte Carlo error can overstate what is missing.
    valid = torch.linalg.cholesky_ex(information - precision * (_MIN_DAMPING / 4)).info == 0
    return torch.where(valid[:, None, None], information, precision)


def _tolerance(
    problem: Problem, state: State, expectations: Expectations, settings: Settings
) -> Tensor:
    """The requested tolerance, plus what Monte Carlo noise and rounding make unreachable."""
    design = problem.design
    size = design.sum(state.linear.square()) + design.total * state.intercept.square()
    rounding = (size * state.precision.diagonal(0, 1, 2)[..., None]).amax(1, keepdim=True).sqrt()
    rounding = rounding * (4 * torch.finfo(size.dtype).eps)
    allowance = rounding.add(expectations.noise, alpha=settings.noise_allowance)
    return (allowance + settings.tolerance).to(size.dtype)


def _remember(
    problem: Problem, run: Run, ahead: State, state: State, jumped: Tensor, any_jump: Tensor
) -> Run:
    """Restart the momentum where a step opposes it, and damp outcomes that zigzag."""
    design, scale = problem.design, state.precision.diagonal(0, 1, 2).sqrt()[..., None]
    unit = torch.cat([design.spread, design.total], -1).sqrt() * scale.to(design.total.dtype)
    new, start, old = (
        torch.cat([point.coefficients, point.intercept], -1) for point in (state, ahead, run.state)
    )
    step = (new - start) * unit
    alignment = (step * (new - old) * unit).sum((1, 2), keepdim=True)
    if problem.diagonal_rate is not None:
        pairs = (state.precision - ahead.precision) * (state.precision - run.state.precision)
        pairs = (pairs / (scale * scale.mT).square()).sum((1, 2), keepdim=True)
        alignment = alignment + pairs * design.total / 2

    overlap = (step * run.last_step).sum(-1, keepdim=True)
    turned = overlap < -0.5 * run.last_step.square().sum(-1, keepdim=True)
    damping = torch.where(turned & run.turned, 3 * run.damping, 0.95 * run.damping)
    return Run(
        state,
        _moving_part(run.state),
        age=(run.age + 1).masked_fill((alignment < 0) | any_jump, 0),
        damping=damping.clamp(_MIN_DAMPING, 1),
        last_step=step,
        turned=turned,
        jumps=run.jumps + jumped,
    )
