"""The spread of a program's Gaussian effects, which a mode leaves open."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import State
from ..reading import Program
from ..solving import Options
from ..steps import integrate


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
def effect_posteriors(program: Program, state: State, seed: int) -> dict[str, EffectPosterior]:
    """By site, the spread of the effects when every other site is held at a batch of one."""
    problem, sites = program.problem, program.effect_sites
    if problem.terms is None or sites is None:
        return {}
    if problem.factors is not None:
        problem, state = problem.apart(), state.apart(problem)
    sampling, caution = (
        Options(seed).settings(problem, rough=True).sampling,
        torch.zeros_like(problem.design.total),
    )
    integral = integrate(problem, state, sampling, caution)[2]
    assert integral is not None
    system, posteriors = integral.system, {}
    parts = zip(
        sites.names,
        system.terms.parts,
        system.components,
        system.terms.split(system.scale),
        strict=True,
    )
    for names, term, component, scale in parts:
        covariance = component.covariance.dense()[0] * scale[0, :, :1] * scale[0, :, :1].mT
        posteriors[names.effects] = EffectPosterior(
            term.rotation, covariance, component.exposed[0].mT
        )
    return posteriors
