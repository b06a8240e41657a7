"""The scikit-learn estimator. Only the names below are public."""

from ..results import Penalties, PenaltyPath
from .bootstrap import Bootstrap
from .estimator import MixedMSSL

__all__ = ["Bootstrap", "MixedMSSL", "Penalties", "PenaltyPath"]
