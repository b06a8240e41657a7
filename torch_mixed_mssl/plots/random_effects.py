"""Pictures of random effects."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LinearSegmentedColormap
from matplotlib.dates import ConciseDateFormatter
from matplotlib.lines import Line2D

from ..estimator import MixedMSSL
from ..tables import find_column, listing
from .style import (
    FAINT,
    NEGATIVE,
    PALETTE,
    POSITIVE,
    add_legend,
    axes_or_new,
    name_ticks,
    plain,
    short,
)

_TERM_COLORS = PALETTE[1:]  # and then again with hatching


def plot_variance(model: MixedMSSL, ax: Axes | None = None) -> Axes:
    """A stacked bar for each outcome: the shares of its latent variance."""
    shares = model.variance_table()
    ax = axes_or_new(ax, 7, 1.2 + max(0.19 * len(shares), 1.2))
    count = shares.shape[1] - 2
    colors = [POSITIVE, *(_TERM_COLORS[t % len(_TERM_COLORS)] for t in range(count)), FAINT]
    starts = shares.cumsum(axis=1) - shares
    for t, (name, color) in enumerate(zip(shares, colors, strict=True)):
        hatch = "//" if len(_TERM_COLORS) < t <= count else None
        ax.barh(
            range(len(shares)),
            shares[name],
            left=starts[name],
            color=color,
            hatch=hatch,
            edgecolor="white",
            linewidth=0.5,
        )
    name_ticks(ax.yaxis, [short(name) for name in shares.index])
    ax.set(xlim=(0, 1), ylim=(len(shares) - 0.5, -0.5), xlabel="share of the latent variance")
    keys = [Line2D([], [], color=color, linewidth=7) for color in colors]
    add_legend(ax, keys, [short(name) for name in shares])
    return ax


def plot_spatial(
    model: MixedMSSL, outcome: str | int = 0, term: str | None = None, ax: Axes | None = None
) -> Axes:
    """A map of one outcome's spatial effect at the training places; for time, a curve.

    ``term`` is needed only if there are several. Of more than two coordinates, the first two show.
    """
    terms = list(model.spatial_range_)
    if not terms:
        raise ValueError("the model has no Spatial term to map")
    if term not in terms and (term is not None or len(terms) > 1):
        raise ValueError(f"term must name one of the Spatial terms {listing(terms)}, got {term!r}")
    k = find_column(outcome, model.outcome_names_, f"there is no outcome {outcome!r}")
    effect = model.random_effects_[term or terms[0]].iloc[:, k]
    places, label = effect.index.to_frame(), f"effect on {short(model.outcome_names_[k])}"
    ax = axes_or_new(ax, 6, 4.5)
    ax.set_xlabel(short(places.columns[0]), **plain(1))
    if places.shape[1] == 1:
        ax.axhline(0, color=FAINT)
        ax.plot(places.iloc[:, 0], effect, color=POSITIVE)
        ax.set_ylabel(label, **plain(1))
        if places.dtypes.iloc[0].kind == "M":
            ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
        return ax
    colors = LinearSegmentedColormap.from_list("signed", [NEGATIVE, "#F2F2F2", POSITIVE])
    east, north, size = places.iloc[:, 0], places.iloc[:, 1], np.clip(2e4 / len(places), 2, 45)
    dots = ax.scatter(
        east,
        north,
        size,
        effect,
        cmap=colors,
        norm=CenteredNorm(),
        linewidths=size / 150,
        edgecolors="#555555",
    )
    ax.figure.colorbar(dots, ax=ax).set_label(label, **plain(1))
    ax.set_ylabel(short(places.columns[1]), **plain(1))
    is_degrees = effect.attrs["lonlat"]
    # A degree of longitude shortens towards the poles.
    ax.set_aspect(1 / max(np.cos(np.radians(north.mean())), 0.1) if is_degrees else 1, "datalim")
    return ax
