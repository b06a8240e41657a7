"""Two questions about a program's Gaussian effects that a mode leaves open."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..reading import Call, Program
from ..solving import Options, log_spike_and_slab, log_unpenalized, solve
from ..steps import integrate

# An error of t standard errors costs t^2 / 2 of log likelihood, and variances less still.
_TOLERANCE, _ITERATIONS = 0.1, 30


class EffectPosterior(NamedTuple):
    """The posterior covariance of one term, in r components that are taken as independent.

    Attributes:
        rotation: ``(r, r)``. The site's value is this times the components; None is the identity.
        covariance: ``(r, q, q)``.
        exposed: ``(r, q)``, the share of a variance that other terms' errors do not offset.
    """

    rotation: Tensor | None
    covariance: Tensor
    exposed: Tensor


@torch.no_grad()
def effect_posteriors(
    program: Program, values: Mapping[str, Tensor], seed: int
) -> dict[str, EffectPosterior]:
    """By site, the spread of the effects when every other site is held at ``values``."""
    options = _options(seed)
    terms, sites = program.problem.terms, program.effect_sites
    if terms is None or sites is None:
        return {}
    problem = program.problem._replace(
        terms=terms.holding(), hold_mean=True, precision_prior=None, diagonal_rate=None
    )
    state = solve(problem, program.initial_state(values), options, rough=True).state
    sampling = options.settings(problem).sampling
    integral = integrate(problem, state, sampling, torch.ones_like(problem.design.total))[2]
    assert integral is not None
    system, posteriors = integral.system, {}
    parts = zip(sites.names, terms.parts, system.components, terms.split(system.scale), strict=True)
    for names, term, component, scale in parts:
        white = component.covariance
        white = component.variance.mT.diag_embed() if white is None else white
        covariance = white[0] * scale[0, :, :1] * scale[0, :, :1].mT
        posteriors[names.effects] = EffectPosterior(
            term.rotation, covariance, component.exposed[0].mT
        )
    return posteriors


@torch.no_grad()
def log_evidence(
    model: Callable[..., Any], arguments: Mapping[str, Any], start: Mapping[str, Tensor]
) -> tuple[float, dict[str, Tensor]]:
    """The log posterior at a rough mode, with the effects integrated out, and that mode.

    It serves to compare bases under a diagonal precision, and takes the outcomes as independent.
    """
    program = Program(Call(model, (), arguments))
    terms = program.problem.terms
    terms = terms and terms.holding(variances=False, independent=True)
    problem = program.problem._replace(terms=terms)
    state = solve(problem, program.initial_state(start), _options(0), rough=True).state
    evidence = log_unpenalized(problem, state) + log_spike_and_slab(problem, state)
    return float(evidence), {name: value[0] for name, value in program.values(state).items()}


def _options(seed: int) -> Options:
    return Options(seed, tolerance=_TOLERANCE, max_iterations=_ITERATIONS)
