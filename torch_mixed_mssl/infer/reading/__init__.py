"""Read a Pyro program's trace as a problem."""

from .hierarchy import Hierarchy
from .priors import (
    PrecisionPrior,
    Priors,
    Scale,
    ScaleSite,
    SharedPrior,
    SlabWeight,
    SpikeSlab,
    TermPrior,
)
from .program import Program
from .tracing import Call, Site, Substitute, contents, unwrap

__all__ = [
    "Call",
    "Hierarchy",
    "PrecisionPrior",
    "Priors",
    "Program",
    "Scale",
    "ScaleSite",
    "SharedPrior",
    "Site",
    "SlabWeight",
    "SpikeSlab",
    "Substitute",
    "TermPrior",
    "contents",
    "unwrap",
]
