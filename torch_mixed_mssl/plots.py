"""Pictures of a fit. They need matplotlib: install the ``plot`` extra.

Each function draws on ``ax``, or on a new figure, and returns the axes. Names are drawn as plain
text. Blue is positive and orange negative, which colour-blind readers can tell apart.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.colors import LinearSegmentedColormap
    from matplotlib.lines import Line2D
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("the plots need matplotlib, which the 'plot' extra installs") from error

from .estimator import Bootstrap, MixedMSSL
from .infer import Fit

__all__ = [
    "plot_convergence",
    "plot_criterion",
    "plot_effects",
    "plot_intervals",
    "plot_network",
    "plot_path",
]

_POSITIVE, _NEGATIVE, _FAINT = "#0072B2", "#D55E00", "#BBBBBB"
# From the palette of Okabe and Ito, with dashes as a second cue.
_LINES: list[dict[str, Any]] = [
    {"color": color, "linestyle": dashes}
    for dashes in ("-", "--")
    for color in (_POSITIVE, _NEGATIVE, "#009E73", "#CC79A7")
]
_MAX_NAME = 40


def plot_path(model: MixedMSSL, outcome: str | int | None = None, ax: Axes | None = None) -> Axes:
    """Coefficients along the ladder of ``lambda0``, for one outcome or for all.

    The largest selected effects are named, and a dot marks the rung that was selected.
    """
    ax, path, names = _axes(ax, 8.5, 4), model.path_, model.outcome_names_
    if outcome is not None and outcome not in (*names, *range(len(names))):
        raise ValueError(f"outcome must be one of {names} or its index, got {outcome!r}")
    outcomes = (
        np.arange(len(names))
        if outcome is None
        else np.array([names.index(outcome) if isinstance(outcome, str) else outcome])
    )
    coef = (path.coef * _standardizer(model))[:, outcomes]
    chosen = np.abs(coef[path.selected[outcomes], np.arange(len(outcomes))])
    ax.plot(np.arange(len(coef)), coef[:, coef.any(0)], color=_FAINT, linewidth=0.5)
    lines, labels = [], []
    for style, entry in zip(_LINES, np.argsort(-chosen, axis=None), strict=False):
        i, j = np.unravel_index(entry, chosen.shape)
        if chosen[i, j]:
            rung = [int(path.selected[outcomes[i]])]
            lines += ax.plot(coef[:, i, j], marker="o", markevery=rung, **style)
            labels.append(_effect_name(model.covariate_names_[j], names[outcomes[i]]))
    _legend(ax, lines, labels)
    _label_rungs(ax, path.lambda0[:, outcomes])
    ax.set_ylabel("standardised coefficient")
    return ax if coef.any() else _say(ax, "no effect on any rung")


def plot_criterion(model: MixedMSSL, ax: Axes | None = None) -> Axes:
    """Each outcome's held-out log likelihood along the ladder, with a dot at its selected rung."""
    path = model.path_
    if path.criterion is None:
        raise ValueError("there is no criterion to plot, because lambda0 was given and not chosen")
    ax, named = _axes(ax, 7.5, 4), len(path.selected) <= len(_LINES)
    ax.axhline(0, color=_FAINT, linewidth=0.8)
    lines = []
    for k, rung in enumerate(path.selected):
        style = _LINES[k] if named else {"color": _POSITIVE, "alpha": 0.4, "linewidth": 0.8}
        lines += ax.plot(path.criterion[:, k], marker="o", markevery=[int(rung)], **style)
    if named:
        _legend(ax, lines, [_short(name) for name in model.outcome_names_])
    _label_rungs(ax, path.lambda0)
    ax.set_ylabel("held-out log likelihood a row,\nabove no covariates")
    return ax


def plot_effects(model: MixedMSSL, max_covariates: int = 30, ax: Axes | None = None) -> Axes:
    """A heat map of standardised effects, for the covariates that have the largest."""
    effects = np.atleast_2d(model.coef_) * _standardizer(model)
    sizes = np.abs(effects).max(0)
    shown = np.argsort(-sizes, kind="stable")[: min(np.count_nonzero(sizes), max_covariates)]
    ax = _axes(ax, 6 + 0.16 * len(effects), 2.8 + 0.19 * len(shown))
    if len(shown) == 0:
        return _say(ax, "no effects selected")
    colors = LinearSegmentedColormap.from_list("signed", [_NEGATIVE, "#F2F2F2", _POSITIVE])
    cells = np.ma.masked_equal(effects[:, shown].T, 0)
    image = ax.imshow(cells, cmap=colors, vmin=-sizes.max(), vmax=sizes.max(), aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="standardised coefficient")
    _name_ticks(
        ax.xaxis,
        [_short(name) for name in model.outcome_names_],
        rotation=90 if len(effects) > 4 else 0,
    )
    _name_ticks(ax.yaxis, [_short(model.covariate_names_[j]) for j in shown])
    if len(shown) < np.count_nonzero(sizes):
        ax.set_title(
            f"{len(shown)} of {np.count_nonzero(sizes)} selected covariates", fontsize="medium"
        )
    return ax


def plot_network(model: MixedMSSL, ax: Axes | None = None) -> Axes:
    """The outcomes on a circle, joined by their partial correlations given the covariates."""
    q = len(model.outcome_names_)
    strength = model.partial_correlation_ - np.eye(q)
    ax = _axes(ax, *[min(5 + q / 12, 14)] * 2)
    # This ordering puts neighbours in the graph near each other.
    angles = 2 * np.pi * np.argsort(reverse_cuthill_mckee(csr_array(strength), True)) / q
    points = np.c_[np.cos(angles), np.sin(angles)]
    styles: dict[bool, dict[str, Any]] = {
        True: {"color": _POSITIVE},
        False: {"color": _NEGATIVE, "linestyle": "--"},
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
        ax.text(x, y, _short(name), rotation_mode="anchor", **placing, **_plain(q))
    lines = [Line2D([], [], **style) for style in styles.values()]
    ax.legend(
        lines,
        ["positive", "negative"],
        title="partial correlation",
        loc="upper left",
        frameon=False,
        fontsize="small",
    )
    reach = 1.35 + 0.035 * max(len(_short(name)) for name in model.outcome_names_)
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    ax.set_axis_off()
    return ax if strength.any() else _say(ax, "no edges selected")


def plot_intervals(
    draws: Bootstrap, level: float = 0.95, max_effects: int = 25, ax: Axes | None = None
) -> Axes:
    """Bootstrap intervals in the user's units, for the selected effects that are most stable."""
    table = draws.effects_table(level)
    table = table[table.coefficient != 0].nlargest(max_effects, "selection_frequency").sort_index()
    ax = _axes(ax, 8, 1.5 + 0.25 * max(len(table), 4))
    if table.empty:
        return _say(ax, "no effects selected")
    rows, colors = (
        np.arange(len(table)),
        np.where(table.coefficient > 0, _POSITIVE, _NEGATIVE).tolist(),
    )
    ax.axvline(0, color=_FAINT, linewidth=0.8)
    ax.hlines(rows, table.lower, table.upper, colors=colors)
    ax.scatter(table.coefficient, rows, c=colors, s=16)
    _name_ticks(ax.yaxis, list(map(_effect_name, table.covariate, table.outcome)))
    ax.set(xlabel=f"coefficient, with its {100 * level:g}% interval", ylim=(len(table) - 0.5, -0.5))
    return ax


def plot_convergence(fit: MixedMSSL | Fit, ax: Axes | None = None) -> Axes:
    """The error of each iteration beside its tolerance, which tightens for the final pass."""
    ax, history = _axes(ax, 6, 3.5), fit.history if isinstance(fit, Fit) else fit.history_
    table = pd.DataFrame({name: history[name].tolist() for name in ("error", "tolerance")})
    ax.semilogy(
        table.index + 1, table.error.clip(lower=1e-6), marker=".", label="error", color=_POSITIVE
    )
    ax.plot(
        table.index + 1,
        table.tolerance,
        "--",
        drawstyle="steps-mid",
        label="tolerance",
        color=_NEGATIVE,
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="iteration", ylabel="distance from the optimum,\nin standard errors")
    ax.legend(frameon=False)
    return ax


def _axes(ax: Axes | None, width: float, height: float) -> Axes:
    return pyplot.subplots(figsize=(width, height), layout="constrained")[1] if ax is None else ax


def _standardizer(model: MixedMSSL) -> np.ndarray:
    """``(q, p)``, the factors that turn coefficients into standardised ones."""
    return model.covariate_scale_ / np.sqrt(model.covariance_.diagonal())[:, None]


def _short(name: str) -> str:
    """Long names lose their middle, since both ends tend to tell them apart."""
    half = _MAX_NAME // 2
    return name if len(name) <= _MAX_NAME else f"{name[:half]}\u2026{name[1 - half :]}"


def _effect_name(covariate: str, outcome: str) -> str:
    return f"{_short(covariate)} \u2192 {_short(outcome)}"


def _plain(count: int) -> dict[str, Any]:
    return {"parse_math": False, "usetex": False, "fontsize": 9 if count <= 20 else 7}


def _name_ticks(axis: Any, names: Sequence[str], **style: Any) -> None:
    axis.set_ticks(range(len(names)), names, **_plain(len(names)), **style)


def _legend(ax: Axes, lines: Sequence[Line2D], labels: Sequence[str]) -> None:
    if lines:
        # Names are set afterwards, because a legend drops those that start with an underscore.
        legend = ax.legend(
            lines, ["?"] * len(lines), loc="upper left", bbox_to_anchor=(1, 1), frameon=False
        )
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set(text=label, **_plain(len(labels)))


def _label_rungs(ax: Axes, lambda0: np.ndarray) -> None:
    ax.set_xticks(
        range(len(lambda0)),
        [f"{rate:.0f}" if rate > 10 else f"{rate:.2g}" for rate in lambda0.mean(1)],
    )
    ax.set_xlabel("lambda0 of each rung" + ", averaged over outcomes" * (lambda0.shape[1] > 1))


def _say(ax: Axes, message: str) -> Axes:
    ax.text(0.5, 0.5, message, transform=ax.transAxes, ha="center", va="center", color="#555555")
    ax.set(xticks=[], yticks=[])
    return ax
