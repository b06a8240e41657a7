"""The biplot of hidden factors."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..estimator import MixedMSSL
from .style import FAINT, PALETTE, POSITIVE, add_legend, axes_or_new, plain, say, short

_MARKERS = "o^sDv"


def plot_ordination(
    model: MixedMSSL,
    color: Any = None,
    factors: tuple[int, int] = (0, 1),
    max_outcomes: int = 10,
    ax: Axes | None = None,
) -> Axes:
    """The training rows at their factor scores, and arrows for the outcomes that load most.

    Args:
        color: A column ``(n,)`` of labels or numbers, with a value for each training row.
        factors: The two that are shown, counted from 0. A single factor is shown against the rows.
    """
    scores, loadings = model.factor_scores_, model.factor_loadings_
    rank, ax = scores.shape[1], axes_or_new(ax, 7, 5)
    if rank == 0:
        return say(ax, "no factor was found")
    shown = list(factors[: min(rank, 2)])
    if len(factors) != 2 or not all(0 <= j < rank for j in shown):
        raise ValueError(f"factors must be two positions below {rank}, got {factors!r}")
    points = scores.to_numpy()[:, shown]
    points = np.column_stack([points, np.arange(len(points))])[:, :2]
    _draw_rows(ax, points, None if color is None else _read_column(color, scores.index))
    arrows = loadings.to_numpy()[:, shown] / np.sqrt(model.covariance_.diagonal())[:, None]
    names = [
        f"{scores.columns[j]} ({share:.0%} of the residual variance)"
        for j, share in zip(shown, np.square(arrows).mean(0), strict=True)
    ]
    ax.set(xlabel=names[0], ylabel=[*names, "row"][1])
    ax.axvline(0, color=FAINT, linewidth=0.5, zorder=0)
    if rank > 1:
        ax.axhline(0, color=FAINT, linewidth=0.5, zorder=0)
        _draw_outcomes(ax, arrows, list(loadings.index), np.nanmax(np.abs(points)), max_outcomes)
    return ax


def _read_column(color: Any, index: pd.Index) -> pd.Series:
    if np.ndim(color) != 1:
        raise ValueError(f"color must be a column such as X['site'], got {color!r:.60}")
    column = pd.Series(color)
    if isinstance(color, pd.Series) and column.index.is_unique and index.isin(column.index).all():
        column = column.loc[index]
    if len(column) != len(index):
        raise ValueError(f"color has {len(column)} values, but the fit had {len(index)} rows")
    return column


def _draw_rows(ax: Axes, points: np.ndarray, column: pd.Series | None) -> None:
    style: dict[str, Any] = {"s": np.clip(8e3 / len(points), 4, 30), "linewidths": 0}
    if column is None:
        ax.scatter(*points.T, color=POSITIVE, alpha=0.6, **style)
    elif column.dtype.kind in "iuf" and column.nunique() > 2:
        dots = ax.scatter(
            points[:, 0], points[:, 1], c=column.to_numpy(float, na_value=np.nan), **style
        )
        name = "" if column.name is None else short(str(column.name))
        ax.figure.colorbar(dots, ax=ax).set_label(name, **plain(1))
    else:
        codes, labels = pd.factorize(column, sort=column.dtype != object, use_na_sentinel=False)
        keys = []
        for code in range(len(labels)):
            turn, shade = divmod(code, len(PALETTE))
            look: dict[str, Any] = {
                "color": PALETTE[shade],
                "marker": _MARKERS[turn % len(_MARKERS)],
            }
            own = points[codes == code]
            ax.scatter(own[:, 0], own[:, 1], alpha=0.7, **look, **style)
            keys.append(Line2D([], [], linestyle="", **look))
        prefix = "" if column.name is None else f"{short(str(column.name))} = "
        add_legend(ax, keys, [prefix + short(str(label)) for label in labels])


def _draw_outcomes(ax: Axes, arrows: np.ndarray, names: list[str], reach: float, most: int) -> None:
    """The longest arrows, but none whose name would cover that of a longer one."""
    lengths, placed = np.hypot(*arrows.T), np.empty((0, 2))
    tips = arrows / lengths.max()
    for k in np.argsort(-lengths):
        if len(placed) == most or (np.abs(placed - tips[k]) < (0.3, 0.08)).all(1).any():
            continue
        placed, (x, y) = np.vstack([placed, tips[k]]), 0.85 * reach * tips[k]
        ax.annotate("", (x, y), (0, 0), arrowprops={"arrowstyle": "->", "color": "#333333"})
        align: dict[str, Any] = {
            "ha": "left" if x > 0 else "right",
            "va": "bottom" if y > 0 else "top",
        }
        ax.text(x, y, short(names[k]), **align, **plain(most))
    ax.update_datalim(1.1 * reach * placed)
    ax.autoscale_view()
