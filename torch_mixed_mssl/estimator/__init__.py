"""The scikit-learn estimator. Only the names below are public."""

from .bootstrap import Bootstrap
from .estimator import MixedMSSL
from .record import Penalties, PenaltyPath

__all__ = ["Bootstrap", "MixedMSSL", "Penalties", "PenaltyPath"]
