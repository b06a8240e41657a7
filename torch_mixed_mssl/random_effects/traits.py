"""From a user's table of traits to centred columns of numbers."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ..tables import (
    OutcomeSchema,
    find_labels,
    holds_labels,
    listing,
    to_codes,
    to_numbers,
    warn,
    warn_of_lookalikes,
)
from .species import count_species, find_species, is_by_position


class Traits(NamedTuple):
    """The t columns that enter the model, and the c effects that are reported."""

    matrix: np.ndarray  # (q, t)
    names: list[str]  # (c,)
    contrasts: np.ndarray  # (c, t): from the columns' effects to those in the user's units

    @classmethod
    def none(cls, num_outcomes: int) -> "Traits":
        return cls(np.zeros((num_outcomes, 0)), [], np.zeros((0, 0)))


def read_traits(traits: Any, outcomes: OutcomeSchema) -> Traits:
    """Numbers are standardised, each label gets an indicator, and a gap takes the mean."""
    frame = _rows_of(traits, outcomes)
    parts = {str(name): _encode(column, str(name)) for name, column in frame.items()}
    if constant := [name for name, part in parts.items() if not part.names]:
        warn(f"traits {listing(constant)} do not vary between the outcomes, and are left out")
    if gaps := [name for name, part in parts.items() if np.isnan(part.matrix).any()]:
        warn(f"traits {listing(gaps)} have gaps, which are taken as the mean of the other outcomes")
    return Traits(
        np.nan_to_num(np.hstack([part.matrix for part in parts.values()])),
        [name for part in parts.values() for name in part.names],
        block_diag(*(part.contrasts for part in parts.values())),
    )


def _rows_of(traits: Any, outcomes: OutcomeSchema) -> pd.DataFrame:
    if not isinstance(traits, pd.DataFrame | pd.Series):
        raise TypeError(f"traits must be a pandas frame indexed by outcome, not {type(traits)}")
    frame, where = pd.DataFrame(traits), "the index of traits"
    if frame.columns.astype(str).has_duplicates:
        raise ValueError(f"traits needs columns with distinct names, got {listing(list(frame))}")
    if pd.api.types.is_integer_dtype(frame.index):  # row numbers, as read_csv gives
        text = frame.select_dtypes(exclude="number")
        counts = {name: count_species(outcomes.names, x.dropna()) for name, x in text.items()}
        if 2 * max(counts.values(), default=0) >= len(outcomes.names):
            name = max(counts, key=counts.__getitem__)
            frame, where = frame.set_index(name), f"the column {name!r} of traits"
        elif is_by_position(frame.index, outcomes):
            frame = frame.set_axis(outcomes.names)
    if frame.shape[1] == 0:
        raise ValueError("traits has no column besides the outcomes' names")
    return frame.iloc[find_species(outcomes.names, frame.index, where)]


def _encode(column: pd.Series, name: str) -> Traits:
    """Gaps stay NaN."""
    where, nothing = f"trait {name!r}", Traits.none(len(column))
    if column.isna().all():
        return nothing
    if not holds_labels(column, where):
        values = to_numbers(column, where)
        if (bad := np.isinf(values)).any():
            raise ValueError(f"{where} is infinite for {listing(list(column.index[bad]))}")
        if not np.nanmax(values) > np.nanmin(values):
            return nothing
        scale = np.nanstd(values)
        return Traits((values - np.nanmean(values))[:, None] / scale, [name], np.eye(1) / scale)
    labels = find_labels(column, where)
    codes = to_codes(column, labels, where)
    seen = np.unique(codes[~np.isnan(codes)]).astype(int)
    if len(seen) < 2:
        return nothing
    if len(seen) == len(column):
        raise ValueError(f"{where} has a label for every outcome, so nothing is shared; drop it")
    warn_of_lookalikes([labels[code] for code in seen], where)
    indicators = np.where(np.isnan(codes)[:, None], np.nan, codes[:, None] == seen)
    # Every label has a column, so that the prior does not depend on which one is the first.
    contrasts = np.eye(len(seen))[1:] - np.eye(len(seen))[0]
    if len(seen) == 2:
        indicators, contrasts = indicators[:, 1:], np.eye(1)
    names = [f"{name}[{labels[code]}]" for code in seen[1:]]
    return Traits(indicators - np.nanmean(indicators, 0), names, contrasts)
