"""Finding the MAP of a Pyro program. Only the names below are public."""

from .mcecm import MCECM
from .results import ConvergenceWarning, Draws, Fit, Path

__all__ = ["MCECM", "ConvergenceWarning", "Draws", "Fit", "Path"]
