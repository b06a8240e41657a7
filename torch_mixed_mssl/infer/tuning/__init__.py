"""Choose the penalties of any program: folds, paths, and the choice of a penalty."""

from .chosen import TuningPath
from .request import Request
from .tuner import kernel_values, tune, tune_kernels

__all__ = ["Request", "TuningPath", "kernel_values", "tune", "tune_kernels"]
