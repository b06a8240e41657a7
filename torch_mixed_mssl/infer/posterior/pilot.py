"""A sparse mode with independent outcomes: a start for chains, and rough units for a prior."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.contrib.autoname import scope
from torch import Tensor

from ...distributions import DiagonalPrecision, LatentRegression, SpikeSlabLaplace
from ...hierarchical import coefficient_prior, covariate_moments, precision_prior
from ...model import copy_to
from ...ops.gaussian.normal import StandardInterval
from ...ops.shapes import CACHE_ELEMENTS
from ..reading import Call, Hierarchy, Program
from ..solving import Options
from ..tuning import Request, tune

# Starts the names of the sites that a learned prior adds. They are not the program's own.
LEARNED_PRIOR = "learned prior"


class Pilot(NamedTuple):
    """The last two fields are as ``HierarchicalOutcomeModel`` takes them."""

    values: dict[str, Tensor]  # of the program's coefficients, intercept and gaps
    outcome_scale: Tensor  # (q,)
    information: Tensor  # (q,)


def fit_pilot(hierarchy: Hierarchy) -> Pilot:
    """It leaves out terms and edges, and does not depend on the run's seed."""
    priors, X, roles = hierarchy.priors(), hierarchy.X, hierarchy.roles
    penalized, one = priors.coefficients.penalized, hierarchy.row_weights.new_ones(())
    unit_variance = [not link.identifies_scale for link in hierarchy.links]
    B, intercept = roles["coefficients"], roles.get("intercept")
    taken = {B, intercept, *hierarchy.gap_sites}

    def program(X: Tensor) -> None:
        share = pyro.sample("pilot share", dist.Beta(one, one * max(penalized.numel(), 1)))
        entries: Any = SpikeSlabLaplace(2 * one, one, share).expand(penalized.shape)
        coefficients = pyro.sample(
            B, (entries if penalized.all() else entries.mask(penalized)).to_event(2)
        )
        flat = dist.Normal(one.new_zeros(len(unit_variance)), 1).mask(False).to_event(1)
        level = None if intercept is None else pyro.sample(intercept, flat)
        precision = pyro.sample("pilot precision", DiagonalPrecision(one, unit_variance))
        links: list[Any] = list(hierarchy.links)
        knotted = [] if hierarchy.knots is None else hierarchy.knots.outcomes.tolist()
        for k, name in zip(knotted, hierarchy.gap_sites, strict=True):
            links[k] = links[k].with_gaps(pyro.sample(name, hierarchy.site_prior(name)))
        offset, weights = priors.offset.mT.to(one), hierarchy.row_weights
        outcomes = LatentRegression(
            X, coefficients, precision, links, intercept=level, offset=offset, df=hierarchy.df
        )
        with poutine.scale(scale=weights.where(weights > 0, 1)):
            pyro.sample("pilot outcomes", outcomes.mask(weights > 0), obs=hierarchy.outcomes)

    mode = Program(Call(program, (X.to_dense() if X.numel() <= CACHE_ELEMENTS else X,), {}))
    problem, state = mode.problem, mode.initial_state()
    with torch.no_grad(), contextlib.suppress(ValueError):  # there may be too few rows for folds
        state = tune(problem, state, Request(), None, Options(0), lambda: None).start
    scale, mean = state.precision[0].diagonal().rsqrt(), state.mean(problem)[0].double()
    lower, upper = (
        (x[0] - mean) / scale[:, None] for x in problem.observations.bounds(state.gaps, scale.dtype)
    )
    kept = (1 - StandardInterval(lower, upper).moments()[1]) * hierarchy.row_weights
    information = (kept.sum(1) + 1) / (hierarchy.row_weights.sum() + 1)
    values = {name: x[0] for name, x in mode.values(state).items() if name in taken}
    return Pilot(values, scale, information)


@torch.inference_mode(False)  # autograd saves what the program closes over
def with_learned_prior(hierarchy: Hierarchy, pilot: Pilot) -> Callable[..., Any]:
    """The program, with the hierarchical priors on its coefficients and its precision.

    All else stays the program's, including the priors of the two slab weights.
    """
    roles, priors, like = hierarchy.roles, hierarchy.priors(), hierarchy.row_weights
    if not priors.coefficients.entries.is_laplace:
        raise ValueError("learn_prior replaces a SpikeSlabLaplace prior, and this program has none")
    n, unit, model = like.sum(), copy_to(pilot.outcome_scale, like), hierarchy.call.model
    spread, penalized = covariate_moments(hierarchy.X, like)[1], priors.coefficients.penalized

    def program(*args: Any, **kwargs: Any) -> Any:
        values = {}

        def sample(name: str, prior: Any) -> Tensor:
            values[name] = pyro.sample(name, prior)
            return values[name]

        def share(weight: Any) -> Tensor:
            if weight.site is None:
                return weight.fixed.to(like)
            return (
                sample(weight.site, hierarchy.site_prior(weight.site))
                .to(like)
                .flatten()[weight.index]
            )

        Omega = priors.traced_precision.to(like)
        if (old := priors.precision) is not None and "precision" in roles:
            eta = None if old.edges is None else share(old.edges.weight)
            held = old.unit_variance.tolist()
            prior = precision_prior(n, unit, copy_to(pilot.information, like), eta, held)
            Omega = sample(roles["precision"], prior)
        theta, mask = (
            share(priors.coefficients.entries.weight),
            None if penalized.all() else penalized,
        )
        with scope(prefix=LEARNED_PRIOR):
            coefficients = coefficient_prior(n, unit, spread, theta, Omega, mask)
        sample(roles["coefficients"], coefficients)
        with poutine.block(hide=list(values)), poutine.condition(data=values):
            return model(*args, **kwargs)

    return program
