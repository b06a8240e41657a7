"""Markov chains for the posterior that a program declares. docs/posterior.md has the method."""

import sys

from . import summary
from .pilot import LEARNED_PRIOR, Pilot, fit_pilot, with_learned_prior
from .run import MAX_ERROR, MAX_R_HAT, MIN_EFFECTIVE_DRAWS, Schedule, Shortfall, run_chains
from .selection import CredibleSet, credible_sets, select, select_edges
from .state import Target
from .summary import DEPENDENCE, PREDICTOR, Marginals, Support

__all__ = [
    "DEPENDENCE",
    "LEARNED_PRIOR",
    "MAX_ERROR",
    "MAX_R_HAT",
    "MIN_EFFECTIVE_DRAWS",
    "PREDICTOR",
    "CredibleSet",
    "Marginals",
    "Pilot",
    "Schedule",
    "Shortfall",
    "Support",
    "Target",
    "credible_sets",
    "fit_pilot",
    "run_chains",
    "select",
    "select_edges",
    "with_learned_prior",
]

# Pickles name the modules that their classes were in when they were written.
sys.modules[f"{__name__}.tally"] = summary
