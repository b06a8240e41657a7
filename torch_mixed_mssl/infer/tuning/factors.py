"""What hidden factors change in tuning: they and the edges are chosen given the means."""

from collections.abc import Callable

from torch import Tensor

from ...ops.factors import edge_threshold
from ..factors import Residuals, select_structure
from ..problem import Problem
from ..solving import Options, solve_grid
from .chosen import Tuning
from .constants import EDGE_MARGIN, LASSO_SLAB
from .request import Pattern, Request


def tune_factors(
    problem: Problem,
    tuning: Tuning,
    precision: Tensor,
    request: Request,
    options: Options,
    on_iteration: Callable[[], object],
) -> Tuning:
    """``tuning``, which is of ``problem.apart()``, with loadings, edges and the edges' rates.

    ``precision`` ``(1, q, q)`` is the program's, which stays unless it is latent.
    """
    is_held = problem.diagonal_rate is None
    prior = problem.precision_prior if request.xi0 is None and not is_held else None
    problem, start = tuning.applied_to(problem), tuning.start
    apart = problem.apart()
    means = solve_grid(
        apart, start, tuning.lambda0, tuning.xi0[-1:], options, on_iteration
    ).last.state
    residuals = Residuals.of(apart, means)
    state = means._replace(precision=precision) if is_held else means
    state, spread = select_structure(
        problem, state, residuals, request.learn_rank, bool(prior), on_iteration
    )
    if len(tuning.lambda0) > 1:  # the final fit follows that path
        state = start._replace(precision=state.precision, loadings=state.loadings)
    tuning = tuning._replace(start=state, joint=False)
    if prior is None:
        return tuning
    spike = (edge_threshold(len(spread)) + EDGE_MARGIN) * spread
    spike, slab = Pattern.of_edges(prior).rates(spike.maximum(tuning.xi1 / LASSO_SLAB), tuning.xi1)
    return tuning._replace(xi0=spike, xi1=slab)
