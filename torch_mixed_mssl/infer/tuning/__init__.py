"""Choose the penalties of any program: folds, ladders, and the choice of a rung."""

from .chosen import TuningPath
from .request import Request
from .tuner import tune

__all__ = ["Request", "TuningPath", "tune"]
