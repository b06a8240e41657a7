"""Users' frames to named, scaled tensors, and back. Internal."""

from .composition import Composition
from .covariates import CovariateSchema
from .dataset import Dataset, Tensors
from .labels import (
    ISO_DATE,
    Label,
    as_label,
    find_lookalike,
    label_key,
    match_labels,
    warn_of_lookalikes,
)
from .matrix import to_numpy
from .outcomes import OutcomeSchema, OutcomeTypes, type_name
from .rows import Limits, Rows, WeightKind
from .scaling import Scaling
from .table import Table, find_column, in_rows, listing, warn
from .values import find_labels, holds_labels, to_codes, to_numbers

__all__ = [
    "ISO_DATE",
    "Composition",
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
    "as_label",
    "find_column",
    "find_labels",
    "find_lookalike",
    "holds_labels",
    "in_rows",
    "label_key",
    "listing",
    "match_labels",
    "to_codes",
    "to_numbers",
    "to_numpy",
    "type_name",
    "warn",
    "warn_of_lookalikes",
]
