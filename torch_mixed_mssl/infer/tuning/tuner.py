"""From a request to the penalties of the final fit, and a start for it."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...ops import linalg
from ..problem import Problem, State, first, repeat, require_room_for_batch
from ..reading import Call, Program
from ..solving import Options, learn_kernels
from .chosen import Tuning
from .community import tune_community
from .constants import SEARCH_DRAWS, SEARCH_ITERATIONS, SEARCH_TOLERANCE
from .edges import search_edges
from .effects import enough_rows, most_restoring, score_discount
from .factors import tune_factors
from .folds import Folds, Split, read_splits
from .joint import fit_jointly
from .penalty_path import CoefficientPath, climb, follow, pilot_noise
from .request import Pattern, Request
from .search import PathPoint, Search


def tune(
    problem: Problem,
    start: State,
    request: Request,
    cv: Any,
    options: Options,
    on_iteration: Callable[[], object],
) -> Tuning:
    """Choose what ``request`` leaves open, for a batch of one. ``cv`` is as in ``MCECM.tune``."""
    if problem.factors is not None:
        tuning = tune(problem.apart(), start.apart(problem), request, cv, options, on_iteration)
        return tune_factors(problem, tuning, start.precision, request, options, on_iteration)
    has_edges = problem.precision_prior is not None and start.precision.shape[-1] > 1
    wants_edges = has_edges and request.xi0 is None
    splits = (
        read_splits(cv, problem.design, options.seed, enough_rows(problem))
        if request.needs_folds
        else []
    )
    prepare = partial(_prepare, problem, start, request, options, on_iteration)

    if problem.community is not None:
        tuning, observed = tune_community(problem, start, request, on_iteration)
        if not wants_edges:
            return tuning
        search = prepare(splits if request.predictive else []).narrowed()
        free = tuning.applied_to(problem)._replace(design=search.problem.design)
        share = observed / tuning.start.precision.diagonal(0, 1, 2)[..., None]
        members = repeat(tuning.start, len(search.folds.weights))
        return tuning.with_edges(
            search_edges(search, free, members, share, tuning.xi1, request.predictive)
        )
    if request.lambda0 is None:
        search = prepare(splits)
        path = climb(search, lasso=request.predictive and not request.lambda1)
        point = _adopt(search, path, request)
        tuning = Tuning.requested(request, problem, start, point.noise[0])
    else:
        noise = pilot_noise(prepare([])) if request.unit is None or wants_edges else None
        tuning = Tuning.requested(request, problem, start, noise)
        if noise is None or not wants_edges:
            return tuning
        search = dataclasses.replace(prepare(splits), unit=tuning.unit)
        path = follow(search, request.lambda0, noise)
        point = path.points[-1]

    search = search.narrowed()
    point = first(point, len(search.folds.weights))
    apart, state = (
        search.at_rates(*point.rates),
        search.restore(point.state, point.noise),
    )
    if problem.further is not None:  # those sites are shared, and were last fitted at another point
        state = search.solve(apart, state)
    square, observed = search.second_moments(state)
    diagonal_rate = tuning.diagonal_rate
    if request.lambda0 is None and request.diagonal_penalty is None:
        diagonal_rate = diagonal_rate.maximum(_restoring_rate(search, path, request, point, square))
    tuning = tuning._replace(
        start=first(state), diagonal_rate=diagonal_rate[:1], coefficient_path=path
    )

    if wants_edges:
        free = apart._replace(
            precision_prior=problem.precision_prior,
            diagonal_rate=diagonal_rate,
            independent=False,
            terms=problem.terms,
        )
        edges = search_edges(
            search, free, state, observed * point.noise.square(), tuning.xi1, request.predictive
        )
        tuning = tuning.with_edges(edges)
    elif problem.diagonal_rate is None:
        tuning = tuning._replace(start=tuning.start._replace(precision=start.precision))
    if request.lambda0 is not None:
        return tuning._replace(lambda0=tuning.lambda0[-1:])

    if (has_edges or problem.terms is not None) and not wants_edges:
        given = tuning.applied_to(problem)._replace(hold_mean=True)
        tuning = tuning._replace(start=search.solve(given, tuning.start))
    # Correlated effects widen the scores of group-level covariates, as edges widen all.
    discount = point.discount[:1] if request.predictive else score_discount(tuning.start)
    if tuning.start.precision.tril(-1).any():
        joint = fit_jointly(search, point, state, observed, tuning.start, request)
        if joint is None:
            tuning = tuning._replace(joint=False)
        else:
            point, tuning = joint, tuning._replace(start=first(joint.state))
    lambda0, lambda1 = search.pattern.rates(*first(point)._replace(discount=discount).rates)
    return tuning._replace(lambda0=lambda0, lambda1=lambda1)


def tune_kernels(program: Program, start: State, options: Options) -> tuple[Program, State]:
    """As ``learn_kernels``, for a program whose rates are placeholders.

    A spike at the universal threshold keeps most noise out, and lets in the effects that could
    pass for Gaussian ones.
    """
    if program.kernel_position is None:
        return program, start
    problem, unit = program.problem, linalg.invert(start.precision).diagonal(0, 1, 2).sqrt()
    level = (2 * math.log(1 + start.coefficients.shape[-1]) * problem.design.total).sqrt()
    rates = Pattern.of_coefficients(problem).rates(
        (2 + level) / unit[..., None], 1 / unit[..., None]
    )
    problem = problem._replace(
        coefficient_prior=problem.coefficient_prior.with_rates(*rates),
        diagonal_rate=None if problem.diagonal_rate is None else unit.square(),
    )
    return learn_kernels(program, start, options, problem)


def kernel_values(
    model: Callable[..., Any], arguments: Mapping[str, Any], init: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """The values that ``MCECM.tune`` gives to the sites of ``init``, which bases depend on."""
    program = Program(Call(model, (), arguments), init=init)
    program, start = tune_kernels(program, program.initial_state(), Options(0))
    return {name: value[0] for name, value in program.values(start).items() if name in init}


def _prepare(
    problem: Problem,
    start: State,
    request: Request,
    options: Options,
    on_iteration: Callable[[], object],
    splits: list[Split],
) -> Search:
    require_room_for_batch(problem, 1 + len(splits))
    folds = Folds.of(splits, problem.design)
    scale = linalg.invert_sparse(start.precision[0]).diagonal().sqrt()[:, None]
    has_free_scale = torch.full_like(scale, problem.diagonal_rate is not None, dtype=torch.bool)
    if (unit_variance := problem.observations.unit_variance) is not None:
        has_free_scale = has_free_scale & ~unit_variance[:, None]
    design = problem.design.reweighted(folds.weights) if splits else problem.design
    terms = problem.terms and problem.terms.holding(variances=False, independent=True)
    return Search(
        problem._replace(
            design=design, precision_prior=None, diagonal_rate=None, terms=terms, independent=True
        ),
        repeat(start, len(folds.weights)),
        folds,
        Options(
            options.seed, "gibbs", SEARCH_DRAWS, SEARCH_TOLERANCE, SEARCH_ITERATIONS, searching=True
        ),
        on_iteration,
        Pattern.of_coefficients(problem),
        request.lambda1 or 1.0,
        None if request.unit is None else scale.new_tensor(request.unit)[:, None],
        scale,
        has_free_scale,
        request.predictive,
    )


def _adopt(search: Search, path: CoefficientPath, request: Request) -> PathPoint:
    """Each outcome's selected penalty, with the rates that keep its fit under its own noise."""
    point = search.combine(path.points, path.selected)
    factor = (point.scale / point.noise).square()  # a fit depends on the rate times the variance
    slab_rate = (
        factor * point.slab_rate if request.lambda1 is None else search.slab_rate(point.noise)
    )
    return point._replace(spike_rate=factor * point.spike_rate, slab_rate=slab_rate)


def _restoring_rate(
    search: Search, path: CoefficientPath, request: Request, point: PathPoint, square: Tensor
) -> Tensor:
    """The diagonal's rate ``(K, q)`` that makes up for the training residuals' ``square``.

    They are too small, and would let the precision run away.
    """
    variance = point.noise.square()
    if not request.predictive:
        # On the right support, training rows fall as far short of the true variance as new rows
        # exceed it. Aiming above it would weaken the partial correlations.
        is_sparse = (path.selected == len(path.points) - 1)[:, None]
        variance = (variance * square).sqrt().where(is_sparse, variance)
    rate = (variance - square) * search.problem.design.total / 2
    if search.problem.terms is not None:
        rate = rate.minimum(most_restoring(search.problem, point.state) * variance)
    return (rate * search.has_free_scale)[..., 0]
