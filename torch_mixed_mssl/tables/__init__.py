"""Users' frames to named, scaled tensors, and back. Internal."""

from .covariates import CovariateSchema
from .dataset import Dataset, Tensors
from .matrix import to_numpy
from .outcomes import OutcomeSchema, OutcomeTypes, type_name
from .rows import Limits, Rows, WeightKind
from .scaling import Scaling
from .table import Table, listing, warn

__all__ = [
    "CovariateSchema",
    "Dataset",
    "Limits",
    "OutcomeSchema",
    "OutcomeTypes",
    "Rows",
    "Scaling",
    "Table",
    "Tensors",
    "WeightKind",
    "listing",
    "to_numpy",
    "type_name",
    "warn",
]
