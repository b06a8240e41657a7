"""The terms of ``MixedMSSL(random_effects=...)``. Only the names in ``__all__`` are public."""

from .layouts import Layout as Layout
from .layouts import Levels as Levels
from .layouts import Loadings as Loadings
from .layouts import Places as Places
from .layouts import Relatives as Relatives
from .ranges import learn_ranges as learn_ranges
from .schema import TermSchema as TermSchema
from .terms import Groups, Related, Spatial

__all__ = ["Groups", "Related", "Spatial"]
