"""A picture of how well the model describes the rows."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import stats

from ..estimator import MixedMSSL
from .style import FAINT, LINES, add_legend, axes_or_new, short


def plot_residuals(model: MixedMSSL, X: Any, y: Any, ax: Axes | None = None, **by_row: Any) -> Axes:
    """Each outcome's quantile residuals against normal ones. A right model follows the diagonal.

    The outcomes that lie furthest from it are named. ``by_row`` goes to ``model.residuals``.
    """
    ax, residuals = axes_or_new(ax, 7, 4.5), model.residuals(X, y, **by_row)
    curves = {}
    for name, column in zip(
        model.outcome_names_, residuals.reshape(len(residuals), -1).T, strict=True
    ):
        if len(seen := np.sort(column[np.isfinite(column)])):
            curves[name] = stats.norm.ppf((np.arange(len(seen)) + 0.5) / len(seen)), seen
    names = sorted(curves, key=lambda name: -np.mean(np.subtract(*curves[name]) ** 2))
    for name in names[len(LINES) :]:
        ax.plot(*curves[name], color=FAINT, linewidth=0.5)
    ax.axline((0, 0), slope=1, color="black", linewidth=0.8)
    lines = [ax.plot(*curves[name], **style)[0] for name, style in zip(names, LINES, strict=False)]
    add_legend(ax, lines, [short(name) for name in names[: len(lines)]])
    ax.set(xlabel="quantile of the standard normal", ylabel="quantile residual")
    return ax
