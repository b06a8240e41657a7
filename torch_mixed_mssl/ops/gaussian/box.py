"""A multivariate normal observed through a box: its likelihood, and what it implies.

Each coordinate of a row is a point (``lower == upper``), an interval, or missing (the whole
line). Points are conditioned on exactly and missing coordinates are integrated out exactly.
Work is in chunks of rows, and in float64 but for the ``fast`` draws, which ``condition`` always
takes. With ``df``, the distribution is Student's t instead.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..shapes import BLOCK_ELEMENTS, broadcast_shapes, keep_temporaries_mapped
from . import student
from .importance import sample_box, sobol
from .normal import finite, gauss_legendre, log_density, log_mass


class MissingPart(NamedTuple):
    """The missing coordinates of some rows, as a weighted mixture of normals."""

    rows: Tensor  # (r,)
    columns: Tensor  # (r, missing)
    weights: Tensor  # (r, points)
    loc: Tensor  # (r, missing, points)
    root: Tensor  # (r, missing, missing): a Cholesky factor of each component's covariance
    stretch: Tensor  # (points,): each component's multiplier of that factor

    @property
    def scale(self) -> Tensor:
        """``(r, missing)``."""
        return self.root.norm(dim=-1)


class _Chunk(NamedTuple):
    """Rows with equal numbers of points and intervals, conditioned on their points."""

    rows: Tensor
    log_density: Tensor  # of the points
    lower: Tensor  # of the intervals, relative to their conditional mean
    upper: Tensor
    factor: Tensor  # Cholesky factor of the intervals, then the missing coordinates
    missing_columns: Tensor
    missing_loc: Tensor
    spread: Tensor  # (r, 1): by how much the points widen the rest; the bounds are divided by it
    df: float | None  # given the points


def log_likelihood(
    lower: Tensor,
    upper: Tensor,
    loc: Tensor,
    covariance: Tensor,
    num_points: int = 256,
    df: float | None = None,
    fast: bool = False,
    skip: int = 0,
) -> Tensor:
    """Log density of the points plus log probability of the intervals; differentiable.

    Exact for up to two intervals in a row (none, with ``df``), and quasi-Monte Carlo beyond.

    Args:
        lower, upper, loc: ``(..., q)``.
        covariance: ``(..., q, q)``.
        num_points: Size of the quasi-Monte Carlo rule.
        fast: Allow a further error of about 1e-5, or a few 1e-3 in a row that is 4 standard
            deviations out. Finite differences would see it.
        skip: How many of the rule's points to pass over, so that calls can share a longer rule.

    Returns:
        The broadcast batch shape, in the dtype of ``loc``.
    """
    if torch.jit.is_tracing():
        return _opaque_log_likelihood(lower, upper, loc, covariance, num_points, df)
    shape = broadcast_shapes(lower.shape[:-1], loc.shape[:-1], covariance.shape[:-2])
    result = loc.new_zeros(shape.numel(), dtype=torch.float64)
    for chunk in _chunks(lower, upper, loc, covariance, shape, num_points, df):
        size = chunk.lower.shape[-1]
        factor = chunk.factor[:, :size, :size]
        # Independent intervals factorise, unless the gradient in their correlation is wanted.
        if (
            df is None and (size <= 1 or not (factor.requires_grad or factor.tril(-1).any()))
        ) or size == 0:
            scale = factor.diagonal(dim1=-2, dim2=-1)
            log_box = log_mass(chunk.lower / scale, chunk.upper / scale).sum(-1)
        elif df is None and size == 2:
            log_box = _log_rectangle(chunk.lower, chunk.upper, factor)
        else:
            root = _root_weights(chunk, num_points, skip)
            log_box = sample_box(
                chunk.lower, chunk.upper, factor, root, fast, skip
            ).log_weights.logsumexp(-1)
        result = result.index_put((chunk.rows,), chunk.log_density + log_box)
    return result.reshape(shape).to(loc.dtype)


@torch.library.custom_op("torch_mixed_mssl::box_log_likelihood", mutates_args=())
def _opaque_log_likelihood(
    lower: Tensor, upper: Tensor, loc: Tensor, covariance: Tensor, num_points: int, df: float | None
) -> Tensor:
    """One operation to the JIT tracer, which would else freeze the branches that it saw taken."""
    tensors = (x.detach() for x in (lower, upper, loc, covariance))
    return log_likelihood(*tensors, num_points, df)  # type: ignore[call-arg, arg-type]


def _remember_arguments(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:4])
    ctx.options = inputs[4:]


def _differentiate(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    leaves = [x.detach().requires_grad_() for x in ctx.saved_tensors]
    with torch.enable_grad():
        result = log_likelihood(*leaves, *ctx.options)
    return *torch.autograd.grad(result, leaves, gradient, materialize_grads=True), None, None


_opaque_log_likelihood.register_autograd(_differentiate, setup_context=_remember_arguments)


def condition(
    lower: Tensor,
    upper: Tensor,
    loc: Tensor,
    covariance: Tensor,
    num_points: int = 256,
    df: float | None = None,
    skip: int = 0,
) -> Iterator[MissingPart]:
    """Yield the distribution of each row's missing coordinates given its others.

    Args:
        lower, upper, loc: ``(..., q)``. Rows are counted through the batch dimensions of ``loc``.
        covariance: ``(..., q, q)``.
        num_points: Mixture components in rows with an interval. Other rows are exact with one.
    """
    for chunk in _chunks(lower, upper, loc, covariance, loc.shape[:-1], num_points, df):
        size = chunk.lower.shape[-1]
        if chunk.missing_columns.shape[-1] == 0:
            continue
        root = _root_weights(chunk, num_points if size or df else 1, skip)
        mean = chunk.missing_loc[..., None].expand(-1, -1, len(root))
        weights = mean.new_full((len(mean), len(root)), 1 / len(root))
        if size:
            factor = chunk.factor[:, :size, :size]
            points = sample_box(chunk.lower, chunk.upper, factor, root, fast=True, skip=skip)
            pull = chunk.factor[:, size:, :size] * chunk.spread[..., None]
            scatter = (pull * points.sign[:, None]).to(points.noise) @ points.noise
            mean = (mean[..., :1] + pull @ points.tilt[..., None]).addcdiv(scatter, root)
            weights = points.log_weights.softmax(-1)
        rest = chunk.factor[:, size:, size:] * chunk.spread[..., None]
        yield MissingPart(chunk.rows, chunk.missing_columns, weights, mean, rest, 1 / root)


def _root_weights(chunk: _Chunk, num_points: int, skip: int) -> Tensor:
    """``(points,)``: under a t, each point has a weight of its own, whose root scales the box."""
    if chunk.df is None:
        return chunk.lower.new_ones(num_points)
    size = chunk.lower.shape[-1]
    levels = sobol(size + 1, num_points, skip)[-1].to(chunk.lower.device)
    return student.weight_quantiles(levels, chunk.df).sqrt()


def _chunks(
    lower: Tensor,
    upper: Tensor,
    loc: Tensor,
    covariance: Tensor,
    shape: torch.Size,
    points: int,
    df: float | None,
) -> Iterator[_Chunk]:
    keep_temporaries_mapped()
    q = loc.shape[-1]
    lower, upper, loc = (x.double().expand(*shape, q).reshape(-1, q) for x in (lower, upper, loc))
    owner = torch.arange(math.prod(covariance.shape[:-2]), device=loc.device)
    owner = owner.reshape(covariance.shape[:-2]).expand(shape).reshape(-1)
    covariance = covariance.double().reshape(-1, q, q)

    is_point, is_missing = lower == upper, lower.isneginf() & upper.isposinf()
    orders = (is_missing.int() - is_point.int()).argsort(dim=-1, stable=True)
    kinds = is_point.sum(-1) * (q + 1) + (~is_missing).sum(-1)
    for kind in kinds.unique().tolist():
        start, stop = divmod(kind, q + 1)
        row_cost = q * max(q, points if stop > start or df else 1)
        for rows in (kinds == kind).nonzero()[:, 0].split(max(1, BLOCK_ELEMENTS // row_cost)):
            order, matrix = orders[rows], owner[rows]
            mean = loc[rows].gather(-1, order)
            low, high = (finite(x[rows]).gather(-1, order) - mean for x in (lower, upper))
            missing_columns = order[:, stop:]
            if (order == order[0]).all() and (matrix == matrix[0]).all():
                order, matrix = order[:1], matrix[:1]
            factor = torch.linalg.cholesky(
                covariance[matrix[:, None, None], order[:, :, None], order[:, None, :]]
            )
            # Rows that share a factor become the right-hand sides of one solve.
            head = factor[:, :start, :start]
            values = low[:, :start].reshape(len(factor), len(rows) // len(factor), start).mT
            noise = torch.linalg.solve_triangular(head, values, upper=False)
            shift = (factor[:, start:, :start] @ noise).mT.reshape(len(rows), q - start)
            density, distance = log_density(noise).sum(-2), noise.square().sum(-2)
            spread = torch.ones_like(distance)
            if df is not None:
                density = student.log_density(distance, start, df)
                spread = ((df + distance) / (df + start)).sqrt()
            spread = spread.reshape(-1, 1)
            yield _Chunk(
                rows,
                (density - head.diagonal(0, -2, -1).log().sum(-1, True)).reshape(-1),
                (low[:, start:stop] - shift[:, : stop - start]) / spread,
                (high[:, start:stop] - shift[:, : stop - start]) / spread,
                factor[:, start:, start:],
                missing_columns,
                mean[:, stop:] + shift[:, stop - start :],
                spread,
                df and df + start,
            )


def _log_rectangle(lower: Tensor, upper: Tensor, factor: Tensor) -> Tensor:
    """Bivariate probabilities, by quadrature over the first coordinate in log space."""
    scale = factor.norm(dim=-1)
    rho, rest = (factor[:, 1] / scale[:, 1:]).split(1, -1)
    (low_x, low_y), (high_x, high_y) = (lower / scale).split(1, -1), (upper / scale).split(1, -1)
    with torch.no_grad():
        # Panels end at the mode, where the integrand has fallen by exp(-32), and around the two
        # shoulders that the second interval casts when the correlation is strong.
        mode = (rho * torch.zeros_like(low_y).clamp(low_y, high_y)).clamp(low_x, high_x)
        miss = ((rho * mode).clamp(low_y, high_y) - rho * mode) / rest
        radius = (mode.square() + miss.square() + 64).sqrt()
        side = mode.new_tensor([-1.0, 1.0])
        y = (side * rho * radius).clamp(low_y, high_y)
        ends = rho * y + side * rest * (radius.square() - y.square()).clamp(min=0).sqrt()
        shoulders = torch.cat([low_y + 5 * side * rest, high_y + 5 * side * rest], -1) / rho
        inner = torch.cat([mode, shoulders.nan_to_num()], -1).sort(-1).values
    first, last = torch.maximum(low_x, ends[:, :1]), torch.minimum(high_x, ends[:, 1:])
    # As fractions of the range, inner edges carry the gradient of its ends without ties.
    fractions = ((inner - first) / (last - first)).detach().clamp(0, 1)
    fractions = torch.cat([torch.zeros_like(first), fractions, torch.ones_like(first)], -1)
    nodes, weights = gauss_legendre(16, mode)
    spans = fractions.diff()[..., None]
    x = first + (last - first) * (fractions[:, :-1, None] + spans * nodes).flatten(1)
    terms = log_density(x) + log_mass((low_y - rho * x) / rest, (high_y - rho * x) / rest)
    return (terms + (spans * weights).flatten(1).log()).logsumexp(-1) + (last - first).log()[:, 0]
