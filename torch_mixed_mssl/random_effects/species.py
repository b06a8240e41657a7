"""Find the outcomes among the names of a table of traits, or of a tree."""

import difflib
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..tables import Label, OutcomeSchema, as_label, label_key, listing, match_labels


def find_species(outcomes: list[str], labels: Sequence[object], where: str) -> np.ndarray:
    """Each outcome's position ``(q,)`` among ``labels``, in which a space matches an underscore."""
    known = [as_label(label) for label in labels]
    places = _places(outcomes, known)
    if absent := [name for name, place in zip(outcomes, places, strict=True) if place < 0]:
        unused = [str(known[j]) for j in np.setdiff1d(np.arange(len(known)), places)]
        raise ValueError(
            f"{where} lacks the outcomes {listing(absent, 10)}"
            + _nearest(absent[:3], unused or [str(label) for label in known])
        )
    keys, counts = [label_key(x, keep_case=True) for x in known], np.bincount(places)
    for name, place in zip(outcomes, places, strict=True):
        if keys.count(keys[place]) > 1:
            raise ValueError(f"{where} has {name!r} more than once")
        if counts[place] > 1:
            twins = [other for other, at in zip(outcomes, places, strict=True) if at == place]
            raise ValueError(f"the outcomes {listing(twins)} are all {known[place]!r} in {where}")
    return places


def count_species(outcomes: list[str], labels: Sequence[object]) -> int:
    """How many of the outcomes are among ``labels``."""
    return int((_places(outcomes, [as_label(label) for label in labels]) >= 0).sum())


def is_by_position(index: pd.Index, outcomes: OutcomeSchema) -> bool:
    """Whether neither side has names, so that row k can only be outcome k."""
    return not outcomes.named and index.equals(pd.RangeIndex(len(outcomes.names)))


def _places(outcomes: list[str], known: list[Label]) -> np.ndarray:
    left, right = ([_spaced(name) for name in names] for names in (outcomes, known))
    places = match_labels(outcomes, known, keep_case=True)
    return np.where(places < 0, match_labels(left, right, keep_case=True), places)


def _spaced(name: object) -> str:
    return str(name).replace("_", " ")


def _nearest(names: list[str], candidates: list[str]) -> str:
    by_key = {_spaced(name).casefold(): name for name in candidates}
    return "".join(
        f"; the nearest match of {name!r} is {by_key[match]!r}"
        for name in names
        for match in difflib.get_close_matches(_spaced(name).casefold(), by_key, 1, cutoff=0)
    )
