"""The latent residuals that the covariance is fitted to, and their likelihood's derivatives."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...ops.gaussian.propagation import (
    Gradients,
    Rows,
    Sites,
    Structure,
    propagate,
    working_precision,
)
from ..effects import Cavity
from ..problem import Problem, Shards, State


class Derivatives(NamedTuple):
    """Summed over the rows, for outcomes over their standard deviations given the factors."""

    gradients: Gradients
    information: Tensor  # (q,): the mean curvature in an outcome's mean
    variance_information: Tensor  # (q,): that in its log standard deviation, as the rows show it
    spread: Tensor | None  # (q, q): the standard deviations of ``gradients.pairs``
    products: Tensor | None  # (q, q): of the rows' scores


@dataclass
class Residuals:
    """Intervals ``(n, q)`` about a latent mean that is held. It keeps the last sites as a start."""

    lower: Tensor
    upper: Tensor
    weights: Tensor  # (n,)
    total: float  # of the weights, in all processes
    one_sided: bool
    shards: Shards
    sites: Sites | None = None

    @classmethod
    def of(cls, problem: Problem, state: State) -> "Residuals":
        """For a batch of one, whose outcomes are apart.

        Gaussian effects are predicted from the other rows, and what that leaves unknown of them is
        taken to widen a row's residuals without changing their correlations.
        """
        design, observations = problem.design, problem.observations
        stretch: Tensor | float = 1.0
        noise_precision = state.precision.diagonal(0, 1, 2)[..., None]
        if problem.terms is not None and state.effects is not None:
            cavity, before = Cavity.of(problem, state), state.precision
            state = cavity.leave_out(state, problem.terms.within(design.weights).clamp(max=1))
            widening = (before.diagonal(0, 1, 2) / state.precision.diagonal(0, 1, 2)).sqrt()
            stretch = cavity.stretch * widening[..., None].to(cavity.stretch)
        state, added = state.without_community()
        if added is not None:
            stretch = (stretch**2 + added * noise_precision.to(added)).sqrt()
        mean = state.mean(problem)
        lower, upper = (
            ((x - mean) / stretch)[0].mT.to(mean.dtype).contiguous()
            for x in observations.bounds(state.gaps, torch.float64)
        )
        weights, total = design.weights[0, 0], float(design.total)
        return cls(
            lower, upper, weights, total, observations.all_one_sided, design.covariates.shards
        )

    def rows(
        self, structure: Structure, scale: Tensor, error: float, pairs: bool = False
    ) -> tuple[Rows, Gradients]:
        """At standard deviations ``scale`` ``(q, 1)``, to about ``error`` standard errors."""
        loadings = structure.loadings / scale
        dtype, tolerance = working_precision(error, self.total, loadings, self.lower.dtype)
        bounds = (x.to(dtype) / scale.mT.to(dtype) for x in (self.lower, self.upper))
        (lower, upper), standardized = bounds, structure.over(scale, dtype)
        rows, gradients = propagate(
            lower, upper, standardized, self.sites, tolerance, self.one_sided, self.weights, pairs
        )
        assert gradients is not None
        self.sites = Sites(*(x.nan_to_num() for x in rows.sites))
        return rows, Gradients(*map(self.shards.sum, gradients))

    def derivatives(
        self, structure: Structure, scale: Tensor, error: float, pairs: bool = False
    ) -> Derivatives:
        """Likewise. With ``pairs``, also in the covariance of every two outcomes."""
        (rows, gradients), spread, products = self.rows(structure, scale, error, pairs), None, None
        weights = self.weights.to(rows.score)
        information, of_variance = (
            self.shards.sum(weights @ x).double() / self.total
            for x in (rows.curvature, (rows.score.square() - rows.curvature).square_())
        )
        if pairs:
            # The variance that the model expects would let a few rows with rare values make an
            # edge. So it is averaged with the variance that the rows show.
            expected, shown, products = (
                self.shards.sum((x.mT * weights) @ x)
                for x in (rows.curvature, rows.score.square(), rows.score)
            )
            shown = (shown - gradients.pairs.square() / self.total).relu()
            spread = ((expected + shown) / 2).clamp(min=1e-12 * self.total).sqrt()
        return Derivatives(gradients, information, of_variance, spread, products)
