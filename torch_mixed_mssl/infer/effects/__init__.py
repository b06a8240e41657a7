"""Integrate Gaussian effects out, by expectation propagation. docs/random-effects.md has why."""

from .cavity import Cavity
from .covariance import StepSizes, covariance_gradients, covariance_step
from .covariates import retained_information
from .doubt import Doubt
from .system import System

__all__ = [
    "Cavity",
    "Doubt",
    "StepSizes",
    "System",
    "covariance_gradients",
    "covariance_step",
    "retained_information",
]
