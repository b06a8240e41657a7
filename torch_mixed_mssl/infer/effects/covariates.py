"""How much the rows still say of a coefficient, once effects may explain them too."""

import torch
from torch import Tensor

from .system import System


def retained_information(system: System) -> Tensor:
    """``(K, q, p + 1)``: ``x' inverse(V) x`` over its value without effects; last, the intercept's.

    It is near 1 for a covariate that varies within groups. For one that is constant within them
    it is one over the design effect, and the design effects of several terms add up.
    """
    terms = system.terms
    typical = system.rows.diagonal @ system.weights.mT / terms.weights.sum()
    inflation = torch.ones_like(typical)
    parts = zip(terms.parts, system.components, terms.split(system.scale), terms.spans, strict=True)
    for term, component, scale, span in parts:
        strength = component.strength.to(scale)
        per_row = strength / (scale.square() * term.gram).clamp(min=1e-30)
        # Only the part of an effect that other outcomes do not reveal stands in for a covariate.
        strength = strength / component.prior_precision.diagonal(0, 1, 2)[..., None].to(scale)
        outside = typical * (1 - span.sum(0)).clamp(min=0)
        kept = outside + (per_row / (1 + strength)) @ span
        inflation = inflation + (per_row * strength / (1 + strength)) @ span / kept.clamp(min=1e-30)
    return inflation.reciprocal()
