"""Draw the latent outcomes that were seen only as intervals, or not at all."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ...ops import posterior_draws as draws
from ...ops.normal import StandardInterval
from ..problem import Problem
from .chains import Chains, Prior
from .products import Products
from .recalibration import Intervals, recalibrate

# Rows are copied until there are this many, or twice as many as there were.
_MAX_COPIES = 5000


@dataclass(frozen=True)
class Copies:
    """The N latent rows. A row that counts w times has w of them, as far as there is room."""

    rows: Tensor | None  # (N,): the row that each stands for; None if that is itself
    weights: Tensor  # (N,)
    is_exact: bool  # whether every weight is 0 or 1
    open: dict[int, Tensor | None]  # by outcome, the copies that are not points; None for all
    one_sided: dict[int, bool]

    @classmethod
    def of(cls, problem: Problem) -> "Copies":
        observations, weights = problem.observations, problem.design.weights.flatten()
        lower, upper, rows = observations.lower, observations.upper, None
        room = max(2 * len(weights), _MAX_COPIES)
        counts = (weights * (room / weights.sum()).clamp(max=1)).round().clamp(min=1)
        if counts.max() > 1:
            rows = torch.repeat_interleave(counts.long())
            lower, upper, weights = lower[:, rows], upper[:, rows], (weights / counts)[rows]
        is_open, is_wide = lower < upper, lower.isinf() | upper.isinf()
        latent = observations.latent.tolist()
        return cls(
            rows,
            weights,
            bool(((weights == 0) | (weights == 1)).all()),
            {k: None if is_open[k].all() else is_open[k].nonzero()[:, 0] for k in latent},
            {k: bool((is_wide[k] == is_open[k]).all()) for k in latent},
        )

    def spread(self, values: Tensor) -> Tensor:
        """``(..., n) -> (..., N)``."""
        return values if self.rows is None else values.index_select(-1, self.rows)

    def average(self, values: Tensor, num_rows: int) -> Tensor:
        """``(..., N) -> (..., n)``."""
        if self.rows is None:
            return values
        total = values.new_zeros(*values.shape[:-1], num_rows).index_add_(-1, self.rows, values)
        return total / self.rows.bincount()


class Imputed(NamedTuple):
    """What the other steps need of the latent outcomes."""

    residual: Tensor  # (C, q, n)
    scatter: Tensor  # (C, q, q)


def draw_latent(
    problem: Problem,
    products: Products,
    copies: Copies,
    prior: Prior,
    chains: Chains,
    recalibrated: set[int],
    is_starting: bool,
    generator: Generator,
) -> tuple[Chains, Imputed]:
    """A Gibbs sweep over the outcomes, of which some are first :func:`recalibrate`-d."""
    mean = products.predict(chains.coefficients).add_(chains.intercept + chains.offset)
    num_rows, mean = mean.shape[2], copies.spread(mean)
    residual, dtype = chains.latent - mean, mean.dtype
    lower, upper = (copies.spread(x) for x in problem.observations.bounds(chains.gaps, dtype))
    diagonal = chains.precision.diagonal(0, 1, 2)[..., None]
    slopes = (diagonal[..., 0].diag_embed() - chains.precision).div(diagonal).to(dtype)
    deviations = diagonal.rsqrt().to(dtype)
    excess = None if copies.is_exact else torch.zeros_like(residual)

    for k, index in copies.open.items():
        shift, deviation = torch.bmm(slopes[:, k : k + 1], residual)[:, 0], deviations[:, k]
        centre = shift + mean[:, k]
        low, high = lower[:, k], upper[:, k]
        if index is not None:
            shift, centre, low, high = (x[:, index] for x in (shift, centre, low, high))
        low, high = (low - centre) / deviation, (high - centre) / deviation
        if k in recalibrated:
            linear = copies.spread(products.predict(chains.sparse[:, k : k + 1])[:, 0])
            intervals = Intervals(low, high, linear, deviation, copies.weights, copies.rows)
            chains, low, high, moved = recalibrate(problem, prior, chains, k, intervals, is_starting, generator)
            mean[:, k] += moved
        interval = StandardInterval(low, high, copies.one_sided[k])
        drawn = interval.quantile(draws.uniform(low, generator))
        where = slice(None) if index is None else index
        residual[:, k, where] = shift.addcmul_(drawn, deviation)
        if excess is not None:
            excess[:, k, where] = (drawn - interval.moments()[0]) * deviation

    chains = chains._replace(latent=mean.add_(residual))
    scatter = ((residual * copies.weights) @ residual.mT).double()
    if excess is not None:
        # A copy of weight w stands for the mean of w draws, which has 1 / w of their variance.
        residual = residual.addcmul(excess, copies.weights.rsqrt().nan_to_num(posinf=1) - 1)
    return chains, Imputed(copies.average(residual, num_rows), scatter)
