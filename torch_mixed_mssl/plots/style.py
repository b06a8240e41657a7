"""Colours, names and axes that the plots share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..estimator import MixedMSSL

POSITIVE, NEGATIVE, FAINT = "#0072B2", "#D55E00", "#BBBBBB"
# The palette of Okabe and Ito. Lines have dashes as a second cue.
PALETTE = (POSITIVE, NEGATIVE, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#F0E442")
LINES: list[dict[str, Any]] = [
    {"color": color, "linestyle": dashes} for dashes in ("-", "--") for color in PALETTE[:4]
]
_MAX_NAME = 40


def axes_or_new(ax: Axes | None, width: float, height: float) -> Axes:
    return pyplot.subplots(figsize=(width, height), layout="constrained")[1] if ax is None else ax


def standardizer(model: MixedMSSL) -> np.ndarray:
    """``(q, p)``, the factors that turn coefficients into standardised ones."""
    return model.covariate_scale_ / np.sqrt(model.covariance_.diagonal())[:, None]


def short(name: str) -> str:
    """Long names lose their middle, since both ends tend to tell them apart."""
    half = _MAX_NAME // 2
    return name if len(name) <= _MAX_NAME else f"{name[:half]}\u2026{name[1 - half :]}"


def effect_name(covariate: str, outcome: str) -> str:
    return f"{short(covariate)} \u2192 {short(outcome)}"


def plain(count: int) -> dict[str, Any]:
    return {"parse_math": False, "usetex": False, "fontsize": 9 if count <= 20 else 7}


def name_ticks(axis: Any, names: Sequence[str], **style: Any) -> None:
    axis.set_ticks(range(len(names)), names, **plain(len(names)), **style)


def add_legend(ax: Axes, lines: Sequence[Line2D], labels: Sequence[str]) -> None:
    if lines:
        # Names are set afterwards, because a legend drops those that start with an underscore.
        legend = ax.legend(
            lines, ["?"] * len(lines), loc="upper left", bbox_to_anchor=(1, 1), frameon=False
        )
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set(text=label, **plain(len(labels)))


def say(ax: Axes, message: str) -> Axes:
    ax.text(0.5, 0.5, message, transform=ax.transAxes, ha="center", va="center", color="#555555")
    ax.set(xticks=[], yticks=[])
    return ax
