"""Finding the MAP of a Pyro program. Only the names in ``__all__`` are public."""

import sys

from . import problem, solving
from .mcecm import MCECM
from .posterior import CredibleSet
from .posterior import Support as Support
from .posterior import credible_sets as credible_sets
from .posterior import select as select
from .posterior import select_edges as select_edges
from .predictive import KnownCommunity as KnownCommunity
from .predictive import KnownEffects as KnownEffects
from .predictive import LatentMixture as LatentMixture
from .predictive import NewEffects as NewEffects
from .predictive import OutcomeMixture as OutcomeMixture
from .predictive import Predictive
from .predictive import tails as tails
from .problem import require_memory as require_memory
from .results import ConvergenceWarning, Draws, Fit, Path, Posterior, TunedFit
from .sampling import pilot_of as pilot_of
from .solving import Options as Options
from .tuning import Request as Request
from .tuning import TuningPath
from .tuning import community_units as community_units
from .tuning import kernel_values as kernel_values

__all__ = [
    "MCECM",
    "ConvergenceWarning",
    "CredibleSet",
    "Draws",
    "Fit",
    "Path",
    "Posterior",
    "Predictive",
    "TunedFit",
    "TuningPath",
]

# Pickles name the modules that their classes were in when they were written.
sys.modules.update({f"{__name__}.shards": problem, f"{__name__}.solver": solving})
