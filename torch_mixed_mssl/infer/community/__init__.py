"""The normal posterior of a community's coefficients, and the steps that integrate them out."""

from .covariance import covariance_step, log_hyperprior
from .rows import row_variances
from .sites import Sites
from .sparse import sparse_step
from .system import times

__all__ = ["Sites", "covariance_step", "log_hyperprior", "row_variances", "sparse_step", "times"]
