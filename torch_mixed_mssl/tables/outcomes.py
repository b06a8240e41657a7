"""Work out the type of each outcome, and turn the user's outcomes into numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..links import Binary, Censored, Continuous, Link, Ordinal, Reads
from ..links import columns as link_columns
from .labels import Label
from .table import Table, find_column, in_rows, listing, warn
from .values import find_labels, holds_labels, to_codes, to_numbers

OutcomeTypes = str | Link | Sequence[str | Link | None] | Mapping[Any, str | Link] | None
_FEW = 5


@dataclass(frozen=True)
class OutcomeSchema:
    """What was learned about the outcomes in ``fit``.

    Attributes:
        names: ``y0, y1, ...`` unless ``named``.
        flat: Whether ``y`` had one dimension.
        labels: For each binary or ordinal outcome, the user's value of each level; else None.
    """

    names: list[str]
    named: bool
    flat: bool
    labels: list[list[Label] | None]

    @classmethod
    def learn(
        cls, table: Table, outcome_types: OutcomeTypes, allow_empty: bool = False
    ) -> tuple["OutcomeSchema", list[Link]]:
        """The schema, and a link for each outcome. An empty one is like the others of its type."""
        names = table.names or [f"y{k}" for k in range(table.shape[1])]
        declared, columns = _declared_links(outcome_types, names), table.columns()
        is_empty = [allow_empty and column.isna().all() for column in columns]
        found = {
            k: _interpret(columns[k], names[k], declared[k])
            for k in range(len(names))
            if not is_empty[k]
        }
        kinds = [
            found.get(k) or _like_others(names[k], declared[k], list(found.values()))
            for k in range(len(names))
        ]
        links, labels = zip(*kinds, strict=True)
        whole = [
            name
            for name, column, given, link in zip(names, columns, declared, links, strict=True)
            if given is None
            and isinstance(link, Continuous)
            and column.notna().any()
            and _is_whole(to_numbers(column, name))
        ]
        if whole:
            warn(
                f"outcomes {listing(whole)} hold whole numbers, and were taken as continuous. To "
                f"confirm or change that, pass outcome_types={{{whole[0]!r}: 'continuous'}}, or "
                "'count' or 'ordinal'."
            )
        return cls(names, table.names is not None, table.flat, list(labels)), list(links)

    def encode(
        self, table: Table, what: str = "y", partial: bool = False, codes: bool = True
    ) -> Tensor:
        """``(n, q)`` in float64, with codes for labels. With ``partial``, columns may be absent.

        Without ``codes``, an outcome that has :meth:`level_values` keeps its own numbers.
        """
        names = self.names
        if self.named and table.names is not None:
            if partial:
                if unknown := [name for name in table.names if name not in names]:
                    raise ValueError(
                        f"{what} has columns that are not outcomes: {listing(unknown)}"
                    )
                names = table.names
            table = table.matched(names, what)
        elif table.shape[1] != len(names):
            raise ValueError(
                f"{what} has {table.shape[1]} columns, but there are {len(names)} outcomes"
            )
        values = np.full((table.shape[0], len(self.names)), np.nan)
        for name, column in zip(names, table.columns(), strict=True):
            k, where = self.names.index(name), f"column {name!r} of {what}"
            labels = self.labels[k] if codes or self.level_values(k) is None else None
            if labels and _are_words(labels) and pd.api.types.is_numeric_dtype(column):
                labels = list(range(len(labels)))  # codes, such as sample() returns
            if labels is None or _are_numbers(labels):
                column = pd.Series(to_numbers(column, where), column.index)
            values[:, k] = column if labels is None else to_codes(column, labels, where)
        return torch.from_numpy(values)

    def level_values(self, k: int) -> np.ndarray | None:
        """The number that stands for each level of an ordinal outcome whose labels are numbers."""
        labels = self.labels[k]
        return (
            np.array(labels, float) if labels and len(labels) > 2 and _are_numbers(labels) else None
        )

    def as_numbers(self, codes: np.ndarray) -> np.ndarray:
        """Encoded outcomes ``(..., q)``, with :meth:`level_values` in place of their codes."""
        values = codes.copy()
        for k in range(len(self.names)):
            if (levels := self.level_values(k)) is not None:
                values[..., k] = np.interp(codes[..., k], np.arange(len(levels)), levels)
        return values

    def position(self, key: object, argument: str) -> int:
        """The index of the outcome that a name or an index stands for."""
        return find_column(key, self.names, f"{argument} names {key!r}, which is not an outcome")


def type_name(link: Link) -> str:
    """The name that ``outcome_types`` has for a link, or else its description."""
    if isinstance(link, Reads):
        return "count"
    return next(
        (name for name, kind in link_columns.NAMED_LINKS.items() if type(link) is kind), repr(link)
    )


def observed_rows(table: Table) -> np.ndarray:
    """Mask of the rows that have any outcome."""
    columns = table.columns()
    blank = (c.isna() | (c.dtype.kind == "O" and c.astype(str).str.strip() == "") for c in columns)
    return ~np.logical_and.reduce([mask.to_numpy(dtype=bool) for mask in blank])


def diagnose(schema: OutcomeSchema, outcomes: Tensor, allow_rare: bool = False) -> None:
    """Warn about outcomes ``(n, q)`` that can be fitted, but say little."""
    constant, rare, copies = [], [], []
    first_with: dict[bytes, str] = {}
    for name, labels, column in zip(schema.names, schema.labels, outcomes.numpy().T, strict=True):
        counts = np.unique(column[~np.isnan(column)], return_counts=True)[1]
        if len(counts) == 0 or (allow_rare and labels and counts.sum() - counts.max() < _FEW):
            continue
        if len(counts) == 1:
            constant.append(name)
            continue
        if labels is not None and counts.sum() - counts.max() < min(_FEW, counts.sum() / 10):
            rare.append(name)
        if (original := first_with.setdefault(column.tobytes(), name)) != name:
            copies.append(f"{name!r} repeats {original!r}")
    if constant:
        warn(f"outcomes {listing(constant)} are constant, so only their intercepts mean anything")
    if rare:
        warn(
            f"outcomes {listing(rare)} vary in fewer than {_FEW} rows; their effects are unreliable"
        )
    if copies:
        warn(f"duplicated outcomes, which only the prior keeps apart: {', '.join(copies)}")


def _declared_links(outcome_types: OutcomeTypes, names: list[str]) -> list[Link | None]:
    kinds: list[str | Link | None]
    if isinstance(outcome_types, Mapping):
        kinds = [None] * len(names)
        for key, kind in outcome_types.items():
            kinds[find_column(key, names, f"outcome_types names {key!r}, which is not in y")] = kind
    elif outcome_types is None or isinstance(outcome_types, str | Link):
        kinds = [outcome_types] * len(names)
    else:
        kinds = list(outcome_types)
    if len(kinds) != len(names):
        raise ValueError(f"outcome_types has {len(kinds)} entries, but y has {len(names)} columns")
    links = [None if kind is None else link_columns.as_link(kind) for kind in kinds]
    for name, link in zip(names, links, strict=True):
        if isinstance(link, Censored) and (link.lower.dim() or link.upper.dim()):
            raise ValueError(
                f"limits that vary by row are data, not parameters: pass limits={{{name!r}: "
                "(lower, upper)} to fit, and to the methods that take new rows"
            )
    return links


def _interpret(column: pd.Series, name: str, link: Link | None) -> tuple[Link, list[Label] | None]:
    """The link of one outcome, and its labels if it has levels."""
    where = f"column {name!r} of y"
    if column.isna().all():
        raise ValueError(f"{where} has no observed value; drop it, or predict it with a Community")
    if link is not None and not isinstance(link, Binary | Ordinal):
        return link, None
    if holds_labels(column, where):
        return _from_labels(column, where, link)
    values = to_numbers(column, where)
    if np.isnan(values).all():
        raise ValueError(f"{where} has no observed value")
    if np.isinf(values).any():
        raise ValueError(f"{where} has an infinite value {in_rows(column.index, np.isinf(values))}")
    levels = np.unique(values[~np.isnan(values)])
    if isinstance(link, Ordinal):
        return _ordinal_of_numbers(levels, link, where)
    if set(levels) <= {0, 1}:
        return link or Binary(), [0, 1]
    if len(levels) == 2 and (link is not None or _is_whole(levels)):
        return link or Binary(), _as_labels(levels)
    if link is None:
        return Continuous(), None
    raise ValueError(f"{where} is declared binary, but holds {listing(_as_labels(levels), 8)}")


def _like_others(
    name: str, link: Link | None, others: list[tuple[Link, list[Label] | None]]
) -> tuple[Link, list[Label] | None]:
    """The link and the labels of an outcome without records."""
    if link is not None and not isinstance(link, Binary | Ordinal):
        return link, None
    alike = [x for x in others if link is None or type(x[0]) is type(link)]
    size = 2 if isinstance(link, Binary) else getattr(link, "num_levels", None)
    alike = [x for x in alike if size is None or len(x[1] or ()) == size]
    if len({(repr(other), repr(labels)) for other, labels in alike}) == 1:
        return alike[0]
    if link is None or size is None:
        raise ValueError(
            f"column {name!r} of y has no observed value, and the other outcomes do not tell its "
            "type; declare it in outcome_types, with the number of any levels"
        )
    return link, list(range(size))


def _from_labels(column: pd.Series, where: str, link: Link | None) -> tuple[Link, list[Label]]:
    labels = find_labels(column, where)
    ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    if len(labels) > 2 and (isinstance(link, Binary) or not (ordered or link)):
        labels = find_labels(column.astype(object), where)  # without categories that never occur
    if len(labels) == 1:
        raise ValueError(
            f"{where} is constant: it holds only {labels[0]!r}. Drop it, or declare its other "
            "label in a pandas Categorical."
        )
    if isinstance(link, Ordinal) and link.num_levels not in (None, len(labels)):
        raise ValueError(f"{where} has {len(labels)} labels, but is declared as {link!r}")
    if len(labels) == 2:
        return link if isinstance(link, Binary) else Binary(), labels
    if (
        len(labels) > 2
        and not isinstance(link, Binary)
        and (ordered or (link and _are_numbers(labels)))
    ):
        return Ordinal(len(labels)), labels
    raise ValueError(
        f"{where} has the labels {listing(labels, 8)}. A binary outcome has two, and an ordinal "
        "one needs its order: use pandas.Categorical(values, categories, ordered=True)."
    )


def _ordinal_of_numbers(levels: np.ndarray, link: Ordinal, where: str) -> tuple[Link, list[Label]]:
    if link.num_levels is not None and len(levels) != link.num_levels:
        first = int(levels[-1] == link.num_levels)
        return link, list(range(first, first + link.num_levels))
    if link.num_levels is None and _is_whole(levels) and np.ptp(levels) < 2 * len(levels):
        levels = np.arange(levels[0], levels[-1] + 1)  # a level in between may just be absent
    try:
        return Ordinal(len(levels)), _as_labels(levels)
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from None


def _as_labels(levels: np.ndarray) -> list[Label]:
    return [int(level) if level.is_integer() else level for level in levels.tolist()]


def _are_numbers(labels: Sequence[Label]) -> bool:
    return all(type(label) in (int, float) for label in labels)


def _are_words(labels: Sequence[Label]) -> bool:
    return all(isinstance(label, str) and not label[:1].isdigit() for label in labels)


def _is_whole(values: np.ndarray) -> bool:
    return bool(np.all(np.isnan(values) | (values == np.floor(values))))
