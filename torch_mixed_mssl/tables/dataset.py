"""The training rows as tensors on the standardised scale, with what it takes to go back."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..community import check_num_covariates
from ..distributions import Basis
from ..infer import require_memory
from ..links import Link, columns
from .composition import Composition, warn_of_total_as_offset
from .covariates import CovariateSchema
from .matrix import clear_columns, indicator_columns, repeated_columns
from .outcomes import OutcomeSchema, OutcomeTypes, diagnose
from .outliers import warn_of_outliers
from .rows import Rows, WeightKind
from .scaling import Scaling
from .table import listing, warn


@dataclass(frozen=True)
class Tensors:
    """The arguments of the Pyro program, on one device, and the links that go with them."""

    X: Tensor
    Y: Tensor  # in float64 and the user's units; the links standardise it
    offset: Tensor | None
    weights: Tensor
    links: list[Link]
    bases: dict[str, Basis] | None = None
    cluster_weights: Tensor | None = None  # (n,): the factor of weights that is a whole cluster's

    @classmethod
    def of(
        cls,
        X: Tensor,
        Y: Tensor,
        links: Sequence[Link],
        rows: Rows,
        offset: Tensor | None,
        scaling: Scaling,
    ) -> "Tensors":
        """Bring the rest to ``X``, which is standardised already."""
        offset = None if offset is None else offset.to(X.device)
        weights = torch.tensor(rows.weights, dtype=X.dtype, device=X.device)
        return cls(X, Y.to(X.device), offset, weights, scaling.links(links))

    @property
    def arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("X", "Y", "offset", "weights", "bases")}


@dataclass(frozen=True)
class Dataset:
    """What was learned from the training rows, and those of them that carry information.

    Attributes:
        kept: Mask of those rows among the user's.
        links: In the user's units, and without the limits of any row.
        limited: The outcomes that have censoring limits for each row.
        indicators: ``(p,)``, which columns of the covariate matrix hold only 0 and 1.
        unpenalized: Indices of the columns that are exempt from the penalty.
        had_offset: Whether the user gave one that new rows need too.
    """

    tensors: Tensors
    kept: np.ndarray
    covariates: CovariateSchema
    outcomes: OutcomeSchema
    links: list[Link]
    limited: list[int]
    indicators: np.ndarray
    unpenalized: list[int]
    scaling: Scaling
    weight_kind: WeightKind
    had_offset: bool
    composition: Composition | None

    @classmethod
    def learn(
        cls,
        every: Rows,
        weight_kind: WeightKind,
        outcome_types: OutcomeTypes,
        unpenalized: Any,
        impute: bool,
        dtype: torch.dtype | None,
        device: torch.device,
        keep_copies: bool,
        robust: bool,
        full_coding: bool,
        compositional: bool,
        has_community: bool,
    ) -> "Dataset":
        """Interpret, encode and standardise the rows. Without a ``dtype``, ``X`` keeps its own.

        With ``keep_copies``, duplicated covariates stay in, to share a probability. A ``robust``
        model needs no advice on outliers among the outcomes. ``full_coding`` gives a category
        no reference label. In a community, outcomes may be rare or without any record.
        """
        rows, kept = every.informative(weight_kind)
        assert rows.y is not None
        if rows.X.shape[1] == 0 and rows.X.names is None:
            raise ValueError(
                f"X has 0 feature(s) (shape={every.X.shape}) while a minimum of 1 is required. "
                "For a model without covariates, pass None."
            )
        require_memory(*rows.X.shape, rows.y.shape[1], 0, torch.float32, device, rows.X.num_stored)

        outcomes, links = OutcomeSchema.learn(rows.y, outcome_types, has_community)
        Y, offset = outcomes.encode(rows.y), rows.offsets(outcomes)
        columns.check_outcomes(rows.links(outcomes, links), Y, outcomes.names, rows.labels)
        diagnose(outcomes, Y, has_community)
        composition, needed = None, offset
        if compositional:
            composition, links = Composition.learn(links, outcomes, rows, Y)
            needed, offset = (composition.offsets(rows, outcomes, x) for x in (None, Y))
        else:
            warn_of_total_as_offset(links, Y, offset)
        links = list(columns.adapt(links, Y, offset))
        row_links = rows.links(outcomes, links)

        covariates = CovariateSchema.learn(every.X, every.weights * kept, impute)
        if full_coding:
            exempt = covariates.positions(unpenalized, "unpenalized")
            covariates = covariates.without_references(rows.X, rows.weights, exempt)
        exempt, X = covariates.positions(unpenalized, "unpenalized"), covariates.encode(rows.X)
        if has_community:  # its intercepts are those at the covariates' means
            check_num_covariates(X.shape[1])
            X = X.to_dense()
        indicators = indicator_columns(X)
        scaling = Scaling.learn(X, Y, row_links, offset, torch.from_numpy(rows.weights.copy()))
        warn_of_outliers(X, covariates.encoded_names, rows.labels, "X")
        advice = "" if robust else ", and if it is real, df=4 allows for heavy tails"
        values = outcomes.encode(rows.y, codes=False)
        if composition is not None:  # a large count may only be a deep row
            values[:, composition.outcomes] = 0
        warn_of_outliers(values, outcomes.names, rows.labels, "y", advice)
        X = scaling.covariates(X, dtype, device)
        scaling = _leave_out_redundant(X, scaling, covariates.encoded_names, exempt, keep_copies)

        limited = sorted(outcomes.position(key, "limits") for key in rows.limits)
        tensors = Tensors.of(X, Y, row_links, rows, offset, scaling)
        return cls(
            tensors,
            kept,
            covariates,
            outcomes,
            links,
            limited,
            indicators,
            exempt,
            scaling,
            weight_kind,
            needed is not None and bool(needed.any()),
            composition,
        )


def _leave_out_redundant(
    X: Tensor, scaling: Scaling, names: Sequence[str], preferred: Sequence[int], keep_copies: bool
) -> Scaling:
    """Zero the columns of the standardised ``X`` that repeat another, and say what is left out."""
    if constant := [names[j] for j in np.flatnonzero(np.isinf(scaling.x_scale)).tolist()]:
        warn(f"covariates {listing(constant)} are constant, so their coefficients are 0")
    copies = repeated_columns(X, preferred)
    copies = {j: i for j, i in copies.items() if not keep_copies or i in preferred}
    if not copies:
        return scaling
    pairs = listing([(names[j], names[i]) for j, i in sorted(copies.items())])
    warn(
        f"duplicated covariates: in each of {pairs} the first repeats the second, and is left at 0"
    )
    clear_columns(X, list(copies))
    x_scale = scaling.x_scale.copy()
    x_scale[list(copies)] = np.inf
    return dataclasses.replace(scaling, x_scale=x_scale)
