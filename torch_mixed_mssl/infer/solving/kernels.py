"""Learn the sites that a basis depends on, such as the range of a spatial kernel.

Each trial value is a rough fit with the outcomes taken as independent and the effects integrated
out. The search needs no gradient, since that of a kernel's eigenvectors is unstable.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import Problem, State
from ..reading import Program
from .constants import KERNEL_ITERATIONS, KERNEL_STEP, MAX_KERNEL_TRIALS, ROUGH_TOLERANCE
from .objective import log_spike_and_slab, log_unpenalized
from .options import Options
from .solver import solve


class _Trial(NamedTuple):
    log_posterior: float
    position: Tensor  # (d,), unconstrained
    program: Program
    state: State


def learn_kernels(
    program: Program, start: State, options: Options, problem: Problem | None = None
) -> tuple[Program, State]:
    """``program`` with such sites at their mode, and ``start`` with its effects in the new bases.

    The trials take their penalties from ``problem``, which is by default the program's.
    """
    if (position := program.kernel_position) is None:
        return program, start
    apart, problem = start.apart(program.problem), (problem or program.problem).apart()
    options = replace(
        options, tolerance=2 * ROUGH_TOLERANCE, max_iterations=KERNEL_ITERATIONS, searching=True
    )
    attempt = partial(_attempt, problem, options)
    best = attempt(_Trial(0, position, program, apart), position)
    for _ in range(len(position)):  # several sites take turns, and as many rounds
        for axis in torch.ones_like(position).diag():
            best = _line_search(attempt, best, axis)
    start = _carried_over(start, program, best.program)
    assert program.problem.terms is not None
    assert start.effects is not None
    assert best.state.effects is not None
    variance, factored = best.state.effects.variance.clone(), program.problem.terms.factored
    variance[:, factored] = start.effects.variance[:, factored]  # those follow the further sites
    return best.program, start._replace(effects=start.effects._replace(variance=variance))


def _carried_over(state: State, before: Program, after: Program) -> State:
    old, new = before.problem.terms, after.problem.terms
    if old is None or new is None or state.effects is None:
        return state
    return state._replace(effects=new.carry_over(state.effects, old))


def _attempt(problem: Problem, options: Options, near: _Trial, position: Tensor) -> _Trial:
    program, log_prior = near.program.with_kernels(position)
    terms = program.problem.terms
    problem = problem._replace(terms=terms and terms.holding(variances=False, independent=True))
    state = solve(problem, _carried_over(near.state, near.program, program), options, True).state
    total = log_prior + log_unpenalized(problem, state) + log_spike_and_slab(problem, state)
    return _Trial(float(total.nan_to_num(-torch.inf)), position, program, state)


def _line_search(
    attempt: Callable[[_Trial, Tensor], _Trial], start: _Trial, axis: Tensor
) -> _Trial:
    """Walk uphill until the maximum is bracketed, then go to the tops of parabolas."""
    best, heights, place = start, {0.0: start.log_posterior}, KERNEL_STEP
    for _ in range(MAX_KERNEL_TRIALS):
        trial = attempt(best, start.position + place * axis)
        best = trial if trial.log_posterior > best.log_posterior else best
        heights[place] = trial.log_posterior
        places = sorted(heights)
        top = places.index(max(places, key=heights.__getitem__))
        if top in (0, len(places) - 1):
            outward = 1 if top else -1
            rise = heights[places[top]] - heights[places[top - outward]]
            place = places[top] + outward * KERNEL_STEP
            if rise < ROUGH_TOLERANCE and len(places) > 2:  # it has levelled off
                break
            continue
        left, middle, right = places[top - 1 : top + 2]
        up, down = ((heights[x] - heights[middle]) / (x - middle) for x in (left, right))
        if not 0 < up - down < torch.inf:
            break
        place = (left + middle + (right - left) * up / (up - down)) / 2
        # The variance makes up for a small error, and predictions hardly move.
        if abs(place - middle) < KERNEL_STEP / 10:
            break
    return best
