"""What tuning returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ...ops.numerics import median
from ..problem import Problem, State
from .edges import Edges
from .penalty_path import CoefficientPath
from .request import Pattern, Request


@dataclass(frozen=True)
class TuningPath:
    """The fits along the two paths, of R and S penalties, from the densest to the sparsest.

    Attributes:
        lambda0: ``(R, q)``, each outcome's spike rate for a covariate of standard deviation 1.
        coefficients: ``(R, p, q)``.
        criterion: ``(R, q)``, each outcome's held-out log likelihood a row, above that of a model
            without covariates.
        selected: ``(q,)``, the penalty that each outcome took.
        xi0, precision: ``(S, q, q)``.
        precision_criterion: ``(S,)``, the joint held-out log likelihood a row, above that of the
            last penalty. None unless the edges were chosen for prediction.
        precision_selected: The penalty that was taken.
        outcome_scale: ``(q,)``, the residual standard deviations to which the rates were set.
    """

    lambda0: Tensor = field(repr=False)
    coefficients: Tensor = field(repr=False)
    criterion: Tensor | None = field(repr=False)
    selected: Tensor
    xi0: Tensor = field(repr=False)
    precision: Tensor = field(repr=False)
    precision_criterion: Tensor | None = field(repr=False)
    precision_selected: int
    outcome_scale: Tensor


class Tuning(NamedTuple):
    """Rates are in float64. The last penalties of the two paths are the final fit's."""

    start: State
    lambda0: Tensor  # (I, q, p or 1)
    lambda1: Tensor  # (1, q, p or 1)
    xi0: Tensor  # (J, q, q)
    xi1: Tensor  # (1, q, q)
    diagonal_rate: Tensor  # (1, q)
    unit: Tensor  # (q, 1)
    joint: bool = True  # whether the means are to be fitted together with the edges
    coefficient_path: CoefficientPath | None = None
    edges: Edges | None = None

    @classmethod
    def requested(
        cls, request: Request, problem: Problem, start: State, noise: Tensor | None
    ) -> "Tuning":
        """The request in the program's units. A spike that is to be chosen gets a placeholder."""
        like = start.precision
        unit = noise if request.unit is None else like.new_tensor(request.unit)[:, None]
        assert unit is not None

        def coefficient_path(spikes: Sequence[float] | None, slab: float) -> tuple[Tensor, Tensor]:
            rates = like.new_tensor([slab, *(spikes or [2 * slab])])[:, None, None]
            return rates[1:], rates[:1]

        lambda0, lambda1 = (
            rate / unit for rate in coefficient_path(request.lambda0, request.lambda1 or 1)
        )
        xi0, xi1 = (
            rate * unit * unit.mT for rate in coefficient_path(request.xi0, request.xi1 or 1)
        )
        diagonal_rate = xi1.diagonal(0, 1, 2)
        if request.diagonal_penalty is not None:
            diagonal_rate = request.diagonal_penalty * unit.square().mT
        lambda0, lambda1 = Pattern.of_coefficients(problem).rates(lambda0, lambda1)
        return cls(start, lambda0, lambda1, xi0, xi1, diagonal_rate, unit)

    def with_edges(self, edges: Edges) -> "Tuning":
        """At the penalty that a search of the edges selected."""
        xi0 = edges.spike_rates[edges.selected][None]
        return self._replace(start=edges.state, xi0=xi0, xi1=edges.slab_rate, edges=edges)

    def applied_to(self, problem: Problem) -> Problem:
        """The program's problem under the chosen rates."""
        edges = problem.precision_prior
        return problem._replace(
            coefficient_prior=problem.coefficient_prior.with_rates(self.lambda0[-1:], self.lambda1),
            precision_prior=edges and edges.with_rates(self.xi0[-1:], self.xi1),
            diagonal_rate=None if problem.diagonal_rate is None else self.diagonal_rate,
        )

    def penalties(self) -> dict[str, Tensor]:
        """The final rates, named and shaped as ``MixedOutcomeModel`` takes them."""
        shape = self.start.coefficients.shape[1:]
        return {
            "lambda0": self.lambda0[-1].expand(shape).mT.contiguous(),
            "lambda1": self.lambda1[0].expand(shape).mT.contiguous(),
            "xi0": self.xi0[-1],
            "xi1": self.xi1[0],
            "diagonal_penalty": self.diagonal_rate[0],
        }

    def path(self, coefficients: Tensor, precision: Tensor) -> TuningPath:
        """The searches' fits, or where a path was given, its ``(I, p, q)`` and ``(J, q, q)``."""
        lambda0, criterion = median(self.lambda0, -1), None
        selected = torch.full_like(lambda0[0], len(lambda0) - 1, dtype=torch.long)
        if self.coefficient_path is not None:
            points, selected, criterion = self.coefficient_path
            lambda0 = torch.stack([point.spike_rate[0, :, 0] for point in points])
            coefficients = torch.stack([point.state.coefficients[0].mT for point in points])
        edges = (self.xi0[-len(precision) :], precision, None, len(precision) - 1)
        return TuningPath(
            lambda0, coefficients, criterion, selected, *(self.edges or edges)[:4], self.unit[:, 0]
        )
