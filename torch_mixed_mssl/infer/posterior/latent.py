"""Draw the latent outcomes that were seen only as intervals, or not at all."""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ...ops import linalg
from ...ops.gaussian import posterior_draws as draws
from ...ops.gaussian import samplers
from ...ops.gaussian.normal import StandardInterval, log_mass
from .state import ChainState, Target


class Imputed(NamedTuple):
    """What the other steps need of the latent outcomes."""

    scatter: Tensor  # (C, q, q): the residuals' weighted sums of products
    weights: Tensor  # (C or 1, 1, N): how often each copy counts
    scales: Tensor | None  # (C, 1, N): under heavy tails, the factor on each copy's precision
    adjustment: Tensor | None  # (C, q, N): what weights add to the residuals, for the mean's steps

    def regression(
        self, target: Target, state: ChainState, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """Residuals ``(C, q, N)`` for the steps of the mean, and the precision that all have.

        Imputed data tops up each row to the largest scale, so that one Gram matrix serves.
        """
        residual = state.residual if self.adjustment is None else state.residual + self.adjustment
        if self.scales is None:
            return residual, state.total_precision(target)
        top, factor = self.scales.amax(2, True), torch.linalg.cholesky_ex(state.precision).L
        size = ((top - self.scales) / self.weights).sqrt().nan_to_num(0.0, 0.0)
        noise = draws.normal(residual, generator) * size
        noise = torch.linalg.solve_triangular(factor.mT, noise, upper=True)
        return noise.addcmul_(self.scales, residual) / top, state.precision * top


def draw_latent(
    target: Target, state: ChainState, generator: Generator, is_fresh: bool = False
) -> Imputed:
    """A Gibbs sweep over the outcomes, which updates the residuals unless they are fresh."""
    rows, residual, weights = target.rows, state.residual, target.rows.weights.view(1, 1, -1)
    if rows.num_nodes is not None:
        return _integrate(target, state, rows.num_nodes, generator)
    scales = _draw_scales(rows.observations.df, state, generator)
    adjustment = _sweep(target, state, scales, generator) if rows.runs and not is_fresh else None
    weighted = residual * (weights if scales is None else weights * scales)
    return Imputed(weighted @ residual.mT, weights, scales, adjustment)


def _sweep(
    target: Target, state: ChainState, scales: Tensor | None, generator: Generator
) -> Tensor | None:
    """In float32 and in conditional standard deviations, as in the E step."""
    rows, residual, mean = target.rows, state.residual, state.mean(target)
    lower, upper = (x - mean for x in rows.observations.bounds(state.gaps, mean.dtype))
    precision = state.total_precision(target)
    diagonal = precision.diagonal(0, 1, 2)[..., None]
    unit = (diagonal if scales is None else diagonal * scales).sqrt()
    chains, low, high = ((x * unit).float()[:, :, None] for x in (residual, lower, upper))
    runs = rows.runs
    if target.is_diagonal:  # all at once; a point stays where it is
        runs = [samplers.Unlinked(slice(None), rows.observations.latent[:0])]
    box = samplers.Target(linalg.correlation(precision).float(), low, high, rows.one_sided, runs)
    levels, expected = draws.uniform(chains, generator), chains.clone()
    for own, interval, centre in samplers.sweep(chains, box, lambda own: levels[:, own]):
        if not rows.is_whole:
            expected[:, own] = centre + interval.moments()[0]
    torch.clamp(chains[:, :, 0] / unit, lower, upper, out=residual)
    if rows.is_whole:
        return None
    # A copy of weight w stands for the mean of w draws, which has 1 / w of their variance.
    excess = (chains - expected)[:, :, 0] * (lower < upper) / unit
    return excess * (rows.weights.rsqrt().nan_to_num(posinf=1) - 1)


def _integrate(target: Target, state: ChainState, num_nodes: int, generator: Generator) -> Imputed:
    """Under large weights: how often each node of the GHK rule occurs among a row's latent values.

    The counts are multinomial, and are drawn from its normal limit.
    """
    rows, mean, q = target.rows, state.mean(target), state.residual.shape[1]
    lower, upper = (x - mean for x in rows.observations.bounds(state.gaps, mean.dtype))
    root = torch.linalg.cholesky_ex(linalg.invert(state.total_precision(target))).L
    white = torch.zeros_like(mean)
    nodes = torch.quasirandom.SobolEngine(q).draw(num_nodes, dtype=mean.dtype).to(mean.device).mT
    nodes = (nodes + 0.5 / num_nodes).repeat(1, mean.shape[2] // num_nodes)
    log_weight = torch.zeros_like(mean[:, 0])
    for k in range(q):
        centre, deviation = (root[:, k : k + 1] @ white)[:, 0], root[:, k, k : k + 1]
        low, high = (lower[:, k] - centre) / deviation, (upper[:, k] - centre) / deviation
        white[:, k] = StandardInterval(low, high).quantile(nodes[k])
        log_weight += torch.where(low < high, log_mass(low, high), -low.square() / 2)
    state.residual = residual = root @ white
    shares = log_weight.unflatten(1, (-1, num_nodes)).softmax(2)
    expected = shares * (rows.weights * num_nodes).view(-1, num_nodes)
    noise = expected.sqrt() * draws.normal(expected, generator)
    counts = (expected + noise - shares * noise.sum(2, True)).flatten(1)[:, None]
    adjustment = residual * ((counts / rows.weights).nan_to_num(0.0) - 1)
    return Imputed((residual * counts) @ residual.mT, counts, None, adjustment)


def _draw_scales(df: float | None, state: ChainState, generator: Generator) -> Tensor | None:
    if df is None:
        return None
    distance = (state.precision @ state.residual * state.residual).sum(1, keepdim=True)
    shape = torch.full_like(distance, (df + state.residual.shape[1]) / 2)
    return 2 * draws.gamma(shape, generator) / (df + distance)
