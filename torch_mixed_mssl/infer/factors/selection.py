"""Choose the number of factors and the edges, by forward selection on score statistics."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...ops.factors import edge_threshold
from ...ops.graphs import spanning_forest
from ..problem import Problem, State
from .ascent import climb, scores_at, suggested, with_factors
from .coordinates import Coordinates, Scores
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
        search = _Search(problem, state, residuals, on_iteration, state.precision[0] != 0)
        spread = torch.zeros_like(state.precision[0])
        while True:
            scores, room = search.fit(), most - search.rank
            edges = problem.precision_prior is not None
            new, count = suggested(scores, residuals, min(room, _LOOKAHEAD), edges)
            if count:
                variances = new[:, :count].square().sum(0)
                search.add(scores, new[:, : int((variances >= _RIVAL * variances[0]).sum())])
                continue
            spread = spread.maximum(scores.spread)
            excess = (scores.edges.abs() / scores.spread - edge_threshold(len(spread))).relu()
            # Of the edges in a cycle, the weakest may only echo the others.
            wanted = spanning_forest(excess * ~search.linked * learn_edges)
            if wanted.any():
                search.linked = search.linked | wanted
            elif room and not learn_rank:
                search.add(scores, suggested(scores, residuals, room)[0])
            else:
                assert search.state.loadings is not None
                loadings = torch.nn.functional.pad(search.state.loadings, (0, room))
                return search.state._replace(loadings=loadings), spread


@dataclass
class _Search:
    problem: Problem
    state: State
    residuals: Residuals
    on_iteration: Callable[[], object]
    linked: Tensor  # (q, q): the edges so far

    @property
    def rank(self) -> int:
        assert self.state.loadings is not None
        return self.state.loadings.shape[2]

    def fit(self) -> Scores:
        """With those edges in the slab, and no others."""
        problem, prior = self.problem, self.problem.precision_prior
        if prior is not None:
            rate = prior.slab_rate.where(self.linked, 1e12)
            problem = problem._replace(precision_prior=prior.with_rates(rate, rate))
        coordinates = Coordinates(problem, self.state, self.linked)
        self.state = climb(
            coordinates, self.state, self.residuals, _TOLERANCE, _ITERATIONS, self.on_iteration
        )[0]
        return scores_at(problem, self.state, self.residuals, _TOLERANCE)

    def add(self, scores: Scores, suggestion: Tensor) -> None:
        self.state = with_factors(self.problem, self.state, scores, suggestion)
