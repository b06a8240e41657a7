"""Unconstrained coordinates for the loadings and a precision that is diagonal but for blocks.

The precision is a matrix with 1 on its diagonal, scaled to the variances that the outcomes have
given the factors. So the coordinates are the loadings, the logs of those standard deviations, and
the entries of that matrix within the blocks. A unit variance is a coordinate that stays at 0.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...ops import factors, graphs, linalg
from ...ops.gaussian.propagation import Structure
from ...ops.penalized.mixture import Mixture
from ..problem import FactorCovariance, Problem, State
from .residuals import Derivatives, Residuals

# Of an outcome's variance, over what the factors give it. Under a flat prior the likelihood can
# rise all the way to 0 (a Heywood case), and rounding would take over on the way.
_LEAST_UNIQUE = 1e-4


class Covariance(NamedTuple):
    """Of q outcomes, m of which are in a block."""

    loadings: Tensor  # (q, r), the site's value
    deviation: Tensor  # (q,): the root of the diagonal of the precision's inverse
    correlation: Tensor  # (m, m), of that inverse
    diagonal: Tensor  # (q,), of the precision
    entries: Tensor  # (E,), its others
    unit: Tensor  # (E,): those over their coordinates
    structure: Structure  # with its loadings in the outcomes' units
    scale: Tensor  # (q, 1): the standard deviations given the factors


class Slope(NamedTuple):
    """Of the log posterior, at one position; each ``(d,)``."""

    gradient: Tensor  # where an entry is 0, without its prior
    kink: Tensor  # there, the slope of that prior on either side; elsewhere 0
    variance: Tensor  # about the inverse of the curvature, and 0 for what is held

    @property
    def steepest(self) -> Tensor:
        """The least subgradient."""
        return self.gradient - self.gradient.clamp(-self.kink, self.kink)


class Coordinates:
    """For a batch of one. ``linked`` ``(q, q)`` marks pairs that must share a block.

    Attributes:
        start: ``(d,)``, the position of ``state``.
        pairs: ``(2, E)``, the two outcomes of each entry.
    """

    def __init__(self, problem: Problem, state: State, linked: Tensor | None = None) -> None:
        assert problem.factors is not None
        assert state.loadings is not None
        self._problem, self._prior, precision = problem, problem.factors, state.precision[0]
        self._blocks = graphs.components(precision != 0 if linked is None else linked)
        none = torch.zeros(0, dtype=torch.long, device=precision.device)
        self._linked = torch.cat([none, *(index.flatten() for index in self._blocks)])
        place = none.new_zeros(len(precision))
        place[self._linked] = torch.arange(len(self._linked), device=none.device)
        self._local = [place[index] for index in self._blocks]
        cells = [
            torch.stack(torch.broadcast_tensors(x[..., None], x[:, None])) for x in self._local
        ]
        self._cells = torch.cat([none.view(2, 0), *(x.flatten(1) for x in cells)], 1)
        self._above = self._cells[0] < self._cells[1]
        self.pairs = self._linked[self._cells[:, self._above]]

        self._mixture = None
        if problem.precision_prior is not None and state.eta is not None:
            every = problem.precision_prior.mixture(state.eta)
            self._mixture = Mixture(*(x[0].expand_as(precision)[*self.pairs] for x in every))
        root = precision.diagonal().rsqrt()
        entries = precision[*self.pairs] * root[self.pairs].prod(0)
        logs = linalg.invert_sparse(precision).diagonal().log() / 2
        parts = state.loadings[0].flatten(), logs, entries
        self.start, self._sizes = torch.cat(parts), [len(part) for part in parts]

    def split(self, position: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Loadings ``(q, r)``, log standard deviations ``(q,)`` and entries ``(E,)``."""
        loadings, logs, entries = position.split(self._sizes)
        return loadings.view(len(logs), len(loadings) // len(logs)), logs, entries

    def covariance(self, position: Tensor) -> Covariance:
        """Differentiable, and NaN unless the precision is positive definite."""
        (loadings, logs, entries), size = self.split(position), len(self._linked)
        upper = logs.new_zeros(size, size).index_put(tuple(self._cells[:, self._above]), entries)
        identity = logs.new_ones(size).diag()
        inverse, deviation = linalg.invert(upper + upper.mT + identity), logs.exp()
        root = torch.ones_like(logs).index_copy(0, self._linked, inverse.diagonal().sqrt())
        root, correlation = root / deviation, linalg.correlation(inverse) - identity
        every, unit = self._prior.with_known(loadings), root[self.pairs].prod(0)
        shrinkage = factors.shrinkage(every, self._prior.shrunk)
        blocks = [correlation[x[..., None], x[:, None]] for x in self._local]
        return Covariance(
            *(loadings, deviation, correlation, root.square(), entries * unit, unit),
            *(Structure(shrinkage * every, self._blocks, blocks), shrinkage * deviation[:, None]),
        )

    def state(self, position: Tensor, state: State) -> State:
        """``state`` with the loadings and the precision of ``position``."""
        found = self.covariance(position)
        if self._problem.diagonal_rate is None:
            return state._replace(loadings=found.loadings[None])
        precision = found.diagonal.diag()
        precision[*self.pairs] = precision[*self.pairs.flip(0)] = found.entries
        return state._replace(loadings=found.loadings[None], precision=precision[None])

    def without_edges(self, edges: Tensor, state: State) -> State:
        """The start less ``edges`` ``(q, q)``, or less all if it is then not positive definite."""
        entries = self.split(position := self.start.clone())[2]
        entries[edges[*self.pairs]] = 0
        entries *= self.covariance(position).diagonal.isfinite().all()
        return self.state(position, state)

    def slope(self, position: Tensor, residuals: Residuals, error: float) -> Slope:
        """To about ``error`` standard errors. Autograd carries the likelihood's gradients back."""
        with torch.enable_grad():
            position = position.detach().requires_grad_()
            found = self.covariance(position)
            with torch.no_grad():
                derivatives = residuals.derivatives(found.structure, found.scale, error)
            gradients, ratio = derivatives.gradients, found.scale / found.scale.detach()
            cells = found.correlation[*self._cells] * ratio[self._linked[self._cells], 0].prod(0)
            total = (gradients.loadings * found.structure.loadings / found.scale.detach()).sum()
            total += (gradients.variances @ ratio[:, 0].square() + gradients.blocks @ cells) / 2
            total += self._prior.log_prior(found.loadings).sum()
            penalty = torch.zeros_like(found.entries)
            if self._mixture is not None:
                penalty = self._mixture.penalty(found.entries.detach())
            total -= (self._diagonal_rate * found.diagonal).sum() + penalty @ found.entries.abs()
            (gradient,) = torch.autograd.grad(total, position)
        kink = (penalty * found.unit * (found.entries == 0)).detach()
        kink = torch.nn.functional.pad(kink, (len(position) - len(kink), 0))
        variance = self._variance(found, derivatives, residuals.total).detach()
        shared = (found.structure.loadings / found.scale).detach().square().sum(1)
        self.split(variance)[1][(shared * _LEAST_UNIQUE > 1) & (self.split(gradient)[1] < 0)] = 0
        return Slope(gradient * (variance > 0), kink, variance)

    def by_outcome(self, values: Tensor) -> Tensor:
        """``(d,) -> (q,)``: the largest of each outcome's, none of which are negative."""
        loadings, logs, entries = self.split(values)
        own = torch.cat([loadings, logs[:, None]], 1).amax(1)
        return own.scatter_reduce(0, self.pairs.flatten(), entries.repeat(2), "amax")

    def scores(self, position: Tensor, residuals: Residuals, error: float) -> "Scores":
        """For every pair of outcomes."""
        found = self.covariance(position)
        gradients, information, _, spread, products = residuals.derivatives(
            found.structure, found.scale, error, pairs=True
        )
        assert spread is not None
        assert products is not None
        excess = gradients.pairs
        excess[*self._linked[self._cells]] = gradients.blocks
        excess.diagonal().copy_(gradients.variances)
        edges, among = excess.clone(), found.correlation + torch.ones_like(self._linked).diag()
        edges[self._linked] = among @ edges[self._linked]
        edges[:, self._linked] = edges[:, self._linked] @ among
        unit = found.deviation.outer(found.deviation)
        # An outcome that is hardly ever seen would otherwise get its edges for next to nothing.
        least = information.clamp(min=math.sqrt(2 * math.log(len(unit)) / residuals.total)).sqrt()
        floored = spread.maximum(least.outer(least).clamp(max=1) * residuals.total**0.5)
        return Scores(
            _efficient(excess, products - excess.to(products)) / spread,
            edges.fill_diagonal_(0) * unit,
            floored * unit,
            information,
        )

    @property
    def _diagonal_rate(self) -> Tensor | float:
        rate = self._problem.diagonal_rate
        return 0.0 if rate is None else rate[0]

    def _variance(self, found: Covariance, derivatives: Derivatives, n: float) -> Tensor:
        information, held = derivatives.information, self._problem.observations.unit_variance
        scale = self._prior.scale[:, : found.loadings.shape[1]]
        loadings = (n * information / found.deviation.square())[:, None] + scale.pow(-2)
        bend = derivatives.variance_information.maximum(2 * information.square())
        logs = (n * bend + 4 * self._diagonal_rate * found.diagonal + 1) ** -1
        logs = logs if held is None else logs * ~held
        entries = (n * information[self.pairs].prod(0) + 1) ** -1 * (self._mixture is not None)
        is_free = self._problem.diagonal_rate is not None
        return torch.cat([loadings.reciprocal().flatten(), logs * is_free, entries * is_free])


class Scores(NamedTuple):
    """How far the covariance of each two outcomes is from the fitted one; mostly ``(q, q)``."""

    z: Tensor  # in standard errors
    edges: Tensor  # minus the gradient in an entry of the precision
    spread: Tensor  # about the standard deviation of that
    information: Tensor  # (q,), as in Derivatives


def _efficient(score: Tensor, curvature: Tensor) -> Tensor:
    """The ``score`` ``(q, q)`` of the covariances, less what it owes to that of the variances.

    A prior keeps outcomes that nearly repeat each other apart. No further factor would mend that.
    """
    noise = score.diagonal().to(curvature) / curvature.square().sum(1).clamp(min=1e-12)
    return (score - (curvature * noise) @ curvature).fill_diagonal_(0)


def holding_covariance(problem: Problem, state: State) -> tuple[Problem, State]:
    """The problem of the means, whose steps take a diagonal bound on the curvature for it."""
    coordinates = Coordinates(problem, state)
    found = coordinates.covariance(coordinates.start)
    standardized = state.precision[0] * found.deviation.outer(found.deviation)
    ratio = standardized.abs().sum(1, keepdim=True)
    problem = problem.apart()._replace(
        covariance=FactorCovariance(found.structure, ratio), diagonal_rate=None
    )
    precision = (ratio / found.scale.square())[:, 0].diag()[None]
    return problem, state._replace(precision=precision, chains=None)
