"""The terms of ``MixedMSSL(random_effects=...)``. Only the names in ``__all__`` are public."""

from .fitted import FittedTerm, FittedTerms
from .layouts import Levels, Relatives
from .layouts import Places as Places
from .prediction import EffectPredictor as EffectPredictor
from .ranges import learn_ranges as learn_ranges
from .schema import TermSchema
from .terms import Factors, Groups, Related, Spatial

__all__ = ["Factors", "Groups", "Related", "Spatial"]

SAVED_CLASSES = (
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
