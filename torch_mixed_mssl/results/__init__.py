"""An immutable fit, and what reads it: prediction, tables and saving. Internal."""

from . import report, storage
from .prediction import Predictor
from .record import Penalties, PenaltyPath, Prior, Record
from .report import edge_rows, effect_rows, partial_correlation

__all__ = [
    "Penalties",
    "PenaltyPath",
    "Predictor",
    "Prior",
    "Record",
    "edge_rows",
    "effect_rows",
    "partial_correlation",
    "report",
    "storage",
]
