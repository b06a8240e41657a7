"""Find a mode, jointly or in stages: first the means, and then the residual covariance."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch.nn.functional import pad

from ..factors import Residuals, fit_covariance, holding_covariance
from ..problem import Problem, State, choose, concatenate, select
from .constants import ROUGH_TOLERANCE
from .convergence import Solution, moves_community, record, solve_jointly
from .iteration import Progress
from .options import Options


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
    if (not options.joint or moves_community(problem)) and not problem.independent:
        return _solve_in_stages(problem, state, replace(options, joint=True), rough, on_iteration)
    return solve_jointly(problem, state, options, rough, on_iteration)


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
