"""Turn the user's covariates into a numeric matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..ops.sparse import dense_columns, entries, from_entries, is_sparse, nonfinite_columns
from .labels import Label, warn_of_lookalikes
from .table import Table, find_column, in_rows, listing, warn
from .values import find_labels, holds_labels, to_codes, to_numbers

_MISSING_MARKS = {"?", "-", ".", "na", "n/a", "#n/a", "nan", "null"}


class Contrasts(NamedTuple):
    """From the m columns of the covariate matrix to the p of ``coef_``.

    Attributes:
        order: ``(m,)``, the matrix's columns with each category's labels in their own order.
        own: ``(p,)``, the column of each coefficient.
        reference: ``(p,)``, that of the first label which it is compared with, or else -1.
    """

    order: np.ndarray
    own: np.ndarray
    reference: np.ndarray

    @property
    def references(self) -> np.ndarray:
        """The columns of first labels."""
        return np.unique(self.reference[self.reference >= 0])

    def pairs(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``(..., m)`` at each coefficient's column, and at its reference or else 0."""
        return values[..., self.own], values[..., self.reference] * (self.reference >= 0)

    def of(self, coef: np.ndarray) -> np.ndarray:
        """``(..., m) -> (..., p)``."""
        return np.subtract(*self.pairs(coef)) + 0.0

    def either(self, mask: np.ndarray) -> np.ndarray:
        """Which contrasts have an effect, of a mask ``(..., m)``."""
        return np.logical_or(*self.pairs(mask))


@dataclass(frozen=True)
class CovariateSchema:
    """What was learned about the user's columns in ``fit``.

    A categorical column becomes one indicator for each label after its first, or, if it is in
    ``full_coding``, for every label. Either way ``coef_`` holds contrasts with the first label.

    Attributes:
        names: One for each of the user's columns; ``x0, x1, ...`` unless ``named``.
        labels: For each column its labels, or None if it is numeric.
        fill: For each column the median, or the code of the commonest label; None refuses gaps.
        full_coding: By position, the columns without a reference, and their labels' codes in the
            order of the indicators.
    """

    names: list[str]
    named: bool
    labels: list[list[Label] | None]
    fill: np.ndarray | None
    full_coding: dict[int, list[int]] | None = None

    @classmethod
    def learn(cls, table: Table, weights: np.ndarray, impute: bool) -> "CovariateSchema":
        """Rows of weight 0 only add their labels, so that they too can be predicted."""
        size = table.shape[1]
        names = table.names or [f"x{j}" for j in range(size)]
        labels: list[list[Label] | None] = [None] * size
        if isinstance(table.data, pd.DataFrame) and not table.is_sparse:
            labels = [
                _labels(c, _where(n), weights) for c, n in zip(table.columns(), names, strict=True)
            ]
        schema = cls(names, table.names is not None, labels, None)
        if not impute:
            return schema
        if table.is_sparse:
            matrix = table.as_sparse().tocsc()
            values: Any = (matrix[:, [j]].toarray()[:, 0] for j in range(size))
        else:
            values = schema._numbers(table).cpu().numpy().T
        fill = [_typical(*args, weights) for args in zip(values, labels, names, strict=True)]
        return cls(names, schema.named, labels, np.array(fill))

    def without_references(
        self, table: Table, weights: np.ndarray, exempt: Sequence[int]
    ) -> "CovariateSchema":
        """With an indicator for every label, where there are three or more and they are penalised.

        A sparse prior could else not single out the first label, whose effect would be all the
        others' coefficients at once. The indicators go in the order in which the rows show the
        labels, so that their names cannot matter. ``exempt`` are columns of the matrix.
        """
        coding, skipped = {}, set(self.sources[list(exempt)])
        for j, labels in enumerate(self.labels):
            if labels is not None and j not in skipped:
                codes = to_codes(
                    table.take_columns([j]).columns()[0], labels, _where(self.names[j])
                )
                seen = pd.unique(codes[(weights > 0) & ~np.isnan(codes)]).astype(int).tolist()
                if len(seen) > 2:
                    coding[j] = list(dict.fromkeys([*seen, *range(len(labels))]))
        return replace(self, full_coding=coding or None)

    @property
    def encoded_names(self) -> list[str]:
        """The name of each column of the matrix, such as ``age`` or ``soil[peat]``."""
        return [
            name if labels is None else f"{name}[{labels[min(code, len(labels) - 1)]}]"
            for j, (name, labels) in enumerate(zip(self.names, self.labels, strict=True))
            for code in self._codes(j)
        ]

    @property
    def sources(self) -> np.ndarray:
        """For each column of the matrix, the index of the user's column that it comes from."""
        widths = [len(self._codes(j)) for j in range(len(self.labels))]
        return np.repeat(np.arange(len(widths)), widths)

    @property
    def contrasts(self) -> "Contrasts":
        sources = self.sources
        codes = np.array([code for j in range(len(self.labels)) for code in self._codes(j)], int)
        order, reference = np.lexsort((codes, sources)), np.full(len(self.labels), -1)
        reference[sources[codes == 0]] = np.flatnonzero(codes == 0)
        own = order[codes[order] > 0]
        return Contrasts(order, own, reference[sources[own]])

    @property
    def contrast_names(self) -> list[str]:
        """Those of the columns of ``coef_``."""
        names = self.encoded_names
        return [names[j] for j in self.contrasts.own]

    def positions(self, keys: Any, argument: str) -> list[int]:
        """The matrix's columns that come from the user's: by name, by index or by a mask."""
        keys = [] if keys is None else [keys] if np.ndim(keys) == 0 else list(keys)
        if len(keys) == len(self.names) and all(isinstance(k, bool | np.bool_) for k in keys):
            keys = [name for name, flag in zip(self.names, keys, strict=True) if flag]
        chosen = [
            find_column(key, self.names, f"{argument} names {key!r}, which is not in X")
            for key in keys
        ]
        return np.flatnonzero(np.isin(self.sources, chosen)).tolist()

    def match(self, table: Table) -> Table:
        """New data's columns in the order of ``fit``: by name where both have names."""
        if self.names and table.shape[1] == 0 and table.names is not None:
            raise ValueError(f"X must hold the covariates of fit: {listing(self.names)}")
        if self.named and table.names is not None:
            return table.matched(self.names, "X")
        if table.shape[1] != len(self.names):
            raise ValueError(
                f"X has {table.shape[1]} features, but MixedMSSL is expecting "
                f"{len(self.names)} features as input."
            )
        if self.named and self.names != [str(j) for j in range(len(self.names))]:
            warn("X has no feature names, so its columns are taken in the order they had in fit")
        return table

    def encode(self, table: Table) -> Tensor:
        """The matrix ``(n, p)``, float32 or sparse if the data is. It may share its memory."""
        values = self._numbers(table)
        gaps, infinite = nonfinite_columns(values)

        def named(columns: list[int]) -> str:
            return f"columns {listing([self.names[j] for j in columns])}"

        def first(columns: list[int], test: Callable[[Tensor], Tensor]) -> str:
            rows = in_rows(table.labels, test(dense_columns(values, columns[:1])[:, 0].cpu()))
            return f"Column {self.names[columns[0]]!r} has that {rows}."

        if infinite:
            raise ValueError(
                f"X has infinite values (inf) in {named(infinite)}. {first(infinite, torch.isinf)}"
            )
        if gaps:
            if self.fill is None:
                raise ValueError(
                    f"X has missing values (NaN) in {named(gaps)}. Pass impute=True to MixedMSSL "
                    "to fill them with each column's median or commonest label. "
                    + first(gaps, torch.isnan)
                )
            values = _filled(values, self.fill)
        if all(labels is None for labels in self.labels):
            return values
        blocks = [
            column if self.labels[j] is None else column == column.new_tensor(self._codes(j))
            for j, column in enumerate(values.split(1, 1))
        ]
        return torch.cat([block.to(values.dtype) for block in blocks], 1)

    def _codes(self, j: int) -> Sequence[int]:
        """The labels that have indicators. A numeric column counts as having one, after a first."""
        return (self.full_coding or {}).get(j) or range(1, max(len(self.labels[j] or ()), 2))

    def _numbers(self, table: Table) -> Tensor:
        """One column for each of the user's, with codes for labels."""
        data = table.data
        is_plain = all(labels is None for labels in self.labels)
        if is_plain and table.is_sparse:
            matrix = table.as_sparse()
            places = (torch.from_numpy(x.astype(np.int64)) for x in (matrix.row, matrix.col))
            stored = matrix.data.astype(np.float32 if matrix.dtype == np.float32 else float)
            return from_entries(next(places), next(places), torch.from_numpy(stored), matrix.shape)
        if isinstance(data, pd.DataFrame):
            is_plain &= all(isinstance(d, np.dtype) and d.kind in "iuf" for d in data.dtypes)
        if not is_plain:
            columns = [
                to_numbers(c, _where(name)) if labels is None else to_codes(c, labels, _where(name))
                for c, name, labels in zip(table.columns(), self.names, self.labels, strict=True)
            ]
            return torch.from_numpy(np.stack(columns, 1))
        if isinstance(data, Tensor):
            return data if data.dtype == torch.float32 else data.double()
        array = np.asarray(data)
        array = array if array.dtype == np.float32 else array.astype(float, copy=False)
        # Torch takes neither negative strides nor read-only arrays.
        shareable = array.flags.writeable and min(array.strides) >= 0
        return torch.from_numpy(array if shareable else array.copy())


def _filled(X: Tensor, fill: np.ndarray) -> Tensor:
    if not is_sparse(X):
        return torch.where(X.isnan(), X.new_tensor(fill), X)
    rows, columns, values = entries(X)
    values = torch.where(values.isnan(), values.new_tensor(fill)[columns], values)
    return from_entries(rows, columns, values, X.shape)


def _where(name: str) -> str:
    return f"column {name!r} of X"


def _labels(column: pd.Series, where: str, weights: np.ndarray) -> list[Label] | None:
    if not holds_labels(column, where):
        return None
    labels = find_labels(column, where)
    codes = to_codes(column, labels, where)
    seen = np.unique(codes[~np.isnan(codes)]).astype(int)
    if len(seen) > max(len(column) / 2, 4) and (len(seen) > 20 or len(seen) > 0.9 * len(column)):
        raise ValueError(
            f"{where} looks like an identifier: it has {len(seen)} labels in {len(column)} rows, "
            f"such as {labels[seen[0]]!r}. Drop it, or make it the index."
        )
    if marks := [label for label in labels if str(label).casefold() in _MISSING_MARKS]:
        warn(
            f"{where} has the labels {listing(marks)}; if they mean a missing value, make them NaN"
        )
    warn_of_lookalikes([labels[code] for code in seen], where)
    first = int(codes[(weights > 0) & ~np.isnan(codes)].min(initial=len(labels)))  # the reference
    return labels[first:] + labels[:first]


def _typical(
    values: np.ndarray, labels: list[Label] | None, name: str, weights: np.ndarray
) -> float:
    seen = ~np.isnan(values) & (weights > 0)
    if not seen.any():
        raise ValueError(f"{_where(name)} is empty, so there is nothing to fill it with; drop it")
    values, weights = values[seen], weights[seen]
    if labels is not None:
        return float(np.bincount(values.astype(int), weights).argmax())
    order = values.argsort()
    below = weights[order].cumsum()
    middle = [below.searchsorted(below[-1] / 2, "left"), below.searchsorted(below[-1] / 2, "right")]
    return float(values[order][middle].mean())
