"""How ``random_effects`` enters a fit, and the warning for when it should have."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import stats

from ..random_effects import Community, Factors, TermSchema, learn_ranges
from ..results import Predictor, Record, checks
from ..tables import Dataset, Rows, WeightKind, listing, warn
from .settings import has_automatic_penalties

# Clustering is worth a warning if it is significant, and widens some standard error by a tenth.
_SIGNIFICANCE, _DESIGN_EFFECT = 1e-3, 1.2


class SortedTerms(NamedTuple):
    """The estimator's ``random_effects``, by kind."""

    factors: Factors | None
    community: Community | None
    over_rows: list[Any]  # groups, places and relatives, which ``TermSchema`` checks

    @classmethod
    def of(cls, given: Any) -> "SortedTerms":
        terms = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]

        def single(kind: type, advice: str) -> Any:
            found = [term for term in terms if isinstance(term, kind)]
            if len(found) > 1:
                raise ValueError(f"random_effects holds {kind.__name__} more than once; {advice}")
            return next(iter(found), None)

        return cls(
            single(Factors, "Factors(3) gives three"),
            single(Community, "one takes all traits"),
            [term for term in terms if not isinstance(term, Factors | Community)],
        )


def standardize(
    params: dict[str, Any],
    rows: Rows,
    kind: WeightKind,
    dtype: torch.dtype | None,
    device: torch.device,
) -> tuple[Dataset, TermSchema | None]:
    """The training rows, with the columns of any terms turned from covariates into bases."""
    _, community, terms = SortedTerms.of(params["random_effects"])

    def learn(rows: Rows, exempt: Any) -> Dataset:
        return Dataset.learn(
            rows,
            kind,
            params["outcome_types"],
            exempt,
            params["impute"],
            dtype,
            device,
            keep_copies=params["selection"] == "posterior",
            robust=params["df"] is not None,
            full_coding=has_automatic_penalties(params),
            compositional=params["compositional"],
            has_community=community is not None,
        )

    if not terms:
        return learn(rows, params["unpenalized"]), None
    used, _ = rows.informative(kind)
    schema = TermSchema.learn(terms, used.X, used.weights, params["impute"])
    exempt = schema.covariate_names(params["unpenalized"], "unpenalized")
    dataset = learn(dataclasses.replace(rows, X=schema.covariates(rows.X)), exempt)
    data = dataset.tensors
    if kind == "sampling":
        data = schema.with_sampling_weights(data, used.X, params["selection"] != "posterior")
    schema = learn_ranges(schema, used.X, dataclasses.replace(dataset, tensors=data))
    data = dataclasses.replace(data, bases=schema.bases(used.X, data.weights))
    return dataclasses.replace(dataset, tensors=data), schema


def warn_if_clustered(record: Record, rows: Rows, device: torch.device) -> None:
    """Point to ``Groups`` if the training residuals differ between the ``groups`` of the folds."""
    if rows.groups is None:
        return
    rows, _ = rows.informative(record.weight_kind)
    assert rows.groups is not None
    residuals = checks.quantile_residuals(Predictor(record, device), rows, record.seed).T
    level = _SIGNIFICANCE / len(residuals)
    flags = [_clusters(column, rows.groups, level) for column in residuals]
    if names := [name for name, flag in zip(record.outcomes.names, flags, strict=True) if flag]:
        warn(
            f"the residuals of outcomes {listing(names)} cluster by groups, so effects may be "
            "false. groups= only keeps rows together in folds; to model them, put the labels in X "
            "and pass random_effects=[Groups(column)]."
        )


def _clusters(residuals: np.ndarray, groups: np.ndarray, level: float) -> bool:
    """By the F test of a one-way analysis of variance, whose statistic is the design effect."""
    seen = np.isfinite(residuals)
    values, codes = residuals[seen], np.unique(groups[seen], return_inverse=True)[1]
    sizes = np.bincount(codes)
    between, within = len(sizes) - 1, len(values) - len(sizes)
    if min(between, within) < 1:
        return False
    means = (np.bincount(codes, values) / sizes)[codes]
    bar = max(stats.f.isf(level, between, within), _DESIGN_EFFECT)
    return bool(
        np.square(means - values.mean()).sum() / between
        > bar * np.square(values - means).sum() / within
    )
