"""One iteration: the E step, the safeguard, then the CM steps."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...ops import linalg
from ..effects import StepSizes
from ..problem import Problem, State, choose
from ..steps import (
    Evaluation,
    Sampling,
    evaluate,
    integrate,
    knot_step,
    mean_step,
    newton_step,
    precision_step,
    suits_newton,
)
from .acceleration import extrapolate
from .constants import MAX_JUMPS
from .safeguard import Checkpoint, Gain, restore


class Settings(NamedTuple):
    sampling: Sampling
    tolerance: float  # in standard errors
    noise_allowance: float  # Monte Carlo errors that are added to the tolerance
    least_noise: float  # what counts as that error, however small it is measured to be
    weight_floor: float  # least number of entries that a slab weight stands for
    momentum: bool


class Run(NamedTuple):
    """A state, and what one iteration leaves to the next."""

    state: State
    previous: State
    checkpoint: Checkpoint
    age: Tensor  # (K, q + 1, 1): iterations since a restart, for each outcome and the precision
    caution: Tensor  # (K, q or 1, 1): 0 is full speed, 1 plain EM, and 2 half of EM's step
    damping: Tensor  # (K, q, 1): what the mean's step has found that it needs, from 0 to 1
    jumps: Tensor  # (K, q, p): how often each coefficient has changed between spike and slab
    memory: Tensor  # (K, 1, 1): the most that the chains have had, so that draws only ever grow
    noise: Tensor  # (K, 1, 1): the Monte Carlo error of the last E step
    errors: Tensor  # (K, q, 3): the last ones, for the means, the effects and the precision
    step_sizes: StepSizes | None = None  # of the variances of Gaussian effects

    @classmethod
    def start(cls, state: State) -> "Run":
        column, bare = torch.zeros_like(state.intercept), state._replace(chains=None)
        number = column[:, :1].double()
        return cls(
            state,
            bare,
            Checkpoint(bare),
            age=torch.cat([column, column[:, :1]], 1),
            caution=number,
            damping=column.double(),
            jumps=torch.zeros_like(state.coefficients, dtype=torch.uint8),
            memory=number,
            noise=number,
            errors=column.expand(-1, -1, 3),
        )

    def resumed(self) -> "Run":
        """For a pass with other settings, whose gradients do not compare with the last one's."""
        checkpoint = Checkpoint(self.state._replace(chains=None))
        return self._replace(checkpoint=checkpoint, jumps=torch.zeros_like(self.jumps))


class Progress(NamedTuple):
    """How far the iteration's starting point was from a mode; each ``(K, 1, 1)``."""

    error: Tensor
    tolerance: Tensor
    converged: Tensor


def iterate(problem: Problem, run: Run, settings: Settings) -> tuple[Run, Progress]:
    """Advance every member of the batch by one iteration."""
    state, knots, sampling = run.state, problem.observations.knots, settings.sampling
    sampling, mean_error = sampling._replace(memory=run.memory), torch.zeros_like(state.intercept)
    if settings.momentum:
        state = extrapolate(problem, state, run.previous, run.age)
    if knots is not None and not problem.hold_mean:
        # Effects stay where they are, since the safeguard would miss a cycle of two updates.
        expectations = integrate(problem, state, sampling, run.caution)[1]
        state = state._replace(chains=expectations.chains)
        state, mean_error = knot_step(problem, knots, state, expectations, run.caution)
    run, point = _guarded(problem, run, state, settings)

    state, expectations, _, integral = point
    tolerance, residual = tolerance_at(problem, point, settings), expectations.residual
    jumped, effect_error, precision_error = run.jumps < 0, 0 * mean_error, 0 * mean_error
    if not problem.hold_mean:
        take = newton_step if suits_newton(problem) else mean_step
        state, residual, damping, jumped, error = take(
            problem, point, run.damping, run.caution, run.jumps < MAX_JUMPS, tolerance
        )
        theta, theta_error = problem.coefficient_prior.update_weights(
            state.theta, state.coefficients, settings.weight_floor
        )
        state, run = state._replace(theta=theta), run._replace(damping=damping)
        mean_error = mean_error.maximum(error).maximum(theta_error)
    if integral is not None:
        state, step_sizes, effect_error = integral.finish(state, run.step_sizes, run.caution)
        run = run._replace(step_sizes=step_sizes)
    if problem.diagonal_rate is not None:
        precision, precision_error = precision_step(
            problem, point, residual, run.caution, tolerance
        )
        state = state._replace(precision=precision)
    if problem.precision_prior is not None and state.eta is not None:
        eta, error = problem.precision_prior.update_weights(
            state.eta, state.precision, settings.weight_floor
        )
        state, precision_error = state._replace(eta=eta), precision_error.maximum(error)

    errors = torch.cat([mean_error, effect_error, precision_error], -1).to(tolerance)
    error, has_jumped = errors.amax((1, 2), keepdim=True), jumped.any(-1, keepdim=True)
    converged = (error <= tolerance) & ~has_jumped.any(1, keepdim=True) & state.is_finite()
    run = run._replace(
        state=state,
        previous=run.state._replace(chains=None),
        age=(run.age + 1).masked_fill(torch.nn.functional.pad(has_jumped, (0, 0, 0, 1)), 0),
        jumps=run.jumps + jumped,
        memory=run.memory.fmax(expectations.memory),
        noise=_true_noise(problem, point),
        errors=errors,
    )
    return run, Progress(error, tolerance, converged)


def checked_state(problem: Problem, run: Run, settings: Settings) -> State:
    """The run's state, with its last step undone wherever the safeguard would undo it."""
    point = evaluate(problem, run.state, settings.sampling._replace(memory=run.memory), run.caution)
    gain = Gain.of(problem, run.checkpoint, run.state, point.gradients)
    undo = gain.judge(problem, run.caution, tolerance_at(problem, point, settings))[0]
    return restore(problem, undo, run.checkpoint.state, run.state)


def _guarded(
    problem: Problem, run: Run, state: State, settings: Settings
) -> tuple[Run, Evaluation]:
    """The E step at ``state``, or if that proves worse than the checkpoint, there again."""
    good, sampling = run.checkpoint, settings.sampling._replace(memory=run.memory)
    point = evaluate(problem, state, sampling, run.caution)
    gain = Gain.of(problem, good, state, point.gradients)
    undo, caution = gain.judge(problem, run.caution, tolerance_at(problem, point, settings))
    restart, reached = gain.overshot, Checkpoint.of(state, point)
    if undo.any():
        state = restore(problem, undo, good.state, state)
        point = evaluate(problem, state, sampling, caution)
        # Even that can fail, since its chains have moved on.
        failed = point.gradients.along(problem, state, state).sum((1, 2)).isnan()
        reached = Checkpoint.of(state, point)
        reached = choose(failed, good, reached) if failed.any() else reached
        restart = restart | torch.cat([undo.expand_as(run.damping), undo.any(1, True)], 1)
        run = run._replace(state=restore(problem, undo, good.state, run.state))
    age = run.age.masked_fill(restart, -1)
    return run._replace(checkpoint=reached, caution=caution, age=age), point


def tolerance_at(problem: Problem, point: Evaluation, settings: Settings) -> Tensor:
    """``(K, 1, 1)``, in standard errors: with allowances for Monte Carlo error and for rounding."""
    design, state = problem.design, point.state
    noise = point.expectations.noise.clamp(min=0 if state.chains is None else settings.least_noise)
    size = (state.coefficients.square() * design.spread).sum(-1, keepdim=True)
    size = size.addcmul(design.total, state.intercept.square())
    signal = (size * linalg.diagonal(state.precision)).amax(1, keepdim=True).sqrt()
    allowance = settings.noise_allowance * noise + 4 * torch.finfo(size.dtype).eps * signal
    return (settings.tolerance + allowance.nan_to_num(0.0, 0.0)).to(size)


def _true_noise(problem: Problem, point: Evaluation) -> Tensor:
    """The Monte Carlo error ``(K, 1, 1)`` in standard errors of the least informative outcome."""
    expectations = point.expectations
    if expectations.chains is None:
        return expectations.noise
    share = problem.design.sum(expectations.observed_share) / problem.design.total
    return expectations.noise / share.amin(1, keepdim=True).sqrt()
