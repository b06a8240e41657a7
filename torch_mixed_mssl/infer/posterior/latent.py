"""Draw the latent outcomes that were seen only as intervals, or not at all."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ...ops.gaussian import posterior_draws as draws
from ...ops.gaussian.normal import StandardInterval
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
    half_lines: dict[int, tuple[Tensor, Tensor]]  # fixed bounds, and 1 if z is above, else -1
    knotted: frozenset[int]  # the outcomes that have knots
    num_rows: int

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
        knotted = frozenset(
            () if observations.knots is None else observations.knots.outcomes.tolist()
        )
        bound, sign = (
            lower.where(upper.isinf(), upper).to(weights),
            2 * upper.isinf().to(weights) - 1,
        )
        return cls(
            rows,
            weights,
            bool(((weights == 0) | (weights == 1)).all()),
            {k: None if is_open[k].all() else is_open[k].nonzero()[:, 0] for k in latent},
            {k: bool((is_wide[k] == is_open[k]).all()) for k in latent},
            {k: (bound[k], sign[k]) for k in latent if is_wide[k].all() and k not in knotted},
            knotted,
            observations.lower.shape[1],
        )

    def recalibrated(self, turn: int | None) -> frozenset[int]:
        """The outcomes with knots, and the one of the others without points whose turn it is."""
        others = [k for k, index in self.open.items() if index is None and k not in self.knotted]
        return self.knotted | (
            {others[turn % len(others)]} if others and turn is not None else set()
        )

    def spread(self, values: Tensor) -> Tensor:
        """``(..., n) -> (..., N)``."""
        return values if self.rows is None else values.index_select(-1, self.rows)

    def average(self, values: Tensor) -> Tensor:
        """``(..., N) -> (..., n)``."""
        if self.rows is None:
            return values
        total = values.new_zeros(*values.shape[:-1], self.num_rows).index_add_(
            -1, self.rows, values
        )
        return total / self.rows.bincount()


class Imputed(NamedTuple):
    """What the other steps need of the latent outcomes."""

    residual: Tensor  # (C, q, N)
    scatter: Tensor  # (C, q, q)
    scales: Tensor | None  # (C, 1, N): under heavy tails, the factor on each copy's precision

    def regression(
        self, copies: Copies, precision: Tensor, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """Residuals ``(C, q, n)`` for the steps of the mean, and the precision they all have.

        Imputed data tops up each row to the largest scale, so that one Gram matrix serves.
        """
        if self.scales is None:
            return copies.average(self.residual), precision
        top, factor = self.scales.amax(2, keepdim=True), torch.linalg.cholesky_ex(precision).L
        size = ((top - self.scales) / copies.weights).sqrt().nan_to_num(0.0, 0.0)
        noise = draws.normal(self.residual, generator) * size
        noise = torch.linalg.solve_triangular(factor.mT.to(noise.dtype), noise, upper=True)
        return copies.average(noise.addcmul_(self.scales, self.residual) / top), precision * top


def draw_latent(
    problem: Problem,
    products: Products,
    copies: Copies,
    prior: Prior,
    chains: Chains,
    recalibrated: frozenset[int],
    is_starting: bool,
    generator: Generator,
) -> tuple[Chains, Imputed]:
    """A Gibbs sweep over the outcomes, of which some are first :func:`recalibrate`-d."""
    mean = products.predict(chains.coefficients).add_(chains.intercept + chains.offset)
    if problem.terms is not None and chains.effects is not None:
        mean += problem.terms.spread(chains.effects.values)
    mean = copies.spread(mean)
    residual, dtype = chains.latent - mean, mean.dtype
    lower, upper = (copies.spread(x) for x in problem.observations.bounds(chains.gaps, dtype))
    diagonal = chains.precision.diagonal(0, 1, 2)[..., None]
    slopes = (diagonal[..., 0].diag_embed() - chains.precision).div(diagonal).to(dtype)
    deviations = diagonal.rsqrt().to(dtype)
    excess = None if copies.is_exact else torch.zeros_like(residual)
    scales = _draw_scales(problem.observations.df, chains, residual, generator)
    widths = None if scales is None else scales[:, 0].rsqrt()
    half_lines = copies.half_lines if scales is None and excess is None else {}

    for k, index in copies.open.items():
        shift, deviation = torch.bmm(slopes[:, k : k + 1], residual)[:, 0], deviations[:, k]
        if k in half_lines and k not in recalibrated:
            bound, sign = half_lines[k]
            step = sign * deviation
            reach = (shift + mean[:, k]).sub_(bound).div_(step)
            residual[:, k] = shift.addcmul_(step, draws.normal_below(reach, generator), value=-1)
            continue
        centre = shift + mean[:, k]
        low, high = lower[:, k], upper[:, k]
        if widths is not None:
            deviation = deviation * (widths if index is None else widths[:, index])
        if index is not None:
            shift, centre, low, high = (x[:, index] for x in (shift, centre, low, high))
        low, high = (low - centre) / deviation, (high - centre) / deviation
        if k in recalibrated:
            linear = copies.spread(products.predict(chains.sparse[:, k : k + 1])[:, 0])
            intervals = Intervals(low, high, linear, deviation, copies.weights, copies.rows)
            chains, low, high, moved = recalibrate(
                problem, prior, chains, k, intervals, is_starting, generator
            )
            mean[:, k] += moved
        interval = StandardInterval(low, high, copies.one_sided[k])
        drawn = interval.quantile(draws.uniform(low, generator))
        where = slice(None) if index is None else index
        residual[:, k, where] = shift.addcmul_(drawn, deviation)
        if excess is not None:
            excess[:, k, where] = (drawn - interval.moments()[0]) * deviation

    chains = chains._replace(latent=mean.add_(residual))
    weights = copies.weights if scales is None else copies.weights * scales
    scatter = ((residual * weights) @ residual.mT).double()
    if excess is not None:
        # A copy of weight w stands for the mean of w draws, which has 1 / w of their variance.
        residual = residual.addcmul(excess, copies.weights.rsqrt().nan_to_num(posinf=1) - 1)
    return chains, Imputed(residual, scatter, scales)


def _draw_scales(
    df: float | None, chains: Chains, residual: Tensor, generator: Generator
) -> Tensor | None:
    if df is None:
        return None
    distance = (chains.precision.to(residual.dtype) @ residual * residual).sum(1, keepdim=True)
    shape = torch.full_like(distance, (df + residual.shape[1]) / 2)
    return 2 * draws.gamma(shape, generator) / (df + distance)
