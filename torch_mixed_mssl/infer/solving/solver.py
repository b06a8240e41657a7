"""Iterate a batch of problems to convergence."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...ops import linalg
from ...ops.numerics import own_stream
from ...ops.shapes import keep_temporaries_mapped
from ..factors import Residuals, fit_covariance, holding_covariance
from ..problem import Problem, State, choose, concatenate, num_chains_for, repeat, select
from ..steps import SAMPLERS, Sampling, suits_newton
from .community import iterate_community
from .constants import (
    CHEAP_DRAWS,
    CROWDED,
    ERROR_GROWTH,
    MAX_CAUTION,
    MAX_NOISE_ALLOWANCE,
    NOISE_ALLOWANCE,
    NOISE_GOAL,
    PATIENCE,
    ROUGH_DRAWS,
    ROUGH_TOLERANCE,
    THRIFTY_ALLOWANCE,
)
from .iteration import Progress, Run, Settings, checked_state, iterate

HISTORY_FIELDS = ("error", "tolerance", "num_effects", "num_edges")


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


class Solution(NamedTuple):
    state: State
    converged: Tensor  # (K,)
    saturated: Tensor  # (K,): stopped because it was about to fit an outcome exactly
    history: Tensor  # (K, iterations, fields), NaN once a member has finished
    errors: Tensor  # (K, q, 3): the last ones, for the means, the effects and the precision


def solve(
    problem: Problem,
    state: State,
    options: Options,
    rough: bool = False,
    on_iteration: Callable[[], object] = lambda: None,
) -> Solution:
    """Find a mode of every member, from a full batch of starting states.

    With ``rough``, stop after the first pass, which is enough to compare penalties.
    """
    if problem.factors is not None:
        return _solve_with_factors(problem, state, options, rough, on_iteration)
    if (not options.joint or _moves_community(problem)) and not problem.independent:
        return _solve_in_stages(problem, state, replace(options, joint=True), rough, on_iteration)
    keep_temporaries_mapped()
    if problem.is_plain:  # an iteration then has no work of size q^2
        state = state._replace(precision=linalg.diagonal(state.precision))
    with torch.inference_mode(problem.further is None), torch.no_grad():
        patience = 1 if SAMPLERS[options.sampler].replays else PATIENCE
        converge = partial(_converge, problem, patience=patience, on_iteration=on_iteration)
        run, converged, history = converge(
            Run.start(state), options.settings(problem, rough=True), options.max_iterations
        )
        if not rough:
            budget = options.max_iterations - history[:, :, 0].isfinite().sum(1)
            settings = options.settings(problem, noise=run.noise)
            run, converged, rest = converge(run.resumed(), settings, budget)
            history = torch.cat([history, rest], 1)
        saturated = _saturated(problem, run.state)
        state = run.state._replace(precision=linalg.unpacked(run.state.precision))
        return Solution(state, converged & ~saturated, saturated, history, run.errors)


def advance(problem: Problem, run: Run, settings: Settings) -> tuple[Run, Progress]:
    """One iteration, of the kind that the problem needs."""
    return (iterate_community if _moves_community(problem) else iterate)(problem, run, settings)


def _moves_community(problem: Problem) -> bool:
    return problem.community is not None and not problem.hold_mean


def _solve_in_stages(
    problem: Problem,
    state: State,
    options: Options,
    rough: bool,
    on_iteration: Callable[[], object],
) -> Solution:
    """The means with the outcomes taken as independent, and then the precision given the means."""
    apart = state.apart(problem)
    means = solve(problem.apart(), apart, options, rough, on_iteration)
    if problem.diagonal_rate is None:
        return means._replace(state=means.state._replace(precision=state.precision))
    before, after = (x.precision.diagonal(0, 1, 2) for x in (apart, means.state))
    stretch = (after / before).sqrt()[..., None]
    state = means.state._replace(
        precision=state.precision * stretch * stretch.mT, chains=state.chains
    )
    edges = solve(problem._replace(hold_mean=True), state, options, rough, on_iteration)
    history = torch.cat([means.history, edges.history], 1)
    errors = choose(means.converged, edges.errors, means.errors)
    return Solution(
        edges.state, means.converged & edges.converged, means.saturated, history, errors
    )


def _solve_with_factors(
    problem: Problem,
    state: State,
    options: Options,
    rough: bool,
    on_iteration: Callable[[], object],
) -> Solution:
    """The means with the outcomes apart, and then for each member the covariance given the means.

    A joint fit goes on with the two in turn. Beside Gaussian effects there is none.
    """
    means = solve(problem.apart(), state.apart(problem), options, rough, on_iteration)
    start = means.state._replace(precision=state.precision)
    tolerance = max(options.tolerance, ROUGH_TOLERANCE * rough)
    is_alone = problem.terms is None and problem.community is None
    is_joint = options.joint and is_alone and not problem.hold_mean
    members = []
    for k in torch.arange(len(state.precision), device=state.precision.device).split(1):
        own, solution, reached = select(problem, k), select(means, k), select(start, k)
        residuals, lines = Residuals.of(own.apart(), solution.state), [solution.history]
        while True:
            budget = options.max_iterations - sum(int(x[..., 0].isfinite().sum()) for x in lines)
            reached, errors = fit_covariance(
                own, reached, residuals, tolerance, budget, on_iteration
            )
            error = errors.amax(1)[:, None, None].to(lines[0])
            lines.append(record(reached, Progress(error, 0 * error + tolerance, error))[None])
            converged = solution.converged & (error[-1, 0] <= tolerance)
            if not is_joint or not converged or (len(errors) == 1 and len(lines) > 2):
                break
            held, diagonal = holding_covariance(own, reached)
            solution = solve(held, diagonal, options, rough, on_iteration)
            reached = solution.state._replace(precision=reached.precision)
            residuals, lines = Residuals.of(held, solution.state), [*lines, solution.history]
        errors = torch.cat([solution.errors[..., :2], errors[-1:, :, None].to(solution.errors)], 2)
        history = torch.cat(lines, 1)
        history = pad(
            history, (0, 0, 0, 2 * options.max_iterations - history.shape[1]), value=math.nan
        )
        reached = reached._replace(chains=None)
        members.append(Solution(reached, converged, solution.saturated, history, errors))
    return concatenate(members)


class _Best(NamedTuple):
    """The latest checkpoint whose error was of the order of the least so far."""

    state: State
    errors: Tensor


class _Member(NamedTuple):
    """What is kept of each member of a batch while it is iterated."""

    run: Run
    best: _Best
    least_error: Tensor  # (K,)
    is_sound: Tensor  # (K,): whether the last checkpoint is the best
    streak: Tensor  # (K,): the last iterations that met the stopping rule
    place: Tensor  # (K,): its index in the batch
    budget: Tensor  # (K,)

    def after(self, run: Run, progress: Progress) -> "_Member":
        """Approximate gradients can mislead the safeguard, and the error then grows."""
        error = progress.error.flatten()
        least = self.least_error.fmin(error.maximum(progress.tolerance.flatten()))
        reached = _Best(run.checkpoint.state._replace(chains=None), run.errors)
        is_sound = error <= ERROR_GROWTH * least
        best = reached if is_sound.all() else choose(is_sound, reached, self.best)
        streak = (self.streak + 1) * progress.converged.flatten()
        return self._replace(
            run=run, best=best, least_error=least, is_sound=is_sound, streak=streak
        )


def _converge(
    whole: Problem,
    run: Run,
    settings: Settings,
    budget: Tensor | int,
    patience: int,
    on_iteration: Callable[[], object],
) -> tuple[Run, Tensor, Tensor]:
    """Iterate, setting each member aside as it converges or uses up its ``budget``."""
    size, problem = len(run.age), whole
    index = torch.arange(size, device=run.age.device)
    blank = run.age.new_full((size, len(HISTORY_FIELDS)), torch.nan)
    zeros = 0 * index
    best = _Best(run.checkpoint.state, run.errors)
    members = _Member(run, best, zeros + torch.inf, zeros == 0, zeros, index, zeros + budget)
    finished: list[_Member] = []
    records: list[Tensor] = []
    done = members.budget <= 0
    num_done = 0 if isinstance(budget, int) else int(done.sum())
    while num_done < len(done):
        if num_done:
            going, leaving = done.int().argsort(stable=True).split([len(done) - num_done, num_done])
            finished.append(repeat(select(members, leaving), num_done))
            problem, members = select(problem, going), select(members, going)
        run, progress = advance(problem, members.run, settings)
        members = members.after(run, progress)
        records.append(blank.index_copy(0, members.place, record(run.state, progress)))
        on_iteration()
        failed = (run.caution > MAX_CAUTION).any(1)[:, 0] | _saturated(problem, run.state)
        done = (members.streak >= patience) | (members.budget <= len(records)) | failed
        num_done = int(done.sum())

    members = concatenate([*finished, repeat(members, len(done))])
    members = select(members, members.place.argsort()) if finished else members
    run, converged = members.run, members.streak >= patience
    if not converged.all():
        stepped = _Best(checked_state(whole, run, settings), run.errors)
        fallback = members.best._replace(state=members.best.state._replace(chains=run.state.chains))
        best = choose(members.is_sound, stepped, fallback)
        best = choose(converged | _saturated(whole, run.state), _Best(run.state, run.errors), best)
        run = run._replace(state=best.state, errors=best.errors)
    history = torch.stack(records, 1) if records else blank[:, None, :][:, :0]
    return run, converged, history


def _saturated(problem: Problem, state: State) -> Tensor:
    """Which members ``(K,)`` have let a residual variance collapse.

    Under a flat prior on the precision's diagonal, the posterior grows without bound as the
    coefficients approach an exact fit of an outcome. There is then no mode to converge to.
    """
    design = problem.design
    if problem.diagonal_rate is None:
        return torch.zeros_like(state.theta[:, 0], dtype=torch.bool)
    precision = linalg.diagonal(state.precision)[..., 0]
    explained = (state.coefficients.square() * design.spread).sum(-1) / design.total[:, 0]
    crowded = state.coefficients.count_nonzero(-1) > CROWDED * design.total[:, 0]
    collapsed = (crowded & (precision * explained > 100)) | (precision * explained > 1e13)
    return (collapsed & (problem.diagonal_rate == 0)).any(1)


def record(state: State, progress: Progress) -> Tensor:
    """One iteration's line of the history, ``(K, fields)``."""
    effects = state.coefficients.count_nonzero((1, 2))
    edges = state.precision.triu(1).count_nonzero((1, 2))
    fields = progress.error.flatten(), progress.tolerance.flatten(), effects, edges
    return torch.stack(torch.broadcast_tensors(*fields), 1)
