"""What every algorithm works on: a batch of problems, and their state."""

from .batch import choose, concatenate, first, repeat, select
from .community import Community, CommunityCovariance, CommunityErrors, CommunityState
from .covariates import Covariates
from .design import Design
from .factors import FactorCovariance, FactorPrior
from .memory import (
    bytes_per_member,
    num_chains_for,
    require_bytes,
    require_memory,
    require_room_for_batch,
)
from .problem import (
    FurtherSites,
    Knots,
    LatentChains,
    Observations,
    Problem,
    SlabGroups,
    SlabPrior,
    State,
)
from .shards import Shards
from .terms import Effects, Term, Terms, VariancePrior

__all__ = [
    "Community",
    "CommunityCovariance",
    "CommunityErrors",
    "CommunityState",
    "Covariates",
    "Design",
    "Effects",
    "FactorCovariance",
    "FactorPrior",
    "FurtherSites",
    "Knots",
    "LatentChains",
    "Observations",
    "Problem",
    "Shards",
    "SlabGroups",
    "SlabPrior",
    "State",
    "Term",
    "Terms",
    "VariancePrior",
    "bytes_per_member",
    "choose",
    "concatenate",
    "first",
    "num_chains_for",
    "repeat",
    "require_bytes",
    "require_memory",
    "require_room_for_batch",
    "select",
]
