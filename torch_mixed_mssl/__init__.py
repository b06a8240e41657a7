"""Sparse joint regression for outcomes of mixed type, in PyTorch and Pyro."""

from typing import TYPE_CHECKING, Any

from . import distributions, links
from .community import CommunityPrior
from .hierarchical import HierarchicalOutcomeModel
from .infer import MCECM, ConvergenceWarning
from .model import MixedOutcomeModel

if TYPE_CHECKING:
    from .estimator import MixedMSSL

__all__ = [
    "MCECM",
    "CommunityPrior",
    "ConvergenceWarning",
    "HierarchicalOutcomeModel",
    "MixedMSSL",
    "MixedOutcomeModel",
    "distributions",
    "links",
]


def __getattr__(name: str) -> Any:
    # The estimator brings in scikit-learn and pandas, which the Pyro level does without.
    if name == "MixedMSSL":
        from .estimator import MixedMSSL

        return MixedMSSL
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
