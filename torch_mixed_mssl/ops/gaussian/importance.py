"""Importance sampling of a normal in a box, one coordinate at a time (GHK), on Sobol points."""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import linalg
from .normal import StandardInterval, log_mass

_TILTING_STEPS, _CONJUGATE_STEPS = 5, 8
_BLOCK = 8  # coordinates whose pull on later ones is summed in one product
_FACTORED = 16  # coordinates up to which a factorisation a row beats conjugate gradients


class BoxSample(NamedTuple):
    """Weighted points, whose whitened coordinates are ``tilt * root + sign * noise``."""

    log_weights: Tensor  # (r, points); the weights sum to the estimated probability
    tilt: Tensor  # (r, m)
    sign: Tensor  # (r, m)
    noise: Tensor  # (r, m, points)


def sample_box(
    lower: Tensor, upper: Tensor, factor: Tensor, root: Tensor, fast: bool = False, skip: int = 0
) -> BoxSample:
    """Sample from tilted proposals; differentiable.

    Args:
        lower, upper: ``(r, m)``, finite and in float64.
        factor: ``(r or 1, m, m)``, the Cholesky factor of the covariance.
        root: ``(points,)``. Each point's box is multiplied by its entry.
        fast: Draw from half-lines in float32 and with coarse tails, where they are so many that
            the rule's own error is the larger.
        skip: How many points of the Sobol sequence to pass over.
    """
    scale, one_sided = factor.diagonal(dim1=-2, dim2=-1), bool((upper - lower > 1e90).all())
    lower, upper, factor = lower / scale, upper / scale, factor / scale[..., None]
    tilt = _minimax_tilt(lower, upper, factor, one_sided)
    # About the tilt, a proposal is a standard normal, and its weight is linear in the draws.
    centre = _times(tilt, factor.mT)
    lower, upper, size = lower - centre, upper - centre, lower.shape[1]
    coarse = fast and one_sided and size > _BLOCK
    dtype = torch.float32 if coarse else lower.dtype
    sign = torch.ones_like(lower)
    if one_sided:  # reflected, every coordinate has only an upper bound
        sign = sign.where(upper < -lower, -1)
        upper, factor = upper.minimum(-lower), factor * sign[..., None] * sign[:, None]
    log_masses, noise = _in_turn(
        None if one_sided else lower,
        upper.to(dtype),
        factor.to(dtype),
        root.to(dtype),
        sign.to(dtype),
        sobol(size, len(root), skip),
        coarse,
    )
    pull = ((sign * tilt)[:, None].to(dtype) @ noise)[:, 0]
    pull = pull.addcmul(tilt.square().sum(1, True), root / 2)
    return BoxSample(log_masses - pull * root - math.log(len(root)), tilt, sign, noise)


def _in_turn(
    lower: Tensor | None,
    upper: Tensor,
    factor: Tensor,
    root: Tensor,
    sign: Tensor,
    levels: Tensor,
    coarse: bool,
) -> tuple[Tensor, Tensor]:
    """The log of the product of the conditional masses ``(r, points)``, and the draws."""
    uniforms, half = (levels - 0.5).to(upper), upper.new_full((), 0.5)
    log_masses, draws = 0 * root, upper.new_empty(*upper.shape, len(root))
    needs_grad = upper.requires_grad or factor.requires_grad
    for start in range(0, len(uniforms), _BLOCK):
        # Autograd keeps what it multiplies, which the writes below would spoil.
        earlier = draws[:, :start].clone() if needs_grad else draws[:, :start]
        shifts = -factor[:, start : start + _BLOCK, :start] @ earlier
        block: list[Tensor] = []
        for k, shift in enumerate(shifts.unbind(1), start):
            for j, draw in enumerate(block, start):
                shift = shift.addcmul(factor[:, k, j, None], draw, value=-1)
            low = None if lower is None else shift.addcmul(lower[:, k, None], root)
            high = shift.addcmul(upper[:, k, None], root)
            interval = StandardInterval(low, high, coarse=coarse)
            mass = interval.log_tail_mass() if low is None else log_mass(low, high)
            log_masses = log_masses + mass
            # The points are reflected too, so that a row's result does not depend on the others.
            block.append(interval.quantile(half.addcmul(sign[:, k, None], uniforms[k])))
        draws[:, start : start + _BLOCK] = torch.stack(block, 1)
    return log_masses, draws


def _minimax_tilt(lower: Tensor, upper: Tensor, factor: Tensor, one_sided: bool) -> Tensor:
    """Proposal means that keep the weights nearly constant (Botev, 2017), by Newton's method.

    Any tilt leaves the estimate unbiased, so a fixed number of steps is safe, and smooth.
    """
    identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
    coupling = factor @ factor.mT - identity
    means = torch.zeros_like(lower)
    for _ in range(_TILTING_STEPS):
        shift = _times(means, coupling)
        target, variance = StandardInterval(lower - shift, upper - shift, one_sided).moments()
        # The Jacobian is identity + (1 - variance) * coupling, made symmetric by this scaling.
        scaling = (1 - variance).clamp(min=1e-12).sqrt()
        means = means + scaling * _solve_scaled(coupling, scaling, (target - means) / scaling)
    return _times(means, factor - identity)


def _solve_scaled(coupling: Tensor, scaling: Tensor, right: Tensor) -> Tensor:
    """Solve ``x + scaling * ((scaling * x) @ coupling) = right`` for each row of ``(r, m)``.

    With many coordinates, conjugate gradients spare each row a factorisation.
    """
    if scaling.shape[-1] <= _FACTORED:
        jacobian = (
            scaling[..., None] * coupling * scaling[:, None] + torch.ones_like(scaling).diag_embed()
        )
        return linalg.solve(jacobian, right[..., None])[..., 0]
    solution, residual, direction = torch.zeros_like(right), right, right
    size = residual.square().sum(-1, keepdim=True) + 1e-60
    for _ in range(_CONJUGATE_STEPS):
        image = direction.addcmul(scaling, _times(scaling * direction, coupling))
        length = size / ((direction * image).sum(-1, keepdim=True) + 1e-60)
        solution, residual = solution.addcmul(length, direction), residual.addcmul(-length, image)
        size, previous = residual.square().sum(-1, keepdim=True) + 1e-60, size
        direction = residual.addcmul(size / previous, direction)
    return solution


def _times(rows: Tensor, matrices: Tensor) -> Tensor:
    """Each row of ``(r, m)`` times its own of ``(r or 1, m, m)``."""
    return rows @ matrices[0] if len(matrices) == 1 else (rows[:, None] @ matrices)[:, 0]


@functools.lru_cache(maxsize=256)
def sobol(dimension: int, num_points: int, skip: int = 0) -> Tensor:
    """``(dimension, num_points)`` on the CPU, and the same in every call."""
    # Cached tensors must stay usable by autograd, whatever mode the first caller was in.
    with torch.inference_mode(False), torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(dimension, scramble=True, seed=0)
        return engine.draw(skip + num_points, dtype=torch.float64)[skip:].T.contiguous()
