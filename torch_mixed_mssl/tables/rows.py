"""Everything that comes with the rows of one call: covariates, outcomes, weights and offsets."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..links import Censored, Continuous, Link
from .labels import label_key
from .outcomes import OutcomeSchema, observed_rows
from .table import Table, check_aligned, in_rows, warn
from .values import to_numbers

Limits: TypeAlias = Mapping[Any, tuple[Any, Any]] | pd.DataFrame
WeightKind = Literal["frequency", "sampling"]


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
        optional = {"y": y, "sample_weight": sample_weight, "offset": offset, "groups": groups}
        tables = {name: Table.read(x, name) for name, x in optional.items() if x is not None}
        covariates = _no_covariates(list(tables.values())) if X is None else Table.read(X, "X")
        if covariates.flat:
            raise ValueError(
                "X must have two dimensions. Reshape your data: X.reshape(-1, 1) for one "
                "covariate, or X.reshape(1, -1) for one row."
            )
        if covariates.shape[0] == 0:
            raise ValueError(
                f"X has 0 sample(s) (shape={covariates.shape}) while a minimum of 1 is required."
            )
        check_aligned(X=covariates, **tables)
        if covariates.index is None:  # messages name a row as the user does
            indexes = (table.index for table in tables.values() if table.index is not None)
            covariates = replace(covariates, index=next(indexes, None))
        weights = np.ones(covariates.shape[0])
        if sample_weight is not None:
            weights = _one_column(tables["sample_weight"], "sample_weight")
            if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
                raise ValueError(
                    f"sample_weight must be finite and not negative, but is {weights[bad][0]:g} "
                    + in_rows(covariates.labels, bad)
                )
            if not weights.any():
                raise ValueError("sample_weight is zero in every row")
        bounds = _read_limits(limits, covariates)
        codes = None if groups is None else _group_codes(tables["groups"].columns()[0])
        return cls(covariates, tables.get("y"), weights, tables.get("offset"), bounds, codes)

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def labels(self) -> pd.Index:
        return self.X.labels

    def weight_kind(self) -> WeightKind:
        """What the weights look like: only whole numbers can say how often a row occurs."""
        weights = self.weights[self.weights > 0]
        if (weights != weights.round()).any():
            return "sampling"
        if weights.mean() > 5:  # hardly any table repeats its rows that often
            warn(
                f"sample_weight holds whole numbers that average {weights.mean():.3g}, and each "
                "row was taken to occur that often. For survey weights, which would make noise "
                "look like effects, pass weight_kind='sampling'; to confirm, 'frequency'."
            )
        return "frequency"

    def take(self, rows: slice | np.ndarray) -> "Rows":
        """Some of the rows."""
        y, offset = (None if table is None else table.rows(rows) for table in (self.y, self.offset))
        limits = {key: (lower[rows], upper[rows]) for key, (lower, upper) in self.limits.items()}
        groups = None if self.groups is None else self.groups[rows]
        return Rows(self.X.rows(rows), y, self.weights[rows], offset, limits, groups)

    def without_outcomes(self) -> "Rows":
        return replace(self, y=None)

    def chunks(self, size: int) -> Iterator["Rows"]:
        """The rows in order, ``size`` at a time."""
        return (self.take(slice(start, start + size)) for start in range(0, len(self), size))

    def informative(self, kind: WeightKind) -> tuple["Rows", np.ndarray]:
        """Without the rows that have no weight or no outcome, and the mask of those kept.

        Sampling weights are scaled to sum to the number of equal rows that are as informative
        (Kish's effective size). The variance of a score is then what its curvature says.
        """
        if self.y is None or self.y.shape[1] == 0:
            raise ValueError("MixedMSSL requires y to be passed, but the target y is None or empty")
        kept = (self.weights > 0) & observed_rows(self.y)
        if kept.sum() < 2:
            raise ValueError(
                f"a fit needs 2 rows with an outcome, but there is {kept.sum()} sample"
            )
        rows = self if kept.all() else self.take(np.flatnonzero(kept))
        if kind == "sampling":
            shares = rows.weights / rows.weights.max()
            rows = replace(rows, weights=shares * shares.sum() / (shares @ shares))
        if (total := rows.weights.sum()) < 2:
            raise ValueError(
                f"sample_weight says how many times a row counts, but sums to {total:g}; for "
                "shares, pass weight_kind='sampling'"
                if kind == "frequency"
                else f"sample_weight is so uneven that the rows are worth only {total:.3g}"
            )
        return rows, kept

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
        if (bad := ~np.isfinite(values)).any():
            raise ValueError(
                f"offset has NaN or infinite values: {values[bad][0]} "
                f"{in_rows(self.labels, bad.any(1))}. If a row has no exposure, drop it."
            )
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
            if (crossed := lower >= upper).any():
                raise ValueError(
                    f"every lower limit must be below its upper limit, but that of {key!r} is not "
                    + in_rows(self.labels, crossed)
                )
            links[k] = Censored(lower, upper)
        return links


def _one_column(table: Table, what: str) -> np.ndarray:
    if not table.flat:
        raise ValueError(f"{what} must have one value a row, shape (n,); got {table.shape}")
    return to_numbers(table.columns()[0], what)


def _group_codes(column: pd.Series) -> np.ndarray:
    """Spellings of one label get one code, and gaps -1."""
    codes, distinct = pd.factorize(column, sort=True)
    keys = pd.Series([label_key(value, keep_case=True) for value in distinct], dtype=object)
    return np.append(pd.factorize(keys)[0], -1)[codes]


def _no_covariates(others: list[Table]) -> Table:
    """A frame without columns, with the rows of the other arguments, or else with one."""
    indexes = [table.index for table in others if table.index is not None]
    labels = indexes[0] if indexes else others[0].labels if others else pd.RangeIndex(1)
    return Table.read(pd.DataFrame(index=labels), "X")


def _read_limits(limits: Limits | None, X: Table) -> dict[Any, tuple[np.ndarray, np.ndarray]]:
    if isinstance(limits, pd.DataFrame):
        if limits.columns.nlevels != 2 or not {side for _, side in limits} <= {"lower", "upper"}:
            raise ValueError(
                "a frame of limits has columns such as ('toxin', 'lower') or ('toxin', 'upper'); "
                f"got {list(limits)[:5]}"
            )
        limits = {
            key: (limits.get((key, "lower")), limits.get((key, "upper"))) for key, _ in limits
        }
    if not isinstance(limits, Mapping | None) or any(
        not isinstance(pair, tuple | list) or len(pair) != 2 for pair in (limits or {}).values()
    ):
        raise ValueError("limits maps each outcome to a pair (lower, upper); either may be None")
    return {
        key: (_limit(lower, -np.inf, X), _limit(upper, np.inf, X))
        for key, (lower, upper) in (limits or {}).items()
    }


def _limit(limit: Any, default: float, X: Table) -> np.ndarray:
    if limit is None or np.ndim(limit) == 0:
        return np.full(X.shape[0], default if limit is None else float(limit))
    # A splitter does not look inside a dict, so a fold's rows are found by their labels.
    is_longer = len(limit) > X.shape[0]
    if is_longer and isinstance(limit, pd.Series) and X.index is not None:
        is_longer = not (limit.index.is_unique and X.index.isin(limit.index).all())
        limit = limit if is_longer else limit.loc[X.index]
    if is_longer:
        raise ValueError(
            f"Found inconsistent numbers of samples (rows): X has {X.shape[0]}, limits has "
            f"{len(limit)}. For cross-validation, give limits as a frame, with columns such as "
            "('toxin', 'lower')."
        )
    table = Table.read(limit, "limits")
    check_aligned(X=X, limits=table)
    values = _one_column(table, "a limit")
    return np.where(np.isnan(values), default, values)
