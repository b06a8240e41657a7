"""Pictures of the effects and the network."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.lines import Line2D
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..estimator import Bootstrap, MixedMSSL
from ..results import LIKELY
from .style import (
    FAINT,
    NEGATIVE,
    POSITIVE,
    axes_or_new,
    effect_name,
    name_ticks,
    plain,
    say,
    short,
)


def plot_effects(model: MixedMSSL, max_covariates: int = 30, ax: Axes | None = None) -> Axes:
    """A heat map of standardised effects, for the covariates that have the largest."""
    table = model.effects_table()
    columns, names = pd.factorize(table.covariate)
    effects = np.zeros((len(model.outcome_names_), len(names)))
    effects[pd.Index(model.outcome_names_).get_indexer(table.outcome), columns] = table.standardized
    sizes = np.abs(effects).max(0)
    shown = np.argsort(-sizes, kind="stable")[: min(np.count_nonzero(sizes), max_covariates)]
    ax = axes_or_new(ax, 6 + 0.16 * len(effects), 2.8 + 0.19 * len(shown))
    if len(shown) == 0:
        return say(ax, "no effects selected")
    colors = LinearSegmentedColormap.from_list("signed", [NEGATIVE, "#F2F2F2", POSITIVE])
    cells = np.ma.masked_equal(effects[:, shown].T, 0)
    image = ax.imshow(cells, cmap=colors, vmin=-sizes.max(), vmax=sizes.max(), aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="standardised coefficient")
    name_ticks(
        ax.xaxis,
        [short(name) for name in model.outcome_names_],
        rotation=90 if len(effects) > 4 else 0,
    )
    name_ticks(ax.yaxis, [short(names[j]) for j in shown])
    if len(shown) < np.count_nonzero(sizes):
        ax.set_title(
            f"{len(shown)} of {np.count_nonzero(sizes)} selected covariates", fontsize="medium"
        )
    return ax


def plot_network(model: MixedMSSL, ax: Axes | None = None) -> Axes:
    """The outcomes on a circle, joined by their partial correlations given the covariates."""
    q = len(model.outcome_names_)
    strength = model.partial_correlation_ - np.eye(q)
    strength = strength * (getattr(model, "edge_probability_", 1) > LIKELY)
    ax = axes_or_new(ax, *[min(5 + q / 12, 14)] * 2)
    # This ordering puts neighbours in the graph near each other.
    angles = 2 * np.pi * np.argsort(reverse_cuthill_mckee(csr_array(strength), True)) / q
    points = np.c_[np.cos(angles), np.sin(angles)]
    styles: dict[bool, dict[str, Any]] = {
        True: {"color": POSITIVE},
        False: {"color": NEGATIVE, "linestyle": "--"},
    }
    along = np.linspace(0, 1, 20)[:, None]
    for first, second in zip(*np.nonzero(np.triu(strength)), strict=True):
        start, end, value = points[first], points[second], strength[first, second]
        curve = (1 - along) ** 2 * start + along * (1 - along) * (start + end) / 2 + along**2 * end
        ax.plot(*curve.T, linewidth=0.4 + 6 * abs(value), alpha=0.8, **styles[bool(value > 0)])
    ax.scatter(points[:, 0], points[:, 1], color="black", s=16, zorder=3)
    for name, (x, y), degrees in zip(
        model.outcome_names_, 1.05 * points, np.degrees(angles), strict=True
    ):
        left = x < -1e-9
        placing: dict[str, Any] = {
            "rotation": degrees - 180 * left,
            "ha": "right" if left else "left",
            "va": "center",
        }
        ax.text(x, y, short(name), rotation_mode="anchor", **placing, **plain(q))
    lines = [Line2D([], [], **style) for style in styles.values()]
    ax.legend(
        lines,
        ["positive", "negative"],
        title="partial correlation",
        loc="upper left",
        frameon=False,
        fontsize="small",
    )
    reach = 1.35 + 0.035 * max(len(short(name)) for name in model.outcome_names_)
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    ax.set_axis_off()
    return ax if strength.any() else say(ax, "no edges selected")


def plot_intervals(
    draws: Bootstrap, level: float = 0.95, max_effects: int = 25, ax: Axes | None = None
) -> Axes:
    """Bootstrap intervals in the user's units, for the selected effects that are most stable."""
    table = draws.effects_table(level)
    table = table[table.coefficient != 0].nlargest(max_effects, "selection_frequency").sort_index()
    ax = axes_or_new(ax, 8, 1.5 + 0.25 * max(len(table), 4))
    if table.empty:
        return say(ax, "no effects selected")
    rows, colors = (
        np.arange(len(table)),
        np.where(table.coefficient > 0, POSITIVE, NEGATIVE).tolist(),
    )
    ax.axvline(0, color=FAINT, linewidth=0.8)
    ax.hlines(rows, table.lower, table.upper, colors=colors)
    ax.scatter(table.coefficient, rows, c=colors, s=16)
    name_ticks(ax.yaxis, list(map(effect_name, table.covariate, table.outcome)))
    ax.set(xlabel=f"coefficient, with its {100 * level:g}% interval", ylim=(len(table) - 0.5, -0.5))
    return ax
