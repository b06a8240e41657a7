"""All the terms of a model, and which columns of ``X`` they take."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from ..distributions import Basis
from ..tables import CovariateSchema, Table, Tensors, find_column, listing, to_numpy, warn
from .layouts import Layout, Levels, Places, Relatives
from .learning import learn_levels, learn_places, learn_relatives
from .terms import Column, Groups, Related, Spatial
from .weights import split_weights

# The columns of the table of variances that are not terms.
RESERVED_NAMES = ("covariates", "residual")


@dataclass(frozen=True)
class TermSchema:
    """What was learned about the terms in ``fit``. Its fields are part of the saved format.

    Attributes:
        inputs: The names of all the user's columns.
        taken: Those of them that are no covariates.
        free_ranges: The names of the spatial terms whose range is to be learned.
    """

    inputs: CovariateSchema
    taken: list[str]
    layouts: list[Layout]
    free_ranges: list[str]

    @classmethod
    def learn(cls, terms: Any, table: Table, weights: np.ndarray, impute: bool) -> "TermSchema":
        """From the estimator's ``random_effects``, and the rows that carry information."""
        names = table.names or [f"x{j}" for j in range(table.shape[1])]
        inputs = CovariateSchema(names, table.names is not None, [None] * len(names), None)
        table, taken, free_ranges = dataclasses.replace(table, names=names), [], []
        layouts: list[Layout] = []

        def find(term: object, keys: Column | Sequence[Column]) -> list[str]:
            absent = f"{type(term).__name__} names {{!r}}, which is not a column of X"
            return [names[find_column(key, names, absent.format(key))] for key in _listed(keys)]

        for term in _checked(terms):
            columns = find(term, term.columns if isinstance(term, Spatial) else [term.column])
            if isinstance(term, Groups):
                slopes = find(term, term.slopes)
                layouts += learn_levels(table, weights, columns[0], slopes, impute)
            elif isinstance(term, Related):
                layouts.append(learn_relatives(table, weights, term, columns[0]))
            else:
                layouts.append(learn_places(table, weights, term, columns))
                free_ranges += [layouts[-1].name] * (term.range is None)
            taken += columns
        return cls(inputs, list(dict.fromkeys(taken)), _named_apart(layouts), free_ranges)

    def match(self, table: Table) -> Table:
        """New data's columns in the order of ``fit``, and under its names."""
        return dataclasses.replace(self.inputs.match(table), names=self.inputs.names)

    def covariates(self, table: Table) -> Table:
        """The columns that remain, of a table that is in the order of ``fit``."""
        kept = [j for j, name in enumerate(self.inputs.names) if name not in self.taken]
        return dataclasses.replace(table, names=self.inputs.names).take_columns(kept)

    def covariate_names(self, keys: Any, argument: str) -> list[str]:
        """The names of the user's columns that ``keys`` stand for; they must be covariates."""
        names = [self.inputs.names[j] for j in self.inputs.positions(keys, argument)]
        if taken := [name for name in names if name in self.taken]:
            raise ValueError(f"{argument} names {listing(taken)}, which random_effects has taken")
        return names

    def bases(self, table: Table, like: Tensor) -> dict[str, Basis]:
        """The program's ``bases`` for such a table."""
        table = dataclasses.replace(table, names=self.inputs.names)
        return {layout.name: layout.loadings(table).basis.like(like) for layout in self.layouts}

    def with_sampling_weights(self, data: Tensors, table: Table, by_cluster: bool) -> Tensors:
        """The rows of ``table`` with weights that leave the variances unbiased.

        Without ``by_cluster``, the algorithm cannot weigh whole clusters.
        """
        table, given = dataclasses.replace(table, names=self.inputs.names), to_numpy(data.weights)
        within, between = split_weights(self.layouts, table, given)
        total = within * between if by_cluster else within
        if np.std(np.log(total / given)) > 0.1:
            warn(
                "sample_weight is used only within the levels of the random effects, since its "
                "differences between them would bias the variances. If those differences bear on "
                "the outcomes, add what they depend on to X. They are used in full by a mode "
                "whose terms all group the rows by one column."
            )
        clusters = data.weights.new_tensor(between) if by_cluster else None
        return dataclasses.replace(
            data, weights=data.weights.new_tensor(total), cluster_weights=clusters
        )

    def warn_of_other_units(self, table: Table) -> None:
        """Of the places in a table that has been matched."""
        for layout in self.layouts:
            if isinstance(layout, Places):
                layout.warn_of_other_units(table)

    def with_layout(self, layout: Layout) -> "TermSchema":
        """With ``layout`` in the place of the one of its name."""
        layouts = [layout if other.name == layout.name else other for other in self.layouts]
        return dataclasses.replace(self, layouts=layouts)


def _checked(terms: Any) -> list[Groups | Spatial | Related]:
    terms = list(terms) if isinstance(terms, list | tuple) else [terms]
    for term in terms:
        if not isinstance(term, Groups | Spatial | Related):
            raise TypeError(
                "random_effects must be a list of Groups, Spatial, Related, Factors and Community, "
                f"from torch_mixed_mssl.random_effects; got {term!r}"
            )
        if not isinstance(term, Spatial) and np.ndim(term.column) != 0:
            raise TypeError(
                f"{type(term).__name__} takes one column, got {term.column!r}; give each its own "
                "term, or join them into one label"
            )
    return terms


def _listed(keys: Any) -> list[Column]:
    return [] if keys is None else [keys] if np.ndim(keys) == 0 else list(keys)


def _named_apart(layouts: list[Layout]) -> list[Layout]:
    """An individual may have both a genetic effect and one of its own, which is then renamed."""
    related = {layout.name for layout in layouts if isinstance(layout, Relatives)}
    layouts = [
        dataclasses.replace(x, name=f"{x.name} (own)")
        if isinstance(x, Levels) and x.name in related
        else x
        for x in layouts
    ]
    names = [*RESERVED_NAMES, *(layout.name for layout in layouts)]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise ValueError(
            f"random_effects has a term named {listing(repeated)}, a name that is taken; list "
            "each term once, or rename its column"
        )
    return layouts
