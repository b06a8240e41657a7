"""What every algorithm works on: a batch of problems, and their state."""

from .batch import concatenate, first, repeat, select
from .design import Covariates, Design
from .memory import bytes_per_member, num_chains_for, require_bytes, require_memory
from .problem import FurtherSites, Knots, Observations, Problem, SlabGroups, SlabPrior, State
from .shards import Shards
from .terms import Effects, Term, Terms

__all__ = [
    "Covariates",
    "Design",
    "Effects",
    "FurtherSites",
    "Knots",
    "Observations",
    "Problem",
    "Shards",
    "SlabGroups",
    "SlabPrior",
    "State",
    "Term",
    "Terms",
    "bytes_per_member",
    "concatenate",
    "first",
    "num_chains_for",
    "repeat",
    "require_bytes",
    "require_memory",
    "select",
]
