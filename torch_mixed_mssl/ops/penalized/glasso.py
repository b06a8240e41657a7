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
    factor = linalg.cholesky(precision)
    covariance = linalg.inverse_of_factor(factor)
    if unit_variance is not None:
        scale = torch.where(unit_variance, covariance.diagonal(0, -2, -1).sqrt(), 1)[..., None]
        outer = scale * scale.mT
        precision, covariance, factor = precision * outer, covariance / outer, factor * scale
    return Factored(precision, covariance, factor, factor[..., -1:, -1:].isfinite())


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
        The solution, and the size ``(K, q, 1)`` of the subgradient at the start.
    """
    current, objective = (
        _Linearized(scatter, penalty, start, unit_variance),
        _objective(scatter, penalty, start),
    )
    # A step that keeps the matrix positive definite needs about the error as its stiffness. From
    # far away, the spare trials would run out before they had raised it that much.
    initial_error, stiffness = current.error, (largest(current.error) / 100).clamp(min=1)
    tolerance = torch.maximum(tolerance, reduction * largest(initial_error))
    rounds = [(6, min(scatter.shape[-1], 10)), (12, 10)]
    taken = torch.zeros_like(stiffness)
    for _ in range(max_steps + _SPARE_TRIALS):
        if ((current.error <= tolerance) | (taken >= max_steps)).all():
            break
        point, root = current.point, stiffness.sqrt()
        model = current.model(point.covariance * root)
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
    scatter: Tensor,
    penalty: Tensor,
    start: Factored,
    unit_variance: Tensor | None,
    spread: Tensor,
    radius: float,
) -> tuple[Tensor, Tensor]:
    """One proximal step whose curvature is ``spread x spread``, in place of the covariance's.

    It has the arguments and the fixed points of :func:`graphical_lasso`, but no guarantee of a
    gain, and the precision that it returns is NaN unless it is positive definite.

    In no direction does it change the precision by more than about the share ``radius``. For that,
    the size of the slope in each direction is added to the curvature. Cutting the step short
    instead would keep every edge that it tried.
    """
    # In standard units float32 will do for the direction, which is most of the work.
    scale = start.covariance.diagonal(0, -2, -1).sqrt()[..., None]
    unit, root = scale * scale.mT, start.factor * scale
    start = Factored(start.precision * unit, start.covariance / unit, root, start.valid)
    current = _Linearized(scatter / unit, penalty / unit, start, unit_variance)
    colour, slope = start.covariance @ root, root.mT @ current.slope @ root
    stiffness = colour @ linalg.matrix_function(slope, torch.abs) @ colour.mT / radius
    model = current.model(spread / unit, stiffness + current.constraint_curvature)
    precision = current.completed(_minimize(model, [(6, 5), (12, 8)]))
    updated = factorize(precision / unit, unit_variance)
    return updated.precision.where(updated.valid, torch.nan), current.error


def _minimize(model: Quadratic, rounds: list[tuple[int, int]]) -> Tensor:
    error = largest(violation(model.start, model.slope, model.diagonal, model.penalty))
    value = solve_lasso(model, REDUCTION * error, rounds)
    # Rounding can threshold an entry and spare its mirror image.
    return (value + value.mT) / 2 * (value * value.mT != 0)


def _objective(scatter: Tensor, penalty: Tensor, point: Factored) -> Tensor:
    linear = (scatter * point.precision).addcmul(penalty, point.precision.abs()).sum(-1)
    terms = linear.sub(point.factor.diagonal(0, -2, -1).log(), alpha=2)
    return terms.sum(-1)[:, None, None]


class _Constraint(NamedTuple):
    """How the diagonal of the precision follows the other entries, to keep the unit variances."""

    covariance: Tensor  # (K, q, q)
    response: Tensor  # (K, q, q): inverts the effect of the held entries on their variances
    free: Tensor  # (q, q) mask of the other entries

    @classmethod
    def of(cls, covariance: Tensor, unit_variance: Tensor) -> "_Constraint":
        # A change d in the held diagonal entries moves their variances by -(Sigma * Sigma) d.
        held = unit_variance[:, None] & unit_variance
        coupling = covariance.square() * held + (~unit_variance).diag_embed()
        return cls(covariance, linalg.invert(coupling) * held, ~unit_variance.diag_embed())

    def diagonal(self, product: Tensor) -> Tensor:
        """Its change ``(K, q)``, to first order, from the ``product`` of covariance and move."""
        return -(self.response @ (product * self.covariance).sum(-1, keepdim=True))[..., 0]

    def multipliers(self, gradient: Tensor) -> Tensor:
        """``(K, q, 1)``, of the Lagrangian."""
        return self.response @ gradient.diagonal(0, -2, -1)[..., None]

    def reduce(self, gradient: Tensor) -> Tensor:
        """The gradient in the free entries."""
        pull = self.multipliers(gradient) * self.covariance
        return (gradient - self.covariance @ pull) * self.free


class _Linearized:
    """The problem about one feasible point, in the entries that are free to move.

    Attributes:
        slope: ``(K, q, q)``, the least subgradient.
        error: ``(K, q, 1)``, its size in each row: as the change that it asks of a correlation,
            or of a partial correlation.
    """

    def __init__(
        self, scatter: Tensor, penalty: Tensor, point: Factored, unit_variance: Tensor | None
    ) -> None:
        self.point, self._penalty, self._constraint = point, penalty, None
        self._gradient = self._excess = scatter - point.covariance
        if unit_variance is not None:
            self._constraint = _Constraint.of(point.covariance, unit_variance)
            self._gradient = self._constraint.reduce(self._excess)
        variance = point.covariance.diagonal(0, -2, -1)[..., None]
        self.slope = subgradient(point.precision, self._gradient, variance * variance.mT, penalty)
        # Unlike a Cholesky factor, these two scalings do not depend on the order of the outcomes.
        weight = point.precision.diagonal(0, -2, -1)[..., None]
        step = (point.precision @ self.slope @ point.precision).square() / (weight * weight.mT)
        size = step.maximum(self.slope.square() / (variance * variance.mT))
        self.error = largest(size, by_row=True).sqrt()

    @property
    def constraint_curvature(self) -> Tensor | float:
        """The ``stiffness`` that the unit variances add to the Lagrangian, where it is positive."""
        if self._constraint is None:
            return 0.0
        multipliers = self._constraint.multipliers(self._excess).clamp(min=0)
        return 2 * self.point.covariance @ (multipliers * self.point.covariance)

    def model(self, spread: Tensor, stiffness: Tensor | None = None) -> Quadratic:
        """The lasso whose Hessian is ``spread x spread + covariance x stiffness``, symmetrised.

        With a stiffness, a problem that is too large for pivoting is posed in float32.
        """
        q, constraint = spread.shape[-1], self._constraint
        dtype = spread.dtype if stiffness is None or q * q <= SMALL else torch.float32
        inverse = linalg.invert(spread if stiffness is None else spread + stiffness).to(dtype)
        spread, covariance = spread.to(dtype), self.point.covariance.to(dtype)
        stiffness = None if stiffness is None else stiffness.to(dtype)
        if constraint is not None:
            constraint = _Constraint(covariance, constraint.response.to(dtype), constraint.free)

        def hessian(move: Tensor) -> Tensor:
            product = None if constraint is None and stiffness is None else covariance @ move
            if constraint is not None and product is not None:
                change = constraint.diagonal(product)
                move, product = (
                    move + change.diag_embed(),
                    product + covariance * change[..., None, :],
                )
            image = spread @ move @ spread
            if stiffness is not None and product is not None:
                added = product @ stiffness
                mirrored = added.mT if q * q > SMALL else stiffness @ move @ covariance
                image = image.add(added + mirrored, alpha=0.5)
            return image if constraint is None else constraint.reduce(image)

        def preconditioner(residual: Tensor) -> Tensor:
            direction = torch.bmm(torch.bmm(inverse, residual), inverse)
            return direction if constraint is None else direction * constraint.free

        diagonal, blocks = _diagonal_of(spread, spread), None
        if stiffness is not None:
            diagonal = diagonal + _diagonal_of(covariance, stiffness)
        if q * q <= SMALL:
            basis = torch.eye(q * q, dtype=dtype, device=spread.device).view(-1, 1, q, q)
            images = hessian(basis)
            if constraint is not None:  # held entries have no gradient, and so stay
                images = images.where(constraint.free, basis)
            blocks = images.flatten(2).transpose(0, 1)[:, None]
        start, slope, penalty = (
            x.to(dtype) for x in (self.point.precision, self._gradient, self._penalty)
        )
        return Quadratic(start, slope, hessian, diagonal, penalty, preconditioner, blocks)

    def completed(self, value: Tensor) -> Tensor:
        """The precision whose free entries are those of ``value``."""
        value = value.to(self.point.precision)
        if self._constraint is None:
            return value
        product = self.point.covariance @ (value - self.point.precision)
        return value + self._constraint.diagonal(product).diag_embed()


def _diagonal_of(left: Tensor, right: Tensor) -> Tensor:
    """About that of ``left x right``, symmetrised, in the shape ``(K, q, q)`` of its argument."""
    product = left.diagonal(0, -2, -1)[..., None] * right.diagonal(0, -2, -1)[:, None]
    return (product + product.mT) / 2
