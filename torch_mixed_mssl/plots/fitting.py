"""Pictures of how a fit was reached."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..estimator import MixedMSSL, PenaltyPath
from ..infer import Fit
from .style import (
    FAINT,
    LINES,
    NEGATIVE,
    POSITIVE,
    add_legend,
    axes_or_new,
    effect_name,
    say,
    short,
    standardizer,
)


def plot_path(model: MixedMSSL, outcome: str | int | None = None, ax: Axes | None = None) -> Axes:
    """Coefficients along the path of ``lambda0``, for one outcome or for all.

    The largest selected effects are named, and a dot marks the chosen penalty.
    """
    path, names = _path_of(model), model.outcome_names_
    ax = axes_or_new(ax, 8.5, 4)
    if outcome is not None and outcome not in (*names, *range(len(names))):
        raise ValueError(f"outcome must be one of {names} or its index, got {outcome!r}")
    outcomes = (
        np.arange(len(names))
        if outcome is None
        else np.array([names.index(outcome) if isinstance(outcome, str) else outcome])
    )
    coef = (path.coef * standardizer(model))[:, outcomes]
    chosen = np.abs(coef[path.selected[outcomes], np.arange(len(outcomes))])
    ax.plot(np.arange(len(coef)), coef[:, coef.any(0)], color=FAINT, linewidth=0.5)
    lines, labels = [], []
    for style, entry in zip(LINES, np.argsort(-chosen, axis=None), strict=False):
        i, j = np.unravel_index(entry, chosen.shape)
        if chosen[i, j]:
            index = [int(path.selected[outcomes[i]])]
            lines += ax.plot(coef[:, i, j], marker="o", markevery=index, **style)
            labels.append(effect_name(model.covariate_names_[j], names[outcomes[i]]))
    add_legend(ax, lines, labels)
    _label_penalties(ax, path.lambda0[:, outcomes])
    ax.set_ylabel("standardised coefficient")
    return ax if coef.any() else say(ax, "no effect at any penalty")


def plot_criterion(model: MixedMSSL, ax: Axes | None = None) -> Axes:
    """Each outcome's held-out log likelihood along the path, with a dot at its chosen penalty."""
    path = _path_of(model)
    if path.criterion is None:
        raise ValueError(
            "there is no criterion to plot: lambda0 was given, or with Community set by a rule"
        )
    ax, named = axes_or_new(ax, 7.5, 4), len(path.selected) <= len(LINES)
    ax.axhline(0, color=FAINT, linewidth=0.8)
    lines = []
    for k, index in enumerate(path.selected):
        style = LINES[k] if named else {"color": POSITIVE, "alpha": 0.4, "linewidth": 0.8}
        lines += ax.plot(path.criterion[:, k], marker="o", markevery=[int(index)], **style)
    if named:
        add_legend(ax, lines, [short(name) for name in model.outcome_names_])
    _label_penalties(ax, path.lambda0)
    ax.set_ylabel("held-out log likelihood a row,\nabove no covariates")
    return ax


def plot_convergence(fit: MixedMSSL | Fit, ax: Axes | None = None) -> Axes:
    """The error of each iteration beside its tolerance, which tightens for the final pass."""
    history = fit.history if isinstance(fit, Fit) else fit.history_
    if not history:
        raise ValueError(
            "selection='posterior' has no iterations to plot; see to_arviz for its chains"
        )
    ax = axes_or_new(ax, 6, 3.5)
    table = pd.DataFrame({name: history[name].tolist() for name in ("error", "tolerance")})
    ax.semilogy(
        table.index + 1, table.error.clip(lower=1e-6), marker=".", label="error", color=POSITIVE
    )
    ax.plot(
        table.index + 1,
        table.tolerance,
        "--",
        drawstyle="steps-mid",
        label="tolerance",
        color=NEGATIVE,
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="iteration", ylabel="distance from the optimum,\nin standard errors")
    ax.legend(frameon=False)
    return ax


def _path_of(model: MixedMSSL) -> PenaltyPath:
    if model.path_ is None:
        raise ValueError("selection='posterior' tunes no penalties, so there is no path to plot")
    return model.path_


def _label_penalties(ax: Axes, lambda0: np.ndarray) -> None:
    ax.set_xticks(
        range(len(lambda0)),
        [f"{rate:.0f}" if rate > 10 else f"{rate:.2g}" for rate in lambda0.mean(1)],
    )
    ax.set_xlabel("lambda0" + ", averaged over outcomes" * (lambda0.shape[1] > 1))
