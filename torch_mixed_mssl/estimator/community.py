"""How ``Community`` enters a fit."""

import dataclasses

import numpy as np

from ..community import CommunityPrior
from ..infer import community_units
from ..random_effects import Community, Traits, read_phylogeny, read_traits
from ..results import ModelOptions
from ..tables import Dataset, to_numpy


def with_community(
    prior: ModelOptions, term: Community | None, dataset: Dataset
) -> tuple[ModelOptions, Traits]:
    """The model with the term's traits and phylogeny, in the outcomes' residual units."""
    data, outcomes = dataset.tensors, dataset.outcomes
    traits = Traits.none(len(outcomes.names))
    if term is None:
        return prior, traits
    if len(outcomes.names) < 2:
        raise ValueError("Community shares strength between outcomes, but y has only one")
    if prior.df is not None:
        raise ValueError("heavy tails (df) cannot be combined with Community")
    traits = traits if term.traits is None else read_traits(term.traits, outcomes)
    phylogeny = None if term.phylogeny is None else read_phylogeny(term.phylogeny, outcomes)
    unit, is_seen = np.ones(len(outcomes.names)), data.Y.isfinite().any(0).cpu().numpy()
    if any(link.identifies_scale for link in data.links):
        pilot = dataclasses.replace(prior, diagonal=True, community=CommunityPrior(traits.matrix))
        unit = to_numpy(community_units(pilot.program(data.links), data.arguments))
        # An outcome without records is taken to be as noisy as the others of its kind.
        is_free = np.array([link.identifies_scale for link in data.links])
        if (is_free & is_seen).any():
            unit[is_free & ~is_seen] = np.exp(np.log(unit[is_free & is_seen]).mean())
    community = CommunityPrior(traits.matrix, phylogeny, unit)
    return dataclasses.replace(prior, community=community), traits
