"""Users' frames to named, scaled tensors, and back. Internal."""

from .covariates import CovariateSchema
from .outcomes import OutcomeSchema, OutcomeTypes, diagnose, find_column, type_name
from .rows import Limits, Rows
from .scaling import Scaling, repeated_columns, to_numpy
from .table import Table, listing, warn

__all__ = [
    "CovariateSchema",
    "Limits",
    "OutcomeSchema",
    "OutcomeTypes",
    "Rows",
    "Scaling",
    "Table",
    "diagnose",
    "find_column",
    "listing",
    "repeated_columns",
    "to_numpy",
    "type_name",
    "warn",
]
