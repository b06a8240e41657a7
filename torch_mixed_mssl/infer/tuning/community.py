"""The sparse part beside a community, whose Gaussian part already takes the many small effects.

So no folds are needed. The penalty is the last of the usual path, which keeps only clear effects.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ...ops.numerics import full_precision
from ..problem import Problem, State
from ..reading import Call, Program
from ..solving import Options, log_spike_and_slab, log_unpenalized, solve
from .chosen import Tuning
from .constants import MARGIN, SEARCH_ITERATIONS, SEARCH_TOLERANCE, VARIANCE_ITERATIONS
from .request import Pattern, Request


def tune_community(
    problem: Problem, start: State, request: Request, on_iteration: Callable[[], object]
) -> tuple[Tuning, Tensor]:
    """The coefficients' penalties with a start, and the share ``(1, q, 1)`` that is observed."""
    quick, dense = _fit_gaussian_part(problem, start, on_iteration)
    assert quick.community is not None
    assert dense.community is not None
    design, noise = problem.design, dense.precision[0].diagonal().rsqrt()[:, None]
    observed = (design.sum(dense.community.information) / design.total * noise.square()).clamp(
        max=1
    )
    if problem.diagonal_rate is None:
        dense = dense._replace(precision=start.precision)
    tuning = Tuning.requested(request, problem, dense._replace(theta=start.theta), noise)
    tuning = tuning._replace(diagonal_rate=tuning.diagonal_rate * _is_seen(problem), joint=False)
    if request.lambda0 is not None or not dense.coefficients.numel():
        return tuning, observed
    level = math.sqrt(2 * math.log(dense.coefficients.numel())) + MARGIN
    slab = (request.lambda1 or 1) / tuning.unit[None]
    spike = (level * (design.total * observed).sqrt() / noise).maximum(2 * slab)
    lambda0, lambda1 = Pattern.of_coefficients(problem).rates(spike, slab)
    quick = quick._replace(coefficient_prior=problem.coefficient_prior.with_rates(lambda0, lambda1))

    # A few large effects can pass for a wide Gaussian part, so one start gives them the first pick.
    assert quick.community is not None
    held, dense = quick._replace(community=quick.community.holding()), dense.apart(problem)
    narrow = _narrowed(dense)._replace(theta=start.theta)
    narrow = _fit(held, narrow, on_iteration, SEARCH_ITERATIONS // 2)
    modes = [_fit(quick, state, on_iteration) for state in (dense, narrow)]
    # They compare by mass. An effect in the slab is a standard error wide, and a zero 2 / lambda0.
    width, counted = (
        math.log(level * math.sqrt(math.pi / 2)),
        quick.coefficient_prior.groups.counted,
    )
    heights = [
        log_unpenalized(quick, x)
        + log_spike_and_slab(quick, x)
        + width * (x.coefficients * counted).count_nonzero()
        for x in modes
    ]
    best = modes[bool(heights[1] > heights[0])]
    best = best._replace(precision=start.precision) if problem.diagonal_rate is None else best
    return tuning._replace(start=best, lambda0=lambda0, lambda1=lambda1), observed


@full_precision()
def community_units(model: Callable[..., Any], arguments: Mapping[str, Any]) -> Tensor:
    """Rough residual standard deviations ``(q,)`` under a program that has a community."""
    program = Program(Call(model, (), arguments))
    state = _fit_gaussian_part(program.problem, program.initial_state(), lambda: None)[1]
    return state.precision[0].diagonal().rsqrt()


def _fit_gaussian_part(
    problem: Problem, start: State, on_iteration: Callable[[], object]
) -> tuple[Problem, State]:
    """The problem without all that is dear and can wait, and its fit without sparse effects."""
    community, is_seen = problem.community, _is_seen(problem)
    assert community is not None
    start, variance = start.apart(problem), community.unit[None].square()
    quick = problem.apart()._replace(
        diagonal_rate=None if problem.diagonal_rate is None else variance * is_seen,
        terms=problem.terms and problem.terms.holding(variances=False, independent=True),
        community=community.without_phylogeny(),
    )
    if problem.diagonal_rate is not None:  # without records, a variance stays where it starts
        units = variance.reciprocal().diag_embed()
        start = start._replace(precision=start.precision.where(is_seen, units))
    closed = problem.coefficient_prior.with_rates(
        *variance.new_tensor([2e12, 1e12]).view(2, 1, 1, 1)
    )
    start = start._replace(theta=torch.full_like(start.theta, 1e-12))
    return quick, _fit(quick._replace(coefficient_prior=closed), start, on_iteration)


def _fit(
    problem: Problem,
    state: State,
    on_iteration: Callable[[], object],
    iterations: int = VARIANCE_ITERATIONS,
) -> State:
    options = Options(0, tolerance=SEARCH_TOLERANCE, max_iterations=iterations, searching=True)
    return solve(problem, state, options, True, on_iteration).state


def _is_seen(problem: Problem) -> Tensor:
    """Mask ``(q,)`` of the outcomes that have any record."""
    return (problem.observations.lower.isfinite() | problem.observations.upper.isfinite()).any(1)


def _narrowed(state: State) -> State:
    """With slopes that vary a tenth as much."""
    assert state.community is not None
    old = state.community.covariance
    shrink = torch.full_like(old.rows[:, :1], 0.1)
    shrink[..., 0] = 1
    new = old._replace(rows=old.rows * shrink * shrink.mT, scale=old.scale * shrink[:, 0, :2])
    return state._replace(community=state.community._replace(covariance=new))
