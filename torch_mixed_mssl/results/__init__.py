"""An immutable fit, and what reads it: prediction, tables and saving. Internal."""

from . import checks, report, storage
from .bootstrap import Bootstrap
from .composition import predictor_for
from .factors import factor_loadings, with_scores
from .posterior import LIKELY
from .posterior_report import PosteriorReport
from .prediction import Predictor
from .record import ModelOptions, Penalties, PenaltyPath, Record
from .record import Prior as Prior
from .recording import record_fit
from .summary import summary
from .terms import record_terms, variance_table
from .traits import record_community

__all__ = [
    "LIKELY",
    "Bootstrap",
    "ModelOptions",
    "Penalties",
    "PenaltyPath",
    "PosteriorReport",
    "Predictor",
    "Record",
    "checks",
    "factor_loadings",
    "predictor_for",
    "record_community",
    "record_fit",
    "record_terms",
    "report",
    "storage",
    "summary",
    "variance_table",
    "with_scores",
]
