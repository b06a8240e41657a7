"""The E step and the CM steps, as pure functions of a problem and a state."""

from .community_step import community_step
from .constants import DAMPING_DECAY
from .e_step import e_step, independent_moments
from .effect_step import integrate
from .evaluation import Evaluation, Gradients, evaluate
from .knot_step import knot_step
from .mean_step import mean_step
from .newton_step import newton_step, suits_newton
from .precision_step import precision_step
from .sampling import SAMPLERS, Sampling

__all__ = [
    "DAMPING_DECAY",
    "SAMPLERS",
    "Evaluation",
    "Gradients",
    "Sampling",
    "community_step",
    "e_step",
    "evaluate",
    "independent_moments",
    "integrate",
    "knot_step",
    "mean_step",
    "newton_step",
    "precision_step",
    "suits_newton",
]
