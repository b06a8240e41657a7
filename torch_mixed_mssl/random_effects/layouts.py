"""Where a term's effects lie, as learned in ``fit``. These fields are part of the saved format."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..distributions import Basis
from ..tables import Label, Table, find_lookalike, listing, match_labels, to_codes, warn
from .columns import as_dates, column_of, merge_spellings, read_labels, read_numbers

_EARTH_RADIUS = 6371.0  # kilometres


class Loadings(NamedTuple):
    """Some rows' effects: ``basis @ U``, plus a part of which the training rows say nothing."""

    basis: Basis
    novel: Tensor  # (n,): that part's factor on a draw from the prior
    unit: Tensor  # (n,): equal in the rows that share that draw
    is_known: Tensor  # (n,): whether the level had training rows

    def like(self, other: Tensor) -> "Loadings":
        indices = (x.to(other.device) for x in (self.unit, self.is_known))
        return Loadings(self.basis.like(other), self.novel.to(other), *indices)


@dataclass(frozen=True)
class Levels:
    """The shifts of groups, or their slopes on the column ``slope``, standardised.

    Attributes:
        fill: What a gap in that column stands for.
        category: If the column holds labels: those, and the position of the one whose indicator
            has these slopes.
    """

    name: str
    column: str
    labels: list[Label]
    slope: str | None = None
    center: float = 0.0
    scale: float = 1.0
    fill: float | None = None
    category: tuple[list[Label], int] | None = None

    @property
    def size(self) -> float:
        """The term's variance over the training rows, if its effects have variance 1."""
        return 1.0

    @property
    def description(self) -> str:
        return f"{len(self.labels)} {'levels' if self.slope is None else 'slopes'}"

    def loadings(self, table: Table) -> Loadings:
        codes, labels = read_labels(table, self.column)
        places = _positions(labels, self.labels, self.column)
        index = torch.from_numpy(places[codes])
        factor, is_known = torch.ones_like(index, dtype=torch.float64), index >= 0
        if self.slope is not None:
            factor *= torch.from_numpy((self.slope_values(table) - self.center) / self.scale)
        if (places < 0).any():  # spellings of one new level share its draw
            codes = merge_spellings(labels)[0][codes]
        multiplier = None if self.slope is None and is_known.all() else factor * is_known
        basis = Basis.groups(index.clamp(min=0), len(self.labels), multiplier)
        return Loadings(basis, factor * ~is_known, torch.from_numpy(codes), is_known)

    def cells(self, table: Table) -> np.ndarray:
        """``(n,)``, equal in the training rows that share an effect."""
        codes, labels = read_labels(table, self.column)
        return merge_spellings(labels)[0][codes]

    def slope_values(self, table: Table) -> np.ndarray:
        """``(n,)``, in the user's units."""
        assert self.slope is not None
        if self.category is None:
            return read_numbers(table, self.slope, self.fill)
        labels, code = self.category
        codes = to_codes(column_of(table, self.slope), labels, f"column {self.slope!r} of X")
        return (np.nan_to_num(codes, nan=-1 if self.fill is None else self.fill) == code) * 1.0

    def at_levels(self, effects: np.ndarray) -> tuple[pd.Index, np.ndarray]:
        """The levels, and ``effects`` ``(r, q)`` as ``(levels, q)``."""
        return pd.Index(self.labels, name=self.column), effects / self.scale


@dataclass(frozen=True)
class Places:
    """A Gaussian process, as a regression on its values at ``knots``.

    Attributes:
        places: ``(levels, d)``, the distinct coordinates of the training rows.
        knots: ``(m, d)``, some of those.
        projection: ``(m, r)``, from a place's correlations with the knots to its row of the basis.
        missed: The share of the variance that the basis misses in a typical training row. The
            residuals have taken it up.
        size: As in :class:`Levels`, less what all rows have in common.
        dates: The columns that held dates, each with its time zone or else an empty text.
    """

    name: str
    columns: list[str]
    lonlat: bool
    places: np.ndarray
    knots: np.ndarray
    range: float
    projection: np.ndarray
    missed: float = 0.0
    size: float = 1.0
    dates: dict[str, str] | None = None

    @property
    def description(self) -> str:
        text = f"{len(self.places)} places, range {self.range:.3g}{' km' * self.lonlat}"
        if len(self.knots) == len(self.places):
            return text
        return f"{text}, {len(self.knots)} knots that hold {1 - self.missed:.0%} of its variance"

    def loadings(self, table: Table) -> Loadings:
        places, codes = distinct_rows(read_places(table, self.columns, self.lonlat))
        features, index = self.features(places), torch.from_numpy(codes)
        novel = (1 - self.missed - features.square().sum(1)).clamp(min=0).sqrt()[index]
        basis = Basis.dense(features, None if len(places) == len(index) else index)
        return Loadings(basis, novel, index, torch.ones_like(index, dtype=torch.bool))

    def cells(self, table: Table) -> np.ndarray:
        """Each row's nearest knot."""
        places, codes = distinct_rows(read_places(table, self.columns, self.lonlat))
        return distances(places, self.knots, self.lonlat).argmin(1).numpy()[codes]

    def features(self, places: np.ndarray) -> Tensor:
        """``(levels, d) -> (levels, r)``."""
        correlation = distances(places, self.knots, self.lonlat).div_(-self.range).exp_()
        return correlation @ correlation.new_tensor(self.projection)

    def at_levels(self, effects: np.ndarray) -> tuple[pd.Index, np.ndarray]:
        frame = pd.DataFrame(self.places, columns=self.columns)
        for name, zone in (self.dates or {}).items():
            frame[name] = as_dates(frame[name].to_numpy(), zone)
        return frame.set_index(self.columns).index, self.features(self.places).numpy() @ effects

    def warn_of_other_units(self, table: Table) -> None:
        """If nearly all these rows are far from the training places, or shrunk towards 0."""
        sample = table.rows(slice(None, None, 1 + table.shape[0] // 1000))
        places = read_places(sample, self.columns, self.lonlat)
        extent = float(distances(self.knots, self.knots, self.lonlat).max())
        nearest = distances(places, self.knots, self.lonlat).amin(1).numpy()
        is_far = np.quantile(nearest, 0.1) > max(extent, 3 * self.range)
        # Kilometres, read as metres, all fall in one corner of the training region.
        is_shrunk = np.abs(places).max() < np.abs(self.knots).max() / 500
        if is_far or (is_shrunk and len(np.setdiff1d(places, self.places)) >= 10):
            spans = [
                ", ".join(f"{x.min():.6g} to {x.max():.6g}" for x in rows.T)
                for rows in (places, self.places)
            ]
            warn(
                f"nearly every row is far from {'all' if is_far else 'most'} training places of "
                f"{self.name!r}: {listing(self.columns)} run from {spans[0]} here, and from "
                f"{spans[1]} in fit. Are they in the same units, and from the same origin? Dates "
                "count as days since 1970."
            )

    def rotated(self, rotation: np.ndarray) -> Self:
        """For the basis times ``rotation``."""
        return dataclasses.replace(self, projection=self.projection @ rotation)


@dataclass(frozen=True)
class Relatives:
    """Individuals, as a regression on those that have training rows, whose mean variance is 1.

    Attributes:
        features: ``(levels, r)``, each one's row of the basis.
        novel: ``(levels,)``, the standard deviation that this leaves.
    """

    name: str
    column: str
    labels: list[Label]
    features: np.ndarray
    novel: np.ndarray

    @property
    def size(self) -> float:
        return 1.0

    @property
    def description(self) -> str:
        return f"{len(self.labels)} individuals, rank {self.features.shape[1]}"

    def loadings(self, table: Table) -> Loadings:
        codes, labels = read_labels(table, self.column)
        rows = find_individuals(labels, self.labels, self.column)
        rows, codes = np.unique(rows[codes], return_inverse=True)
        index, novel = torch.from_numpy(codes), torch.from_numpy(self.novel[rows][codes])
        return Loadings(
            Basis.dense(torch.from_numpy(self.features[rows]), index), novel, index, novel == 0
        )

    def cells(self, table: Table) -> np.ndarray:
        codes, labels = read_labels(table, self.column)
        return find_individuals(labels, self.labels, self.column)[codes]

    def at_levels(self, effects: np.ndarray) -> tuple[pd.Index, np.ndarray]:
        return pd.Index(self.labels, name=self.column), self.features @ effects

    def rotated(self, rotation: np.ndarray) -> Self:
        return dataclasses.replace(self, features=self.features @ rotation)


Layout = Levels | Places | Relatives


def read_places(table: Table, columns: list[str], lonlat: bool) -> np.ndarray:
    """``(n, d)``."""
    places = np.stack([read_numbers(table, name) for name in columns], 1)
    limits = (("longitude", 360), ("latitude", 90)) if lonlat else ()
    for name, values, (kind, limit) in zip(columns, places.T, limits, strict=False):
        if (beyond := values[np.abs(values) > limit]).size:
            raise ValueError(
                f"column {name!r} of X holds {beyond[0]:g}, which is no {kind} in degrees; "
                "lonlat=True takes the longitude first"
            )
    return places


def distinct_rows(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows in the order of their first appearance, and each row's index among them."""
    _, first, index = np.unique(values, axis=0, return_index=True, return_inverse=True)
    order = first.argsort()
    return values[first[order]], order.argsort()[index.reshape(-1)]


def cartesian(places: np.ndarray, lonlat: bool) -> np.ndarray:
    """On the sphere, distances are chords: nearly arcs, and valid for any kernel."""
    if not lonlat:
        return places
    east, north = np.radians(places).T
    axes = [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    return _EARTH_RADIUS * np.stack(axes, 1)


def distances(places: np.ndarray, others: np.ndarray, lonlat: bool) -> Tensor:
    """``(a, d), (b, d) -> (a, b)``."""
    start, end = (torch.from_numpy(np.array(cartesian(x, lonlat))) for x in (places, others))
    return torch.cdist(start, end, compute_mode="donot_use_mm_for_euclid_dist")


def find_individuals(labels: list[Label], known: list[Label], column: str) -> np.ndarray:
    """The labels' positions in a relationship matrix."""
    rows = match_labels(labels, known, keep_case=True)
    if absent := [label for label, row in zip(labels, rows, strict=True) if row < 0]:
        _, example = find_lookalike(absent, known) or (None, known[0])
        raise ValueError(
            f"column {column!r} of X holds {listing(absent, 10)}, which its relationship matrix "
            f"lacks; that has labels such as {example!r}"
        )
    return rows


def _positions(labels: list[Label], known: list[Label], column: str) -> np.ndarray:
    """The labels' positions among those ``known``, and -1 for a new one."""
    places = match_labels(labels, known, keep_case=True)
    new = [label for label, place in zip(labels, places, strict=True) if place < 0]
    if new and (pair := find_lookalike(new, known)):
        warn(
            f"column {column!r} of X holds {pair[0]!r}, which is taken as a new level, "
            f"not as {pair[1]!r}"
        )
    return places
