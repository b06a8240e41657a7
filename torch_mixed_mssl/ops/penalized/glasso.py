"""The graphical lasso with a penalty per entry, and with some variances held at 1.

Minimises ``tr(S Omega) - log det Omega + sum(penalty * |Omega|)`` by proximal Newton steps.
Under the constraint, the other entries determine the diagonal of a unit-variance row. So a step
moves only those, the diagonal follows to first order, and rescaling rows and columns removes
what error is left while it keeps the zeros. docs/model.md has the derivation.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import linalg
from .lasso import REDUCTION, Quadratic, gain, largest, solve_lasso, subgradient, violation
from .pivoting import SMALL

# Largest relative change of the precision, in any direction, that a scoring step may make.
_TRUSTED_CHANGE = 0.6
_SPARE_TRIALS = 10  # for steps that are rejected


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
    covariance = linalg.inverse_of_factor(factor)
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
        tolerance: ``(K, 1, 1)``, on the scaled subgradient, which has no units.
        reduction: Also stop once the subgradient is this share of the one at the start.
        max_steps: Most Newton steps to take.

    Returns:
        The solution, and the size ``(K, 1, 1)`` of the subgradient at the start.
    """
    current, objective = (
        _Linearized(scatter, penalty, start, unit_variance),
        _objective(scatter, penalty, start),
    )
    # A step that keeps the matrix positive definite needs about the error as its stiffness. From
    # far away, the spare trials would run out before they had raised it that much.
    initial_error, stiffness = current.error, (current.error / 100).clamp(min=1)
    tolerance = torch.maximum(tolerance, reduction * initial_error)
    rounds = [(6, min(scatter.shape[-1], 10)), (12, 10)]
    taken = torch.zeros_like(stiffness)
    for _ in range(max_steps + _SPARE_TRIALS):
        if ((current.error <= tolerance) | (taken >= max_steps)).all():
            break
        point, root = current.point, stiffness.sqrt()
        model = current.model(point.covariance * root, point.precision)
        value = _minimize(model, rounds)
        trial = factorize(current.completed(value), unit_variance)
        trial_objective = _objective(scatter, penalty, trial)
        drop = objective - trial_objective + 1e-14 * (objective.abs() + scatter.shape[-1])
        accepted = trial.valid & (drop >= 0) & (taken < max_steps)
        taken = taken + accepted
        # A stiffer model shortens the next step. Unlike a line search, it keeps zeros exact.
        trusted = accepted & (drop >= 0.3 * gain(model, value))
        stiffness = torch.where(trusted, (stiffness / 2).clamp(min=1), 3 * stiffness)
        objective = torch.where(accepted, trial_objective, objective)
        current = _Linearized(
            scatter, penalty, trial._replace(valid=accepted).otherwise(point), unit_variance
        )
    return current.point, initial_error


def scoring_step(
    scatter: Tensor, penalty: Tensor, start: Factored, unit_variance: Tensor | None, spread: Tensor
) -> tuple[Factored, Tensor]:
    """One proximal step whose curvature is ``spread x spread``, in place of the covariance's.

    It has the fixed points of :func:`graphical_lasso`, whose arguments and results it shares, but
    no guarantee of a gain. A step that goes too far to be trusted is cut short.
    """
    current = _Linearized(scatter, penalty, start, unit_variance)
    model = current.model(spread, linalg.invert(spread))
    precision = current.completed(_minimize(model, [(6, 5), (12, 8)]))
    relative = start.covariance @ (precision - start.precision)
    # The eighth root of this trace bounds every eigenvalue of the relative change.
    size = relative.matrix_power(8).diagonal(0, -2, -1).sum(-1).abs()[:, None, None] ** 0.125
    precision = start.precision.lerp(precision, (_TRUSTED_CHANGE / size).clamp(max=1))
    return factorize(precision, unit_variance).otherwise(start), current.error


def _minimize(model: Quadratic, rounds: list[tuple[int, int]]) -> Tensor:
    error = largest(violation(model.start, model.slope, model.diagonal, model.penalty))
    value = solve_lasso(model, REDUCTION * error, rounds)
    # Rounding can threshold an entry and spare its mirror image.
    return (value + value.mT) / 2 * (value * value.mT != 0)


def _objective(scatter: Tensor, penalty: Tensor, point: Factored) -> Tensor:
    linear = (scatter * point.precision).addcmul(penalty, point.precision.abs()).sum(-1)
    terms = linear.sub(point.factor.diagonal(0, -2, -1).log(), alpha=2)
    return terms.sum(-1)[:, None, None]


class _Linearized:
    """The problem about one feasible point, in the entries that are free to move.

    Attributes:
        error: ``(K, 1, 1)``, the size of the least subgradient: as the change that it asks of a
            correlation, or of a partial correlation.
    """

    def __init__(
        self, scatter: Tensor, penalty: Tensor, point: Factored, unit_variance: Tensor | None
    ) -> None:
        self.point, self._penalty, self._response = point, penalty, None
        if unit_variance is not None:
            # A change d in the held diagonal entries moves their variances by -(Sigma * Sigma) d.
            held = unit_variance[:, None] & unit_variance
            coupling = point.covariance.square() * held + (~unit_variance).diag_embed()
            self._response = linalg.invert(coupling) * held
            self._free = ~unit_variance.diag_embed()
        self._gradient = self._reduce(scatter - point.covariance)
        variance = point.covariance.diagonal(0, -2, -1)[..., None]
        slope = subgradient(point.precision, self._gradient, variance * variance.mT, penalty)
        # Unlike a Cholesky factor, these two scalings do not depend on the order of the outcomes.
        weight = point.precision.diagonal(0, -2, -1)[..., None]
        step = (point.precision @ slope @ point.precision).square() / (weight * weight.mT)
        self.error = largest(step.maximum(slope.square() / (variance * variance.mT))).sqrt()

    def model(self, spread: Tensor, inverse: Tensor) -> Quadratic:
        """The lasso whose Hessian is ``spread x spread``, in the entries that are free."""

        def hessian(move: Tensor) -> Tensor:
            return self._reduce(spread @ self._complete(move) @ spread)

        def preconditioner(residual: Tensor) -> Tensor:
            direction = torch.bmm(torch.bmm(inverse, residual), inverse)
            return direction if self._response is None else direction * self._free

        start, variance = self.point.precision, spread.diagonal(0, -2, -1)[..., None]
        diagonal, blocks, q = variance * variance.mT, None, start.shape[-1]
        if q * q <= SMALL:
            basis = torch.eye(q * q, dtype=start.dtype, device=start.device).view(-1, 1, q, q)
            images = hessian(basis)
            if self._response is not None:  # held entries have no gradient, and so stay
                images = images.where(self._free, basis)
            blocks = images.flatten(2).transpose(0, 1)[:, None]
        return Quadratic(
            start, self._gradient, hessian, diagonal, self._penalty, preconditioner, blocks
        )

    def completed(self, value: Tensor) -> Tensor:
        """The precision whose free entries are those of ``value``."""
        return self.point.precision + self._complete(value - self.point.precision)

    def _complete(self, move: Tensor) -> Tensor:
        """Add the change on the diagonal that keeps the unit variances, to first order."""
        if self._response is None:
            return move
        covariance = self.point.covariance
        drift = (covariance @ move * covariance).sum(-1, keepdim=True)
        return move - (self._response @ drift)[..., 0].diag_embed()

    def _reduce(self, gradient: Tensor) -> Tensor:
        """The adjoint of ``_complete``. The multipliers are those of the Lagrangian."""
        if self._response is None:
            return gradient
        covariance = self.point.covariance
        multipliers = self._response @ gradient.diagonal(0, -2, -1)[..., None]
        return (gradient - covariance @ (multipliers * covariance)) * self._free
