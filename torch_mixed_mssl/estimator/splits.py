"""scikit-learn's splitters and ``groups``, as the splits that ``MCECM.tune`` takes."""

import numbers
from typing import Any

import numpy as np
from sklearn.model_selection import GroupKFold, check_cv

from ..tables import Dataset, to_numpy


def make_splits(cv: Any, groups: np.ndarray | None, dataset: Dataset) -> Any:
    """``cv`` itself where ``tune`` can draw the folds, or else indices among the rows kept."""
    kept = dataset.kept
    if cv is None or isinstance(cv, numbers.Integral):
        if groups is None or (cv is not None and cv < 2):
            return cv
        splitter = GroupKFold(min(cv or GroupKFold().n_splits, max(len(set(groups[kept])), 2)))
        return list(splitter.split(groups[kept], groups=groups[kept]))

    # The user's splitter sees every row, so that the indices it was built with still hold.
    target = np.full((len(kept), len(dataset.links)), -1.0)
    target[kept] = np.nan_to_num(to_numpy(dataset.tensors.Y), nan=-1)
    # Stratifying splitters take one column: they get the outcome with the fewest distinct values.
    strata = min(target.T, key=lambda column: len(np.unique(column)))
    place = kept.cumsum() - 1
    splits = [
        (place[train][kept[train]], place[test][kept[test]])
        for train, test in check_cv(cv).split(target, strata, groups)
    ]
    splits = [(train, test) for train, test in splits if len(train) and len(test)]
    if not splits:
        raise ValueError("cv gave no split with both training and held-out rows")
    return splits
