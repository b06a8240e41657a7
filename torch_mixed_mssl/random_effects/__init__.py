"""The terms of ``MixedMSSL(random_effects=...)``. Only the names in ``__all__`` are public."""

from .fitted import FittedTerm, FittedTerms
from .layouts import Levels, Relatives
from .layouts import Places as Places
from .phylogeny import read_phylogeny as read_phylogeny
from .prediction import EffectPredictor as EffectPredictor
from .ranges import learn_ranges as learn_ranges
from .schema import TermSchema
from .terms import Community, Factors, Groups, Related, Spatial
from .traits import Traits as Traits
from .traits import read_traits as read_traits

__all__ = ["Community", "Factors", "Groups", "Related", "Spatial"]

SAVED_CLASSES = (
    Community,
    Factors,
    FittedTerm,
    FittedTerms,
    Groups,
    Levels,
    Places,
    Related,
    Relatives,
    Spatial,
    TermSchema,
)
