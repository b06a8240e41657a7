"""Climb to the mode of the loadings and the precision, by orthant-wise L-BFGS.

As in the safeguard of the other steps, the gain of a move is measured by the trapezoid rule, and a
move that loses is undone.
"""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

from ...ops.factors import further_factors
from ..problem import Problem, State
from .coordinates import Coordinates, Scores, Slope
from .residuals import Residuals

_MEMORY = 15  # moves, from which the curvature is estimated
_LONGEST_MOVE = 0.5  # of any coordinate
# Scaling a factor moves all its loadings at once, which little but its n scores resists. This is a
# tenth of the step that they alone would allow, since bounds that are held resist too.
_SCALING = 0.025
_SITE_ERROR = 0.3  # that a gradient may have, over the size of the last one


def fit_covariance(
    problem: Problem,
    state: State,
    residuals: Residuals,
    tolerance: float,
    budget: int,
    on_iteration: Callable[[], object],
) -> tuple[State, Tensor]:
    """A batch of one at the mode, and each outcome's errors ``(iterations, q)`` on the way.

    Loadings without a start begin at principal components. A column of zeros stays one.
    """
    assert problem.factors is not None
    prior, errors = problem.precision_prior, list[Tensor]()
    with torch.inference_mode(False), torch.no_grad():
        if state.loadings is None:
            state = state._replace(loadings=problem.factors.loc[None, :, :0])
            scores = scores_at(problem, state, residuals, tolerance)
            rank = problem.factors.loc.shape[1]
            state = with_factors(problem, state, scores, suggested(scores, residuals, rank)[0])
        assert state.loadings is not None
        is_used = ((state.loadings[0] != 0) | (problem.factors.loc != 0)).any(0).tolist()
        rank = max((j + 1 for j, flag in enumerate(is_used) if flag), default=0)
        state, linked = state._replace(loadings=state.loadings[..., :rank]), state.precision[0] != 0
        while True:
            coordinates = Coordinates(problem, state, linked)
            left = budget - sum(map(len, errors))
            state, found = climb(coordinates, state, residuals, tolerance, left, on_iteration)
            errors.append(found)
            if prior is None or state.eta is None or not found[-1].max() <= tolerance:
                break
            state, shift = with_slab_weight(problem, state, tolerance)
            if problem.diagonal_rate is None:
                break
            assert state.eta is not None
            at_zero = prior.mixture(state.eta).penalty(found.new_zeros(()))[0]
            scores = scores_at(problem, state, residuals, tolerance)
            wanted = (scores.edges.abs() - at_zero > tolerance * scores.spread).triu(1)
            wanted[*coordinates.pairs] = False
            if not wanted.any() and (shift <= tolerance or not coordinates.pairs.numel()):
                break
            linked = linked | wanted
        assert state.loadings is not None
        loadings = torch.nn.functional.pad(state.loadings, (0, len(is_used) - rank))
        return state._replace(loadings=loadings), torch.cat(errors)


def climb(
    coordinates: Coordinates,
    state: State,
    residuals: Residuals,
    tolerance: float,
    budget: int,
    on_iteration: Callable[[], object],
) -> tuple[State, Tensor]:
    """As :func:`fit_covariance`, within the blocks of ``coordinates``."""
    position, length = coordinates.start, 1.0
    slope = coordinates.slope(position, residuals, _SITE_ERROR * tolerance)
    memory: deque[tuple[Tensor, Tensor]] = deque(maxlen=_MEMORY)
    is_entry = torch.zeros_like(position, dtype=torch.bool)
    coordinates.split(is_entry)[2].fill_(True)
    errors = []
    while True:
        errors.append(coordinates.by_outcome(slope.steepest.abs() * slope.variance.sqrt()))
        error = float(errors[-1].max())
        if not error > tolerance or len(errors) >= budget:
            return coordinates.state(position, state), torch.stack(errors)
        move = _direction(coordinates, position, slope, memory, residuals.total)
        move = length * move.clamp(-_LONGEST_MOVE, _LONGEST_MOVE) * (slope.variance > 0)
        # An entry leaves 0 only uphill, and stops there on its way back.
        side = position.sign().where(position != 0, slope.steepest.sign())
        move = move.where(~is_entry | ((position + move) * side > 0), -position)
        trial = coordinates.slope(position + move, residuals, _SITE_ERROR * error)
        on_iteration()
        rise = slope.gradient @ move - slope.kink @ move.abs()
        fall = rise - trial.gradient @ move - trial.kink @ move.abs()
        if rise > 0 and fall < 1.8 * rise:
            if fall > 0:
                change = (
                    slope.gradient - slope.kink * side - trial.gradient - trial.kink * move.sign()
                )
                memory.append((move, change * (move != 0)))
            position, slope, length = position + move, trial, 1.0
        elif length < 0.1 or not rise > 0:  # the curvature, or the gradient itself, is out of date
            slope = coordinates.slope(position, residuals, _SITE_ERROR * tolerance)
            length = 1.0 if memory else length / 4
            memory.clear()
        else:
            length *= float((rise / fall).nan_to_num(0.0).clamp(0.2, 0.5))


def _direction(
    coordinates: Coordinates,
    position: Tensor,
    slope: Slope,
    memory: deque[tuple[Tensor, Tensor]],
    num_rows: float,
) -> Tensor:
    """The two-loop recursion."""
    loadings = coordinates.split(position)[0]

    def precondition(gradient: Tensor) -> Tensor:
        move, turn = slope.variance * gradient, loadings.mT @ coordinates.split(gradient)[0]
        coordinates.split(move)[0].add_(loadings @ (turn + turn.mT), alpha=_SCALING / num_rows)
        return move

    direction, weights = slope.steepest, []
    for move, change in reversed(memory):
        weights.append(move @ direction / (move @ change))
        direction = direction - weights[-1] * change
    direction = precondition(direction)
    if memory:
        move, change = memory[-1]
        direction = direction * (move @ change) / (change @ precondition(change))
    for (move, change), weight in zip(memory, reversed(weights), strict=True):
        direction = direction + (weight - change @ direction / (move @ change)) * move
    return direction


def scores_at(problem: Problem, state: State, residuals: Residuals, tolerance: float) -> Scores:
    """For a batch of one."""
    coordinates = Coordinates(problem, state)
    return coordinates.scores(coordinates.start, residuals, _SITE_ERROR * tolerance)


def suggested(
    scores: Scores, residuals: Residuals, most: int, edges: bool = False
) -> tuple[Tensor, int]:
    """``further_factors`` for the correlations that a fit leaves."""
    correlation = (scores.z / residuals.total**0.5).clamp(-1, 1).float().fill_diagonal_(1)
    loadings, count = further_factors(correlation, residuals.total, most, edges)
    return residuals.shards.first(loadings.double()), residuals.shards.gather(count)[0]


def with_factors(problem: Problem, state: State, scores: Scores, suggestion: Tensor) -> State:
    """With further columns of loadings, which take their variance from the precision's inverse."""
    assert problem.factors is not None
    assert state.loadings is not None
    added = (suggestion * scores.information.clamp(min=0.1).rsqrt()[:, None]).clamp(-1, 1)
    growth = (1 + added.square().sum(1, keepdim=True)).sqrt()
    if problem.diagonal_rate is None:
        growth = torch.ones_like(growth)
    elif (held := problem.observations.unit_variance) is not None:
        growth = growth.masked_fill(held[:, None], 1)
    precision = state.precision * growth * growth.mT
    added = added * precision.diagonal(0, 1, 2).rsqrt()[..., None]
    return state._replace(loadings=torch.cat([state.loadings, added], 2), precision=precision)


def with_slab_weight(problem: Problem, state: State, tolerance: float) -> tuple[State, float]:
    """With the edges' slab weight at its mode, and how many standard errors that was away."""
    assert problem.precision_prior is not None
    assert state.eta is not None
    eta, shifts = state.eta, list[float]()
    while len(shifts) < _MEMORY and not (shifts and shifts[-1] <= tolerance):
        eta, shift = problem.precision_prior.update_weights(eta, state.precision, 1e-3)
        shifts.append(float(shift))
    return state._replace(eta=eta), shifts[0]
