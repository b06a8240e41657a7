"""A picture of inclusion probabilities and credible sets."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ..estimator import MixedMSSL
from .style import add_legend, axes_or_new, name_ticks, plain, short

# The palette of Okabe and Ito, with shapes as a second cue.
_COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = ("o", "s", "D", "^", "v")
_MAX_TICKS, _MAX_SETS_NAMED, _MAX_MEMBERS_NAMED = 30, 12, 3


def plot_inclusion(
    model: MixedMSSL, outcome: str | int = 0, level: float = 0.95, ax: Axes | None = None
) -> Axes:
    """One outcome's inclusion probabilities in the covariates' order, with its credible sets.

    The model must have ``selection="posterior"``. ``outcome`` is a name or a position.
    """
    sets, outcomes = model.credible_sets(level), model.outcome_names_
    if outcome not in (*outcomes, *range(len(outcomes))):
        raise ValueError(f"outcome must be one of {outcomes} or a position, got {outcome!r}")
    k = outcomes.index(outcome) if isinstance(outcome, str) else outcome
    sets = sets[sets.outcome == outcomes[k]]
    record = model._record  # every label of a category has a probability, the first included
    assert record.posterior is not None
    order = record.covariates.contrasts.order
    names = np.array(record.covariates.encoded_names, dtype=object)[order].tolist()
    probability = record.posterior.inclusion[k, order]

    ax = axes_or_new(ax, 9, 3.2)
    ax.scatter(range(len(names)), probability, color="#777777", s=9, linewidths=0)
    lines: list[Line2D] = []
    styles = zip(itertools.cycle(_COLORS), itertools.cycle(_MARKERS))
    for members, (color, marker) in zip(sets.covariates, styles, strict=False):
        places = [names.index(name) for name in members]
        ax.vlines(places, 0, probability[places], color=color, linewidth=1)
        lines += ax.plot(places, probability[places], marker, color=color, markersize=6)
    labels = list(map(_describe, sets.covariates, sets.probability))
    add_legend(ax, lines[:_MAX_SETS_NAMED], labels[:_MAX_SETS_NAMED])
    if len(names) <= _MAX_TICKS:
        name_ticks(ax.xaxis, [short(name) for name in names], rotation=90)
    else:
        ax.set_xlabel("covariate, by position")
    count = f"{len(sets)} credible set{'s' * (len(sets) != 1)}"
    ax.set_title(f"{short(outcomes[k])}: {count} at {100 * level:g}%", **plain(0))
    ax.set(ylabel="inclusion probability", ylim=(-0.04, 1.06))
    return ax


def _describe(members: tuple[str, ...], probability: float) -> str:
    named = ", ".join(short(name) for name in members[:_MAX_MEMBERS_NAMED])
    more = len(members) - _MAX_MEMBERS_NAMED
    return f"{named}{f' and {more} more' * (more > 0)} ({probability:.2f})"
