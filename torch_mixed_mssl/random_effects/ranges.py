"""Learn each spatial term's range, by the marginal likelihood of a quick fit."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from scipy.optimize import minimize_scalar
from torch import Tensor

from ..infer import log_evidence
from ..model import MixedOutcomeModel
from ..tables import Table, Tensors
from .layouts import Places, distances
from .learning import with_range
from .schema import TermSchema

# Of the range's log. The variance makes up for an error of this size, and predictions hardly move.
_PRECISION = 0.3
# All outcomes share the range, and this many find it to within that.
_NUM_OUTCOMES = 12


def learn_ranges(
    schema: TermSchema, table: Table, data: Tensors, unpenalized: Sequence[int]
) -> TermSchema:
    """``schema`` with its free ranges fitted, one after another, to the rows of ``data``."""
    table, (_, p) = dataclasses.replace(table, names=schema.inputs.names), data.X.shape
    # This spike keeps most noise out, and lets in the effects that could pass for a spatial one.
    spike = 2 + math.sqrt(2 * math.log(1 + p) * float(data.weights.sum()))
    data = _some_outcomes(data)
    model = MixedOutcomeModel(
        data.links, lambda0=spike, lambda1=1, xi0=2, xi1=1, diagonal=True, unpenalized=unpenalized
    )
    for layout in schema.layouts:
        if isinstance(layout, Places) and layout.name in schema.free_ranges:
            others = {"bases": schema.bases(table, data.weights)}
            schema = schema.with_layout(_best(layout, table, model, data.arguments | others))
    return schema


def _some_outcomes(data: Tensors) -> Tensors:
    """Outcomes spread over the columns, from those whose commonest value is not nearly all."""
    if len(data.links) <= _NUM_OUTCOMES:
        return data
    seen = data.Y.isfinite()
    middle = data.Y.sort(0).values.gather(0, seen.sum(0, keepdim=True) // 2)  # NaN sorts last
    varied = (seen & data.Y.ne(middle)).sum(0)
    usable = (varied >= varied.topk(_NUM_OUTCOMES).values[-1] / 2).nonzero()[:, 0].tolist()
    chosen = [usable[i * len(usable) // _NUM_OUTCOMES] for i in range(_NUM_OUTCOMES)]
    offset = None if data.offset is None else data.offset[:, chosen]
    links = [data.links[k] for k in chosen]
    return dataclasses.replace(data, Y=data.Y[:, chosen], offset=offset, links=links)


def _best(
    layout: Places, table: Table, model: MixedOutcomeModel, arguments: dict[str, Any]
) -> Places:
    weights = arguments["weights"]
    counts, start = weights.double().cpu().numpy(), dict[str, Tensor]()

    def loss(log_range: float) -> float:
        trial = with_range(layout, math.exp(log_range), table, counts)
        bases = arguments["bases"] | {layout.name: trial.loadings(table).basis.like(weights)}
        evidence, values = log_evidence(model, arguments | {"bases": bases}, start)
        del values[f"effects_{layout.name}"]  # those belong to this basis
        start.update(values)
        return -evidence

    # From below the gap between knots, where the effect is noise, to where it is a trend.
    gaps = distances(layout.knots, layout.knots, layout.lonlat)
    bounds = math.log(gaps.topk(2, largest=False).values[:, 1].median() / 2), math.log(gaps.max())
    found = minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": _PRECISION})
    return with_range(layout, math.exp(found.x), table, counts)
