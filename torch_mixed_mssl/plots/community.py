"""A picture of what traits do to the outcomes' slopes."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from ..estimator import MixedMSSL
from .style import NEGATIVE, POSITIVE, axes_or_new, name_ticks, say, short


def plot_traits(model: MixedMSSL, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """A heat map of traits against covariates. A dot marks an interval that excludes 0.

    Traits have units of their own, so a cell shows its effect over half its interval's width.
    """
    table = model.trait_effects_table(level)
    (rows, traits), (columns, covariates) = pd.factorize(table.trait), pd.factorize(table.covariate)
    ax = axes_or_new(ax, 4.5 + 0.3 * len(covariates), 2.2 + 0.25 * len(traits))
    if table.empty:
        return say(ax, "no effects of traits")
    cells = np.zeros((len(traits), len(covariates)))
    cells[rows, columns] = 2 * table.effect / (table.upper - table.lower)
    colors = LinearSegmentedColormap.from_list("signed", [NEGATIVE, "#F2F2F2", POSITIVE])
    reach = max(np.abs(cells).max(), 2)
    image = ax.imshow(cells, cmap=colors, vmin=-reach, vmax=reach, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label=f"effect / {100 * level:g}% margin of error")
    is_clear = ((table.lower > 0) | (table.upper < 0)).to_numpy()
    ax.scatter(columns[is_clear], rows[is_clear], color="black", edgecolor="white", s=24)
    name_ticks(ax.xaxis, list(map(short, covariates)), rotation=90 if len(covariates) > 4 else 0)
    name_ticks(ax.yaxis, list(map(short, traits)))
    return ax
