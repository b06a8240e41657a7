"""Dynamic posterior exploration: warm starts across a grid of spike rates.

A grid point starts from the best of its three neighbours below, so the points of one
anti-diagonal are independent of each other, and are solved in batches.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ...ops.numerics import as_tensor
from ..problem import Problem, SlabPrior, State, concatenate, repeat, select
from .constants import CHEAP_EFFECTS
from .convergence import Solution
from .objective import log_spike_and_slab, log_unpenalized
from .options import Options
from .solver import solve

Point = tuple[int, int]
_NEIGHBOURS = ((1, 0), (0, 1), (1, 1))


class Wavefront(NamedTuple):
    points: list[Point]
    solution: Solution
    log_posterior: Tensor  # (K,)


class GridEnd(NamedTuple):
    last: Solution
    coefficients: Tensor  # (I, q, p), at the last value of xi0
    precisions: Tensor  # (J, q, q), at the last value of lambda0


class _Start(NamedTuple):
    state: State
    log_unpenalized: Tensor  # (K,), and -inf for a state that is no good to start from


def read_path(
    name: str,
    values: ArrayLike | Tensor | None,
    prior: SlabPrior | None,
    like: Tensor,
    flip: bool = False,
) -> Tensor:
    """The penalty values as ``(I, a or 1, b or 1)``, in the optimiser's layout."""
    if prior is None:
        if values is not None:
            raise ValueError(f"{name} was given, but the precision has no spike-and-slab prior")
        return like.new_zeros(1, 1, 1)
    if values is None:
        return prior.spike_rate
    if isinstance(values, list | tuple) and values:
        parts = [as_tensor(value, torch.float64).to(like) for value in values]
        try:
            values = torch.stack(torch.broadcast_tensors(*parts))
        except RuntimeError as error:
            raise ValueError(f"the rungs of {name} must broadcast together: {error}") from None
    rates = torch.atleast_1d(as_tensor(values, torch.float64)).to(like)
    if rates.dim() > 3 or len(rates) == 0:
        raise ValueError(f"{name} must be a ladder of rates, got shape {tuple(rates.shape)}")
    rates = rates.reshape(len(rates), *(1, 1, *rates.shape[1:])[-2:])
    rates = rates.mT if flip else rates
    if any(
        size not in (1, full) for size, full in zip(rates.shape[1:], like.shape[1:], strict=True)
    ):
        raise ValueError(f"each rung of {name} must broadcast to the shape of its site")
    if not (rates.isfinite() & (rates > prior.slab_rate)).all():
        raise ValueError(f"every rung of {name} must be finite and sharper than the slab")
    return rates


def explore(
    problem: Problem,
    start: State,
    lambda0: Tensor,
    xi0: Tensor,
    options: Options,
    on_iteration: Callable[[], object] = lambda: None,
) -> Iterator[Wavefront]:
    """Solve every grid point of one problem.

    ``lambda0`` is ``(I, q or 1, p or 1)`` and ``xi0`` is ``(J, q or 1, q or 1)``.
    """
    cold = _Start(start, start.precision.new_full((1,), -1e300))
    recent: list[tuple[list[Point], _Start]] = []
    for diagonal in range(len(lambda0) + len(xi0) - 1):
        points = [(i, diagonal - i) for i in range(len(lambda0)) if 0 <= diagonal - i < len(xi0)]
        rows, columns = map(list, zip(*points, strict=True))
        wave = _with_spikes(problem, lambda0[rows], xi0[columns])
        recent = [(group, starts) for group, starts in recent if sum(group[0]) >= diagonal - 2]
        pool = concatenate([cold, *(starts for _, starts in recent)])
        choice = _best_neighbours(wave, points, [p for group, _ in recent for p in group], pool)
        for members in _by_workload(pool.state, choice):
            batch, group = select(wave, members), [points[k] for k in members.tolist()]
            state = repeat(select(pool.state, choice[members]), len(members))
            solution = solve(batch, state, options, on_iteration=on_iteration)
            unpenalized = log_unpenalized(batch, solution.state)
            yield Wavefront(
                group, solution, unpenalized + log_spike_and_slab(batch, solution.state)
            )
            usable = unpenalized.where(unpenalized.isfinite() & ~solution.saturated, -torch.inf)
            recent.append((group, _Start(solution.state._replace(chains=None), usable)))


def solve_grid(
    problem: Problem,
    start: State,
    lambda0: Tensor,
    xi0: Tensor,
    options: Options,
    on_iteration: Callable[[], object],
) -> GridEnd:
    """As :func:`explore`, but keep only the grid's far sides. One point needs no comparisons."""
    if len(lambda0) == len(xi0) == 1:
        last = solve(_with_spikes(problem, lambda0, xi0), start, options, False, on_iteration)
        return GridEnd(last, last.state.coefficients, last.state.precision)
    coefficients, precisions = [], []
    for points, last, _ in explore(problem, start, lambda0, xi0, options, on_iteration):
        for k, (i, j) in enumerate(points):
            coefficients += [last.state.coefficients[k]] * (j == len(xi0) - 1)
            precisions += [last.state.precision[k]] * (i == len(lambda0) - 1)
    return GridEnd(last, torch.stack(coefficients), torch.stack(precisions))


def _by_workload(pool: State, choice: Tensor) -> list[Tensor]:
    """Group the members by their numbers of effects, since a batch is as slow as its hardest."""
    load = pool.coefficients.count_nonzero((1, 2))[choice] + CHEAP_EFFECTS
    load = load.masked_fill(choice == 0, pool.coefficients[0].numel() + CHEAP_EFFECTS)
    grade = (load / load.min()).log2().floor()
    return [(grade == value).nonzero()[:, 0] for value in grade.unique()]


def _best_neighbours(
    batch: Problem, points: list[Point], known: list[Point], pool: _Start
) -> Tensor:
    """For each point, the index in the pool of its best start. Index 0 is the cold start."""
    place = {point: index for index, point in enumerate(known, 1)}
    choices = torch.tensor(
        [[place.get((i - up, j - left), 0) for i, j in points] for up, left in _NEIGHBOURS],
        device=pool.log_unpenalized.device,
    )
    candidates = (repeat(select(pool, choice), len(points)) for choice in choices)
    scores = [c.log_unpenalized + log_spike_and_slab(batch, c.state) for c in candidates]
    best, which = torch.stack(scores).max(0, keepdim=True)
    return (choices.gather(0, which) * best.isfinite())[0]


def _with_spikes(problem: Problem, lambda0: Tensor, xi0: Tensor) -> Problem:
    problem = problem._replace(coefficient_prior=problem.coefficient_prior.with_rates(lambda0))
    if problem.precision_prior is None:
        return problem
    return problem._replace(precision_prior=problem.precision_prior.with_rates(xi0))
