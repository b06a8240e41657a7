"""Users' frames to named, scaled tensors, and back. Internal."""

from .covariates import CovariateSchema
from .dataset import Dataset, Tensors
from .matrix import to_numpy
from .outcomes import OutcomeSchema, OutcomeTypes, type_name
from .rows import Limits, Rows, WeightKind
from .scaling import Scaling
from .table import Table, find_column, in_rows, listing, warn
from .values import Label, to_numbers

__all__ = [
    "CovariateSchema",
    "Dataset",
    "Label",
    "Limits",
    "OutcomeSchema",
    "OutcomeTypes",
    "Rows",
    "Scaling",
    "Table",
    "Tensors",
    "WeightKind",
    "find_column",
    "in_rows",
    "listing",
    "to_numbers",
    "to_numpy",
    "type_name",
    "warn",
]
