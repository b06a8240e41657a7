"""Links: how each outcome is observed from its latent Gaussian.

Every observation is an interval on the latent scale. A continuous value is a point, a binary
or censored value a half-line, a count or a level a bin, and a missing value the whole line.
"""

from .base import KnotLink, Link
from .basic import Binary, Censored, Continuous, Ordinal, Proportion
from .counts import Count, LearnedCount
from .reads import Reads as Reads
from .reads import log_rate_mode as log_rate_mode

__all__ = [
    "Binary",
    "Censored",
    "Continuous",
    "Count",
    "KnotLink",
    "LearnedCount",
    "Link",
    "Ordinal",
    "Proportion",
]
