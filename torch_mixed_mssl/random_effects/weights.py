"""Sampling weights in a model with random effects.

As a power of the likelihood, a weight of 0.3 says that a row tells its level's effect as little as
0.3 rows would. But the row is whole, so variance would move from the effects to the residual.
Within a level the weights are therefore scaled to sum to its effective number of rows. What is
left is the level's own weight, a power of its likelihood after the effects are integrated out.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..tables import Table
from .layouts import Layout, Levels


def split_weights(
    layouts: Sequence[Layout], table: Table, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's weight within its levels, and that of its cluster; both ``(n,)``.

    Clusters must be independent. Unless all terms are groups within one of them, there is only one.
    """
    levels = pd.DataFrame({t: layout.cells(table) for t, layout in enumerate(layouts)})
    cell = levels.groupby(list(levels)).ngroup().to_numpy()
    within = weights * (np.bincount(cell, weights) / np.bincount(cell, weights**2))[cell]
    cluster = levels[levels.nunique().idxmin()]
    is_nested = all(cluster.groupby(levels[t]).nunique().max() == 1 for t in levels)
    if not is_nested or not all(isinstance(layout, Levels) for layout in layouts):
        return within, np.ones_like(within)
    between = np.bincount(cluster, weights)[cluster] / np.bincount(cluster, within)[cluster]
    # As for rows, this scale makes the variance of a score what its curvature says.
    return within, between * (within @ between) / (within @ between**2)
