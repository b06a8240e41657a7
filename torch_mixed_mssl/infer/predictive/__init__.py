"""The distribution of the outcomes at new rows, under a mode or averaged over draws."""

from .community import KnownCommunity
from .effects import KnownEffects, NewEffects
from .latent import LatentMixture
from .marginal import OutcomeMixture, tails
from .predictive import Predictive
from .replay import read_predictive

__all__ = [
    "KnownCommunity",
    "KnownEffects",
    "LatentMixture",
    "NewEffects",
    "OutcomeMixture",
    "Predictive",
    "read_predictive",
    "tails",
]
