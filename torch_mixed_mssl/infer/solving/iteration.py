"""One iteration: the E step, then the CM steps."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Problem, State
from ..steps import (
    Expectations,
    Sampling,
    integrate,
    knot_step,
    mean_step,
    newton_step,
    precision_step,
    suits_newton,
)
from .acceleration import Run, extrapolate, remember
from .constants import MAX_JUMPS, MAX_NOISE_ALLOWANCE


class Settings(NamedTuple):
    sampling: Sampling
    tolerance: float  # in standard errors
    noise_allowance: float  # Monte Carlo errors that are added to the tolerance
    least_noise: float  # what counts as that error, however small it is measured to be
    weight_floor: float  # least number of entries that a slab weight stands for
    momentum: bool


class Progress(NamedTuple):
    """How far the iteration's starting point was from a mode; each ``(K, 1, 1)``."""

    error: Tensor
    tolerance: Tensor
    converged: Tensor


def iterate(problem: Problem, run: Run, settings: Settings) -> tuple[Run, Progress]:
    """Advance every member of the batch by one iteration."""
    state, factored = extrapolate(problem, run, settings.momentum)
    ahead, knots = state, problem.observations.knots
    errors = [torch.zeros_like(run.watch.idle)]
    sampling = settings.sampling._replace(memory=run.memory)
    state, expectations, integral = integrate(problem, state, sampling, run.watch.restraint)
    if knots is not None and not problem.hold_mean:
        state, error = knot_step(problem, knots, state, expectations)
        errors.append(error)
        state, expectations, integral = integrate(problem, state, sampling, run.watch.restraint)
    allowance = (settings.noise_allowance + run.watch.extra_allowance).clamp(
        max=MAX_NOISE_ALLOWANCE
    )
    noise = expectations.noise.clamp(min=0 if state.chains is None else settings.least_noise)
    tolerance = settings.tolerance + allowance * noise + _rounding(problem, state)
    tolerance = tolerance.to(state.linear.dtype)

    residual, jumped, damping = (
        expectations.residual,
        torch.zeros_like(run.jumps).bool(),
        run.damping,
    )
    if not problem.hold_mean:
        take = newton_step if suits_newton(problem) else partial(mean_step, integral=integral)
        state, residual, damping, jumped, error = take(
            problem, state, expectations, damping, run.jumps < MAX_JUMPS, tolerance
        )
        theta, theta_error = problem.coefficient_prior.update_weights(
            state.theta, state.coefficients, settings.weight_floor
        )
        state, errors = state._replace(theta=theta), [*errors, error, theta_error]

    if integral is not None:
        state, strides, error = integral.finish(state, run.strides)
        run = run._replace(strides=strides)
        expectations = expectations._replace(covariance=expectations.covariance + integral.absorbed)
        errors.append(error)
    if factored is not None:
        precision, error = precision_step(
            problem, factored, state.eta, residual, expectations, run.edge_damping, tolerance
        )
        state, errors = state._replace(precision=precision), [*errors, error]
    if problem.precision_prior is not None and state.eta is not None:
        eta, error = problem.precision_prior.update_weights(
            state.eta, state.precision, settings.weight_floor
        )
        state, errors = state._replace(eta=eta), [*errors, error.to(tolerance.dtype)]

    error, any_jump = torch.stack(errors).amax(0), jumped.any((1, 2), keepdim=True)
    progress = Progress(error, tolerance, (error <= tolerance) & ~any_jump)
    memory = run.memory.maximum(expectations.memory)
    run = run._replace(damping=damping, memory=memory, noise=_true_noise(problem, expectations))
    return remember(problem, run, ahead, state, jumped, error, settings.momentum), progress


def _true_noise(problem: Problem, expectations: Expectations) -> Tensor:
    """The Monte Carlo error ``(K, 1, 1)`` in standard errors of the least informative outcome."""
    if expectations.chains is None:
        return expectations.noise
    share = problem.design.sum(expectations.observed_share) / problem.design.total
    return expectations.noise / share.amin(1, keepdim=True).sqrt()


def _rounding(problem: Problem, state: State) -> Tensor:
    """The error ``(K, 1, 1)``, in standard errors, that rounding the latent mean leaves."""
    design = problem.design
    size = (state.coefficients.square() * design.spread).sum(-1, keepdim=True)
    size = size.addcmul(design.total, state.intercept.square())
    signal = (size * state.precision.diagonal(0, 1, 2)[..., None]).amax(1, keepdim=True).sqrt()
    return 4 * torch.finfo(size.dtype).eps * signal
