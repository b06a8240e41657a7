"""Choose the penalties of any program: folds, ladders, and the choice of a rung."""

from .folds import Folds, make_splits
from .tuner import Rates, Request, Tuner, Tuning

__all__ = ["Folds", "Rates", "Request", "Tuner", "Tuning", "make_splits"]
