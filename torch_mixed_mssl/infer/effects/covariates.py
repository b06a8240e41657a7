"""How much the rows still say of a coefficient, once effects may explain them too."""

import torch
from torch import Tensor

from ...ops import linalg
from .system import System


def retained_information(system: System) -> tuple[Tensor, Tensor]:
    """``x' inverse(V) x`` over its value without effects, ``(K, q, p + 1)``; last, the intercept's.

    It is near 1 for a covariate that varies within groups. For one that is constant within them
    it is one over the design effect, and the design effects of several terms add up.

    That takes the other outcomes' coefficients as known. Correlated outcomes can move together
    more freely, and the second result ``(K, q, q)`` is the covariance that the intercepts gain so.
    """
    terms = system.terms
    typical = system.rows.diagonal @ system.weights.mT / terms.weights.sum()
    inflation, slack = (
        torch.ones_like(typical),
        torch.zeros_like(system.components[0].prior_precision),
    )
    parts = zip(terms.parts, system.components, terms.split(system.scale), terms.spans, strict=True)
    for term, component, scale, span in parts:
        strength = component.strength.to(scale)
        per_row = strength / (scale.square() * term.gram).clamp(min=1e-30)
        # Only the part of an effect that other outcomes do not reveal stands in for a covariate.
        revealed = component.prior_precision.diagonal(0, 1, 2)[..., None]
        strength = strength / revealed.to(scale)
        kept = typical * (1 - span.sum(0)).clamp(min=0) + (per_row / (1 + strength)) @ span
        excess = (per_row * strength / (1 + strength)) @ span / kept.clamp(min=1e-30)
        inflation = inflation + excess
        if system.rows.correlation is not None:
            values, axes = linalg.eigh(component.prior_correlation)
            root = (excess[..., -1:] * revealed / (typical * terms.weights.sum())).sqrt() * axes
            slack = slack + (root * (values[:, None] - 1).clamp(min=0)) @ root.mT
    return inflation.reciprocal(), slack
