"""Integrate Gaussian effects out, by expectation propagation. docs/random-effects.md has why."""

from .cavity import Cavity
from .covariance import StepSizes, covariance_gradients, covariance_step, factored_surrogates
from .covariates import retained_information
from .leave_one_out import LeaveOneOut
from .system import System

__all__ = [
    "Cavity",
    "LeaveOneOut",
    "StepSizes",
    "System",
    "covariance_gradients",
    "covariance_step",
    "factored_surrogates",
    "retained_information",
]
