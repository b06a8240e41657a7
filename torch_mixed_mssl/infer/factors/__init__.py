"""Fit a residual covariance with hidden factors, given the means, as in docs/factors.md."""

from .ascent import fit_covariance
from .coordinates import holding_covariance
from .residuals import Residuals
from .selection import select_structure

__all__ = ["Residuals", "fit_covariance", "holding_covariance", "select_structure"]
