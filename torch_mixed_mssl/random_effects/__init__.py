"""The terms of ``MixedMSSL(random_effects=...)``. Only the names in ``__all__`` are public."""

from .fitted import FittedTerm, FittedTerms
from .layouts import Levels, Relatives
from .layouts import Places as Places
from .prediction import EffectPredictor as EffectPredictor
from .ranges import learn_ranges as learn_ranges
from .schema import TermSchema
from .terms import Groups, Related, Spatial

__all__ = ["Groups", "Related", "Spatial"]

SAVED_CLASSES = (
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
