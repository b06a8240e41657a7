"""The graphical lasso with a penalty per entry, and with some variances held at 1.

Minimises ``tr(S Omega) - log det Omega + sum(penalty * |Omega|)`` by proximal Newton steps.
Rescaling rows and columns restores the unit variances after a step and keeps its zeros. The
gradient is that of the objective *after* rescaling, so a point where it vanishes satisfies the
optimality conditions of the constrained problem. docs/model.md has the derivation.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .lasso import Quadratic, largest, solve_lasso, subgradient

# Weight on leaving the constraint's tangent space; Newton steps overshoot by at most 1 / this.
_TANGENT_WEIGHT = 3.0


class Factored(NamedTuple):
    """A batch of precision matrices with what is derived from them, each ``(K, q, q)``."""

    precision: Tensor
    covariance: Tensor
    factor: Tensor  # lower Cholesky factor of the precision
    valid: Tensor  # (K, 1, 1): whether the input was positive definite

    def otherwise(self, fallback: "Factored") -> "Factored":
        """Take ``fallback`` wherever this is not valid."""
        pairs = zip(self, fallback, strict=True)
        return Factored(*(torch.where(self.valid, own, other) for own, other in pairs))


def factorize(precision: Tensor, unit_variance: Tensor | None = None) -> Factored:
    """Factor ``(K, q, q)`` matrices, rescaled to variance 1 where the ``(q,)`` mask says so."""
    factor, failure = torch.linalg.cholesky_ex(precision)
    identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    root = torch.linalg.solve_triangular(factor, identity, upper=False)
    covariance = root.mT @ root
    if unit_variance is not None:
        scale = torch.where(unit_variance, covariance.diagonal(0, -2, -1).sqrt(), 1)[..., None]
        outer = scale * scale.mT
        precision, covariance, factor = precision * outer, covariance / outer, factor * scale
    return Factored(precision, covariance, factor, (failure == 0)[..., None, None])


def graphical_lasso(
    scatter: Tensor,
    penalty: Tensor,
    start: Factored,
    unit_variance: Tensor | None,
    tolerance: Tensor,
    reduction: float = 0.0,
    max_steps: int = 100,
) -> tuple[Factored, Tensor]:
    """Solve a batch of problems. Every iterate is positive definite, feasible and no worse.

    Args:
        scatter: ``(K, q, q)``, the matrix S. Add a penalty on the diagonal to it.
        penalty: ``(K, q, q)``, symmetric with a zero diagonal.
        start: A feasible starting point.
        unit_variance: ``(q,)`` mask, or None for no constraint.
        tolerance: ``(K, 1, 1)``, on the whitened subgradient, which has no units.
        reduction: Also stop once the subgradient is this share of the one at the start.
        max_steps: Most Newton steps to take.

    Returns:
        The solution, and the size ``(K, 1, 1)`` of the subgradient at the start.
    """
    current, objective = start, _objective(scatter, penalty, start)
    gradient, error = _optimality(scatter, penalty, start, unit_variance)
    initial_error, stiffness = error, torch.ones_like(error)
    tolerance = torch.maximum(tolerance, reduction * error)
    for _ in range(max_steps):
        if (error <= tolerance).all():
            break
        model = _newton_model(current, gradient / stiffness, penalty / stiffness, unit_variance)
        step = solve_lasso(model, tolerance, rounds=[(6, min(scatter.shape[-1], 10))])
        trial = factorize(_symmetric_part(step.value), unit_variance)
        trial_objective = _objective(scatter, penalty, trial)
        gain = objective - trial_objective + 1e-14 * (objective.abs() + scatter.shape[-1])
        accepted = trial.valid & (gain >= 0)
        # A stiffer model shortens the next step. Unlike a line search, it keeps zeros exact.
        trusted = accepted & (gain >= -0.3 * stiffness * step.objective)
        stiffness = torch.where(trusted, (stiffness / 2).clamp(min=1), 3 * stiffness)
        current = trial._replace(valid=accepted).otherwise(current)
        objective = torch.where(accepted, trial_objective, objective)
        gradient, error = _optimality(scatter, penalty, current, unit_variance)
    return current, initial_error


def _objective(scatter: Tensor, penalty: Tensor, point: Factored) -> Tensor:
    linear = (scatter * point.precision).addcmul(penalty, point.precision.abs()).sum(-1)
    terms = linear.sub(point.factor.diagonal(0, -2, -1).log(), alpha=2)
    return terms.sum(-1)[:, None, None]


def _optimality(
    scatter: Tensor, penalty: Tensor, point: Factored, unit_variance: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The gradient of the Lagrangian's smooth part, and the size of the least subgradient."""
    precision, covariance = point.precision, point.covariance
    gradient = scatter - covariance
    if unit_variance is not None:
        slack = 1 - (scatter * precision).addcmul(penalty, precision.abs()).sum(-1)
        gradient = gradient.baddbmm(covariance * (slack * unit_variance)[:, None], covariance)
    variance = covariance.diagonal(0, -2, -1)[..., None]
    error = subgradient(precision, gradient, variance * variance.mT, penalty)
    return gradient, largest(point.factor.mT @ error @ point.factor)


def _newton_model(
    point: Factored, gradient: Tensor, penalty: Tensor, unit_variance: Tensor | None
) -> Quadratic:
    precision, covariance = point.precision, point.covariance
    variance = covariance.diagonal(0, -2, -1)[..., None]
    weight = None
    if unit_variance is not None:
        # The squared length of the rescaling that would undo a change in the unit variances.
        length = precision * covariance + torch.ones_like(variance[..., 0]).diag_embed()
        weight = length * (unit_variance[:, None] & unit_variance) * (_TANGENT_WEIGHT / 2)

    def hessian(move: Tensor) -> Tensor:
        image = torch.bmm(torch.bmm(covariance, move), covariance)
        if weight is None:
            return image
        tension = torch.bmm(weight, image.diagonal(0, -2, -1)[..., None])
        return image.baddbmm_(covariance, tension * covariance)

    def preconditioner(residual: Tensor) -> Tensor:
        return torch.bmm(torch.bmm(precision, residual), precision)

    return Quadratic(precision, gradient, hessian, variance * variance.mT, penalty, preconditioner)


def _symmetric_part(matrix: Tensor) -> Tensor:
    # Rounding can threshold an entry and spare its mirror image.
    return (matrix + matrix.mT) / 2 * (matrix * matrix.mT != 0)
