"""Lassos that are small enough to factor, solved exactly by block pivoting.

A step guesses every entry's sign and solves for those that are not 0. Entries that came out with
the wrong sign then leave, and those whose gradient exceeds their penalty enter. Correlated
coordinates cost this nothing, where they cost a first-order method most of its operations.
"""

import torch
from torch import Tensor

from .. import linalg

# Beyond this many coordinates, the factorisations cost more than the steps that they save.
SMALL = 64
_MAX_STEPS = 12  # guesses can cycle
_HUGE = 1e200


def pivot(
    start: Tensor, slope: Tensor, hessian: Tensor, penalty: Tensor, slack: Tensor
) -> Tensor | None:
    """Minimise ``slope . d + d . hessian . d / 2 + penalty . |start + d|``.

    Args:
        start, slope, penalty: ``(..., s, 1)``.
        hessian: ``(..., s, s)``, positive semidefinite with a positive diagonal.
        slack: ``(..., s, 1)``. An entry stays 0 until its gradient exceeds its penalty by this.

    Returns:
        ``start + d`` in float64, or None if the guesses did not settle.
    """
    floor = 100 * torch.finfo(hessian.dtype).eps
    value, gradient, hessian = start.double(), slope.double(), hessian.double()
    identity = torch.eye(start.shape[-2], dtype=value.dtype, device=value.device)
    # A floor on the curvature keeps steps finite along the null space of duplicated columns.
    hessian = hessian.addcmul(identity, hessian, value=floor)
    pull = hessian @ value - gradient
    # An entry without a penalty always counts as entering, with a sign that does not matter.
    high, is_free = (penalty + slack).double(), penalty == 0
    low, high = (-high).masked_fill_(is_free, _HUGE), high.masked_fill_(is_free, _HUGE)

    def next_guess(sign: Tensor) -> Tensor:
        # An entry in use is judged by its value alone: at a wild one, its gradient is rounding.
        wanted = value.where((sign * penalty).bool(), gradient.clamp(low, high) - gradient)
        return (wanted.sign_() + sign).sign_()

    sign = next_guess(value.sign().masked_fill_(is_free, 0))
    for step in range(_MAX_STEPS):
        chosen = sign.abs()
        factor, failure = torch.linalg.cholesky_ex(identity.lerp(hessian, chosen * chosen.mT))
        value = linalg.solve_factored(factor, pull.addcmul(penalty, sign, value=-1) * chosen)
        gradient = hessian @ value - pull
        sign, before = next_guess(sign), sign
        # Most problems take two steps, and each check makes the host wait for the device.
        if step % 2 and not (sign.ne(before).any((-2, -1)) | failure).any():
            return value
    return None
