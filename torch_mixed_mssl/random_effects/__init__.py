"""The terms of ``MixedMSSL(random_effects=...)``. Only the names in ``__all__`` are public."""

from .columns import as_label as as_label
from .fitted import FittedTerm, FittedTerms
from .layouts import Levels, Places, Relatives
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
