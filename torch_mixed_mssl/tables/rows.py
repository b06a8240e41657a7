"""Everything that comes with the rows of one call: covariates, outcomes, weights and offsets."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..links import Censored, Continuous, Link
from .outcomes import OutcomeSchema, observed_rows
from .table import Table, check_aligned
from .values import to_numbers

Limits = Mapping[Any, tuple[Any, Any]]


@dataclass(frozen=True)
class Rows:
    """The user's arguments, checked against each other but not yet against a model."""

    X: Table
    y: Table | None
    weights: np.ndarray
    offset: Table | None
    limits: dict[Any, tuple[np.ndarray, np.ndarray]]
    groups: np.ndarray | None

    @classmethod
    def read(
        cls,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        offset: Any = None,
        limits: Limits | None = None,
        groups: Any = None,
    ) -> "Rows":
        covariates = Table.read(X, "X")
        if covariates.flat:
            raise ValueError(
                "X must have two dimensions. Reshape your data: X.reshape(-1, 1) for one "
                "covariate, or X.reshape(1, -1) for one row."
            )
        for size, unit in zip(covariates.shape, ("sample(s)", "feature(s)"), strict=True):
            if size == 0:
                raise ValueError(
                    f"X has 0 {unit} (shape={covariates.shape}) while a minimum of 1 is required."
                )
        optional = {"y": y, "sample_weight": sample_weight, "offset": offset, "groups": groups}
        tables = {name: Table.read(x, name) for name, x in optional.items() if x is not None}
        check_aligned(X=covariates, **tables)
        weights = np.ones(covariates.shape[0])
        if sample_weight is not None:
            weights = _one_column(tables["sample_weight"], "sample_weight")
            if not (np.isfinite(weights) & (weights >= 0)).all():
                raise ValueError("sample_weight must be finite and not negative")
            if not weights.any():
                raise ValueError("sample_weight is zero in every row")
        if any(
            not isinstance(pair, tuple | list) or len(pair) != 2 for pair in (limits or {}).values()
        ):
            raise ValueError(
                "limits maps each outcome to a pair (lower, upper); either may be None"
            )
        bounds = {
            key: (_limit(lower, -np.inf, covariates), _limit(upper, np.inf, covariates))
            for key, (lower, upper) in (limits or {}).items()
        }
        codes = (
            None if groups is None else pd.factorize(tables["groups"].columns()[0], sort=True)[0]
        )
        return cls(covariates, tables.get("y"), weights, tables.get("offset"), bounds, codes)

    def __len__(self) -> int:
        return len(self.weights)

    def take(self, rows: slice | np.ndarray) -> "Rows":
        """Some of the rows."""
        y, offset = (None if table is None else table.rows(rows) for table in (self.y, self.offset))
        limits = {key: (lower[rows], upper[rows]) for key, (lower, upper) in self.limits.items()}
        groups = None if self.groups is None else self.groups[rows]
        return Rows(self.X.rows(rows), y, self.weights[rows], offset, limits, groups)

    def chunks(self, size: int) -> Iterator["Rows"]:
        """The rows in order, ``size`` at a time."""
        return (self.take(slice(start, start + size)) for start in range(0, len(self), size))

    def informative(self) -> tuple["Rows", np.ndarray]:
        """Without the rows that have no weight or no outcome, and the mask of those kept."""
        if self.y is None or self.y.shape[1] == 0:
            raise ValueError("MixedMSSL requires y to be passed, but the target y is None or empty")
        kept = (self.weights > 0) & observed_rows(self.y)
        if kept.sum() < 2:
            raise ValueError(
                f"a fit needs 2 rows with an outcome, but there is {kept.sum()} sample"
            )
        if (total := self.weights[kept].sum()) < 2:
            raise ValueError(
                f"sample_weight says how many times a row counts, but sums to {total:g}"
            )
        return self if kept.all() else self.take(np.flatnonzero(kept)), kept

    def offsets(self, schema: OutcomeSchema) -> Tensor | None:
        """``(n, q)``, in float64."""
        table, size = self.offset, len(schema.names)
        if table is None:
            return None
        if schema.named and table.names is not None and table.shape[1] > 1:
            table = table.matched(schema.names, "offset")
        if table.shape[1] != size and not table.flat:
            raise ValueError(f"offset must have shape (n,) or (n, {size}), got {table.shape}")
        values = np.stack([to_numbers(column, "offset") for column in table.columns()], 1)
        if not np.isfinite(values).all():
            raise ValueError("offset has NaN or infinite values")
        return torch.from_numpy(values).expand(-1, size)

    def links(self, schema: OutcomeSchema, links: Sequence[Link]) -> list[Link]:
        """The links, with these rows' censoring limits."""
        links = list(links)
        for key, (lower, upper) in self.limits.items():
            k = schema.position(key, "limits")
            if not isinstance(link := links[k], Continuous | Censored):
                raise ValueError(f"limits apply to continuous outcomes, but {key!r} is {link!r}")
            if isinstance(link, Censored):
                lower, upper = lower.clip(min=float(link.lower)), upper.clip(max=float(link.upper))
            links[k] = Censored(lower, upper)
        return links


def _one_column(table: Table, what: str) -> np.ndarray:
    if not table.flat:
        raise ValueError(f"{what} must have one value a row, shape (n,); got {table.shape}")
    return to_numbers(table.columns()[0], what)


def _limit(limit: Any, default: float, covariates: Table) -> np.ndarray:
    if limit is None or np.ndim(limit) == 0:
        return np.full(covariates.shape[0], default if limit is None else float(limit))
    table = Table.read(limit, "limits")
    check_aligned(X=covariates, limits=table)
    values = _one_column(table, "a limit")
    return np.where(np.isnan(values), default, values)
