"""Choose the number of factors and the edges, by stepwise selection on score statistics."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from ...ops import linalg
from ...ops.factors import edge_threshold
from ...ops.graphs import spanning_forest
from ..problem import Problem, State
from .ascent import climb, scores_at, suggested, with_factors
from .coordinates import Coordinates
from .residuals import Residuals

# An error of t standard errors costs t^2 / 2 of log likelihood, which is far below any threshold.
_TOLERANCE, _ITERATIONS = 0.3, 40
# The factors that are weighed at once. Those within this ratio of the first's variance are added.
_LOOKAHEAD, _RIVAL = 6, 0.4


def select_structure(
    problem: Problem,
    state: State,
    residuals: Residuals,
    learn_rank: bool,
    learn_edges: bool,
    on_iteration: Callable[[], object],
) -> tuple[State, Tensor]:
    """A rough fit of a batch of one, and the spread ``(q, q)`` of the score of an absent edge.

    Factors come first, as long as edges would not explain the same correlations. Unless
    ``learn_rank``, those that are left unused are filled in last, so that they cannot take an edge.
    """
    assert problem.factors is not None
    most = problem.factors.loc.shape[1]
    with torch.inference_mode(False), torch.no_grad():
        state = state._replace(loadings=problem.factors.loc[None, :, :0])
        search = _Search(problem, state, residuals, learn_edges, on_iteration)
        while search.add_factors(most - search.rank) or search.change_edges():
            pass
        # A factor that came before the edges may only stand in for one of them.
        while learn_edges and search.rank:
            smaller = search.with_an_edge_for_a_factor()
            if smaller.suggested(1)[1]:
                break
            search = smaller
            while search.change_edges():
                pass
        if search.rank < most and not learn_rank:
            search.add(suggested(search.scores, residuals, most - search.rank)[0])
        loadings = torch.nn.functional.pad(search.loadings, (0, most - search.rank))
        return search.state._replace(loadings=loadings), search.spread


class _Search:
    """A fit with some factors and edges, which is brought up to date after each change."""

    def __init__(
        self,
        problem: Problem,
        state: State,
        residuals: Residuals,
        learn_edges: bool,
        on_iteration: Callable[[], object],
    ) -> None:
        self._problem, self._residuals, self._on_iteration = problem, residuals, on_iteration
        self.linked, self.spread = state.precision[0] != 0, torch.zeros_like(state.precision[0])
        self._untried = ~self.linked & learn_edges  # an edge is added once, so that the search ends
        self._given, self._threshold = self.linked, edge_threshold(len(self.linked))
        self._fit(state)

    @property
    def loadings(self) -> Tensor:
        assert self.state.loadings is not None
        return self.state.loadings

    @property
    def rank(self) -> int:
        return self.loadings.shape[2]

    def suggested(self, room: int) -> tuple[Tensor, int]:
        edges = self._problem.precision_prior is not None
        return suggested(self.scores, self._residuals, min(room, _LOOKAHEAD), edges)

    def add_factors(self, room: int) -> bool:
        """Those that the scores support, if any."""
        new, count = self.suggested(room)
        if count:
            variances = new[:, :count].square().sum(0)
            self.add(new[:, : int((variances >= _RIVAL * variances[0]).sum())])
        return bool(count)

    def add(self, suggestion: Tensor) -> None:
        self._fit(with_factors(self._problem, self.state, self.scores, suggestion))

    def with_an_edge_for_a_factor(self) -> "_Search":
        """A copy without its weakest factor, and with the edge that is then most wanted, if any."""
        variance = self.loadings[0].square().sum(1) + 1 / self.state.precision[0].diagonal()
        axes = linalg.eigh((self.loadings[0].mT / variance) @ self.loadings[0])[1]
        smaller = copy.copy(self)
        smaller._fit(self.state._replace(loadings=self.loadings @ axes[:, 1:]))
        excess = smaller._excess()
        if excess.any():
            smaller._add_edges(spanning_forest(excess * (excess == excess.max())))
        return smaller

    def change_edges(self) -> bool:
        """Add those whose score is large. If there are none, drop those whose estimate is small."""
        self.spread = self.spread.maximum(self.scores.spread)
        # Of the edges in a cycle, the weakest may only echo the others.
        if (wanted := spanning_forest(self._excess())).any():
            self._add_edges(wanted)
            return True
        is_small = self.state.precision[0].abs() * self.scores.spread < self._threshold
        if (weak := (is_small | is_small.mT) & self.linked & ~self._given).any():
            self.linked = self.linked & ~weak
            self._fit(Coordinates(self._problem, self.state).without_edges(weak, self.state))
        return bool(weak.any())

    def _excess(self) -> Tensor:
        """``(q, q)``: by how much the z score of an edge that may be added passes the threshold."""
        z = self.scores.edges.abs() / self.scores.spread
        return (z - self._threshold).relu() * self._untried

    def _add_edges(self, edges: Tensor) -> None:
        self.linked, self._untried = self.linked | edges, self._untried & ~edges
        self._fit(self.state)

    def _fit(self, state: State) -> None:
        """With the edges so far in the slab, and no others."""
        problem, prior, residuals = self._problem, self._problem.precision_prior, self._residuals
        if prior is not None:
            rate = prior.slab_rate.where(self.linked, 1e12)
            problem = problem._replace(precision_prior=prior.with_rates(rate, rate))
        coordinates = Coordinates(problem, state, self.linked)
        self.state = climb(
            coordinates, state, residuals, _TOLERANCE, _ITERATIONS, self._on_iteration
        )[0]
        self.scores = scores_at(problem, self.state, residuals, _TOLERANCE)
