"""Choose the penalties of any program: folds, paths, and the choice of a penalty."""

from .chosen import TuningPath
from .community import community_units
from .request import Request
from .tuner import kernel_values, tune, tune_kernels

__all__ = ["Request", "TuningPath", "community_units", "kernel_values", "tune", "tune_kernels"]
