"""An immutable fit, and what reads it: prediction, tables and saving. Internal."""

from . import checks, report, storage
from .bootstrap import Bootstrap
from .prediction import Predictor, tails
from .record import Penalties, PenaltyPath, Prior, Record
from .recording import record_fit

__all__ = [
    "Bootstrap",
    "Penalties",
    "PenaltyPath",
    "Predictor",
    "Prior",
    "Record",
    "checks",
    "record_fit",
    "report",
    "storage",
    "tails",
]
