"""Iterate a batch of problems to convergence."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...ops import linalg
from ...ops.shapes import keep_temporaries_mapped
from ..problem import Problem, State, choose, concatenate, repeat, select
from ..steps import SAMPLERS
from .community import iterate_community
from .constants import CROWDED, ERROR_GROWTH, MAX_CAUTION, PATIENCE
from .iteration import Progress, Run, Settings, checked_state, iterate
from .options import Options

HISTORY_FIELDS = ("error", "tolerance", "num_effects", "num_edges")


class Solution(NamedTuple):
    state: State
    converged: Tensor  # (K,)
    saturated: Tensor  # (K,): stopped because it was about to fit an outcome exactly
    history: Tensor  # (K, iterations, fields), NaN once a member has finished
    errors: Tensor  # (K, q, 3): the last ones, for the means, the effects and the precision


def solve_jointly(
    problem: Problem,
    state: State,
    options: Options,
    rough: bool,
    on_iteration: Callable[[], object],
) -> Solution:
    """As ``solve``, with every iteration moving all that is free."""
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
    return (iterate_community if moves_community(problem) else iterate)(problem, run, settings)


def moves_community(problem: Problem) -> bool:
    return problem.community is not None and not problem.hold_mean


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
