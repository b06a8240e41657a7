"""Learn each spatial term's range, as a site of the program."""

import dataclasses
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ..distributions import Basis
from ..infer import kernel_values
from ..model import MixedOutcomeModel
from ..ops.basis import kernel_spectrum
from ..tables import Dataset, Table
from .layouts import Places, distances, distinct_rows, read_places
from .learning import with_range
from .schema import TermSchema


def learn_ranges(schema: TermSchema, table: Table, dataset: Dataset) -> TermSchema:
    """``schema`` with its free ranges fitted to the training rows."""
    table, data = dataclasses.replace(table, names=schema.inputs.names), dataset.tensors
    free = [x for x in schema.layouts if isinstance(x, Places) and x.name in schema.free_ranges]
    if not free:
        return schema
    kernels = [_ExponentialKernel(layout, table, data.weights) for layout in free]
    model = MixedOutcomeModel(
        data.links, lambda0=2, lambda1=1, xi0=2, xi1=1, unpenalized=dataset.unpenalized
    )

    def program(bases: dict[str, Basis], **arguments: Any) -> Tensor:
        return model(**arguments, bases=bases | {x.name: x.sample_basis() for x in kernels})

    arguments = data.arguments | {"bases": schema.bases(table, data.weights)}
    values = kernel_values(program, arguments, {x.site: x.start for x in kernels})
    counts = data.weights.double().cpu().numpy()
    for layout, kernel in zip(free, kernels, strict=True):
        schema = schema.with_layout(with_range(layout, float(values[kernel.site]), table, counts))
    return schema


class _ExponentialKernel:
    """The basis of a :class:`Places` as a function of its range, in float64."""

    @torch.inference_mode(False)  # autograd saves these tensors
    def __init__(self, layout: Places, table: Table, like: Tensor) -> None:
        self.name, self.site, self._like = layout.name, f"range_{layout.name}", like
        places, index = distinct_rows(read_places(table, layout.columns, layout.lonlat))
        self._index = None if len(places) == len(index) else torch.from_numpy(index).to(like.device)
        self._among, self._across = (
            distances(x, layout.knots, layout.lonlat).to(like.device)
            for x in (layout.knots, places)
        )
        # From below the gap between knots, where the effect is noise, to where it is a trend.
        gap = self._among.topk(2, largest=False).values[:, 1].median()
        self._prior = dist.Uniform(gap / 2, self._among.max())
        self.start = self._prior.low + layout.range

    def sample_basis(self) -> Basis:
        range_ = pyro.sample(self.site, self._prior)
        values, vectors = kernel_spectrum((self._among / -range_).exp())
        features = (self._across / -range_).exp() @ (vectors / values.sqrt())
        return Basis.dense(features, self._index).like(self._like)
