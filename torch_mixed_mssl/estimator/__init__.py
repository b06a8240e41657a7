"""The scikit-learn estimator. Only the names below are public."""

import sys

from .. import results, tables
from ..results import Bootstrap, Penalties, PenaltyPath
from .estimator import MixedMSSL

__all__ = ["Bootstrap", "MixedMSSL", "Penalties", "PenaltyPath"]

# Pickles name the modules that their classes were in when they were written.
_MOVED = {
    "bootstrap": results,
    "record": results,
    "covariates": tables,
    "outcomes": tables,
    "scaling": tables,
}
sys.modules.update({f"{__name__}.{old}": new for old, new in _MOVED.items()})
