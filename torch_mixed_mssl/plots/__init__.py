"""Pictures of a fit. They need matplotlib: install the ``plot`` extra.

Each function draws on ``ax``, or on a new figure, and returns the axes. Names are drawn as plain
text. Blue is positive and orange negative, which colour-blind readers can tell apart.
"""

from importlib.util import find_spec

if find_spec("matplotlib") is None:
    raise ImportError("the plots need matplotlib, which the 'plot' extra installs")

from .community import plot_traits
from .estimates import plot_effects, plot_intervals, plot_network
from .fitting import plot_convergence, plot_criterion, plot_path
from .inclusion import plot_inclusion
from .ordination import plot_ordination
from .random_effects import plot_spatial, plot_variance
from .residuals import plot_residuals

__all__ = [
    "plot_convergence",
    "plot_criterion",
    "plot_effects",
    "plot_inclusion",
    "plot_intervals",
    "plot_network",
    "plot_ordination",
    "plot_path",
    "plot_residuals",
    "plot_spatial",
    "plot_traits",
    "plot_variance",
]
