"""A batch of quadratic problems with a lasso penalty per entry.

Every coordinate is updated at once by soft thresholding, with a step that adapts to how
strongly the coordinates interact, and with momentum (FISTA). Conjugate gradients on the
non-zero entries finish problems that are badly conditioned. A move is kept only if it lowers
the objective, so correlated or duplicated coordinates cannot make it oscillate. A problem that is
small enough to bring its Hessian as a matrix is first tried by pivoting.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .pivoting import pivot

Operator = Callable[[Tensor], Tensor]
# Share of its initial error that a solve inside an iteration leaves, whose target then moves.
REDUCTION = 0.2
_SLACK = 0.01  # of the tolerance; enough that pivoting does not cycle on a tie


class Quadratic(NamedTuple):
    """``slope . d + d . hessian(d) / 2 + penalty . |start + d|``; tensors are ``(K, a, b)``."""

    start: Tensor
    slope: Tensor
    hessian: Operator
    diagonal: Tensor  # positive, and about the diagonal of the Hessian
    penalty: Tensor
    preconditioner: Operator  # positive definite, and about the inverse of the Hessian
    blocks: Tensor | None = None  # (K, g, s, s): the Hessian, over g groups of consecutive entries


class Point(NamedTuple):
    value: Tensor  # (K, a, b)
    gradient: Tensor  # (K, a, b), of the smooth part
    objective: Tensor  # (K, 1, 1), relative to the start


def subgradient(value: Tensor, gradient: Tensor, diagonal: Tensor, penalty: Tensor) -> Tensor:
    """The least subgradient, made continuous: an entry that is nearly 0 counts as nearly there."""
    return gradient - gradient.addcmul(value, diagonal, value=-1).clamp(-penalty, penalty)


def violation(value: Tensor, gradient: Tensor, diagonal: Tensor, penalty: Tensor) -> Tensor:
    """Each coordinate's distance from its own optimum, times the root of its curvature."""
    return subgradient(value, gradient, diagonal, penalty) * diagonal.rsqrt()


def largest(values: Tensor, by_row: bool = False) -> Tensor:
    """The largest magnitude in each problem, or each row: ``(K, a, b) -> (K, 1 or a, 1)``."""
    dims = (2,) if by_row else (1, 2)
    return values.abs().amax(dims, keepdim=True) if values.numel() else values.sum(dims, True)


def solve_lasso(
    problem: Quadratic,
    tolerance: Tensor,
    rounds: Sequence[tuple[int, int]] = ((6, 0), (10, 8), (20, 16), (40, 32)),
) -> Tensor:
    """Minimise until no :func:`violation` exceeds ``tolerance``, of shape ``(K, 1, 1)``.

    ``rounds`` bounds the work: each has so many thresholding steps, then so many conjugate
    gradient steps. The host waits for the device once a round.
    """
    if problem.blocks is not None:
        shape, slack = (*problem.blocks.shape[:-1], 1), _SLACK * tolerance * problem.diagonal.sqrt()
        parts = problem.start, problem.slope, problem.penalty, slack
        start, slope, penalty, slack = (part.reshape(shape) for part in parts)
        if (value := pivot(start, slope, problem.blocks, penalty, slack)) is not None:
            return value.reshape_as(problem.start).to(problem.start)
    point = Point(problem.start, problem.slope, torch.zeros_like(tolerance))
    errors = violation(point.value, point.gradient, problem.diagonal, problem.penalty)
    unheld = point.gradient.addcmul(point.value, problem.diagonal, value=-1).abs() < problem.penalty
    if not ((errors.abs() > tolerance) | (unheld & (point.value != 0))).any():
        return point.value
    curvature = _curvature(problem, errors * problem.diagonal.rsqrt(), point.value)
    for index, (num_thresholds, num_conjugate) in enumerate(rounds):
        trial, last_move = _threshold(problem, point, curvature, num_thresholds)
        point = _better(point, trial)
        if num_conjugate:
            point = _newton_on_support(problem, point, num_conjugate, index + 1 == len(rounds))
        if index + 1 == len(rounds):
            break
        errors = violation(point.value, point.gradient, problem.diagonal, problem.penalty)
        if (largest(errors) <= tolerance).all():
            break
        # If the step was too long, the last move is dominated by the direction that shows it.
        stiffest = _ratio(
            _dot(last_move, problem.hessian(last_move)),
            _dot(last_move, last_move * problem.diagonal),
        )
        curvature = torch.maximum(curvature, 1.2 * stiffest)
    return point.value


def gain(problem: Quadratic, value: Tensor) -> Tensor:
    """By how much ``value`` lowers the objective from the start, ``(K, 1, 1)``."""
    return -_move(
        problem, Point(problem.start, problem.slope, value.new_zeros(())), value
    ).objective


def _curvature(problem: Quadratic, direction: Tensor, value: Tensor) -> Tensor:
    """Largest scaled eigenvalue among the entries in play, by a few power iterations."""
    scaling = ((direction != 0) | (value != 0)) / problem.diagonal
    direction = _ratio(direction, largest(direction * problem.diagonal.sqrt()))
    for _ in range(3):
        direction = problem.hessian(direction) * scaling
    image = problem.hessian(direction)
    return (1.1 * _ratio(_dot(image, image * scaling), _dot(direction, image))).clamp(min=1)


def _threshold(
    problem: Quadratic, point: Point, curvature: Tensor, num_steps: int
) -> tuple[Point, Tensor]:
    step = (curvature * problem.diagonal).reciprocal()
    high = step * problem.penalty
    low, drift = -high, step * point.gradient
    ahead = previous = value = point.value
    proposal, pace = value - drift, 1.0
    for index in range(num_steps):
        if index:
            next_pace = (1 + math.sqrt(1 + 4 * pace**2)) / 2
            ahead, pace = torch.lerp(value, previous, (1 - pace) / next_pace), next_pace
            proposal = (ahead - drift).addcmul_(
                step, problem.hessian(ahead - point.value), value=-1
            )
        previous, value = value, proposal - proposal.clamp(low, high)
    return _move(problem, point, value), value - ahead


def _newton_on_support(problem: Quadratic, point: Point, num_steps: int, is_last: bool) -> Point:
    """Minimise over the non-zero entries with their signs held, then undo any sign change.

    The last resort is to stop at the first such change, which sheds an entry too many.
    """
    sign = point.value.sign()
    support = sign.abs()
    residual = -point.gradient.addcmul(problem.penalty, sign) * support
    direction = problem.preconditioner(residual) * support
    size, move = _dot(residual, direction), torch.zeros_like(residual)
    # A floor on the curvature keeps steps finite along the null space of duplicated columns.
    floor = problem.diagonal * (100 * torch.finfo(move.dtype).eps)
    for _ in range(num_steps):
        image = problem.hessian(direction).addcmul_(floor, direction).mul_(support)
        length = _ratio(size, _dot(direction, image))
        move.addcmul_(length, direction)
        residual.addcmul_(length, image, value=-1)
        steepest = problem.preconditioner(residual).mul_(support)
        size, previous_size = _dot(residual, steepest), size
        direction = steepest.addcmul_(_ratio(size, previous_size), direction)

    sign = sign * (problem.penalty > 0)
    best = point
    for part in (1.0, 0.25):
        value = point.value.add(move, alpha=part)
        best = _better(best, _move(problem, point, value * (value * sign >= 0)))
    if not is_last:
        return best
    reach = (-point.value / move).where(move * sign < 0, torch.inf)
    share = reach.amin((1, 2), keepdim=True).clamp(max=1)
    return _better(best, _move(problem, point, point.value.addcmul(move, share) * (reach > share)))


def _move(problem: Quadratic, point: Point, value: Tensor) -> Point:
    # Differences, not two objectives, keep small gains visible in float32.
    move = value - point.value
    image = problem.hessian(move)
    change = move * point.gradient.add(image, alpha=0.5)
    change.addcmul_(problem.penalty, value.abs() - point.value.abs())
    return Point(value, point.gradient + image, point.objective + change.sum((1, 2), keepdim=True))


def _better(current: Point, trial: Point) -> Point:
    keep = trial.objective <= current.objective
    return Point(*(torch.where(keep, new, old) for new, old in zip(trial, current, strict=True)))


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum((1, 2), keepdim=True)


def _ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    return (numerator / denominator).nan_to_num_(0.0, 0.0, 0.0)
