"""Markov chains for normals truncated to boxes, batched over problems, chains and rows.

The target is ``N(0, inverse(precision))`` with a unit diagonal in ``precision``. Chains have
shape ``(K, m, chains, n)``: problems, coordinates, chains and rows.

Moments are not averaged from the draws. They come from the score ``s = precision @ x``, whose
mean given the other coordinates is known in closed form and vanishes where the box does not
bind. The Monte Carlo error is then proportional to what was observed, not to what is missing.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..numerics import running_sum
from . import student
from .normal import StandardInterval

_LEAST_BLOCK = 40  # smaller products lose more in efficiency than they save in work


class Unlinked(NamedTuple):
    """A run of coordinates that share no edge, and so can be updated at once."""

    own: slice
    neighbours: Tensor | None = None  # all the coordinates that they are coupled with, if few


class Target(NamedTuple):
    """A batch of truncated normals."""

    precision: Tensor  # (K, m, m), with a unit diagonal
    lower: Tensor  # (K, m, n); for Gibbs also (K, m, chains, n)
    upper: Tensor
    one_sided: Sequence[bool]  # per coordinate: no row has two finite bounds
    runs: Sequence[Unlinked] = ()  # from :func:`plan_sweep`; by default, a coordinate at a time


class Tails(NamedTuple):
    """Makes the target a Student's t: a row's precision is multiplied by a weight, drawn too."""

    df: float  # of the weight, given a whole row
    distance: (
        Tensor  # (K, 1, n): the prior's df, plus the squared distance of the row's other values
    )


class Transition(NamedTuple):
    """New chains, and the conditional expectations met on the way; each ``(K, m, chains, n)``."""

    chains: Tensor
    before: Tensor  # the coordinates after k, as they stood when k was conditioned on them
    score: Tensor  # E[s_k | other coordinates]
    variance: Tensor  # Var[s_k | other coordinates], summed over the chains
    product: Tensor  # E[s_k x_k | other coordinates], likewise


class MarkovKernel(Protocol):
    def __call__(self, chains: Tensor, target: Target, generator: torch.Generator) -> Transition:
        """Move every chain once."""


class ScoreMoments(NamedTuple):
    score: Tensor  # (K, m, n): E[s]
    variance: Tensor  # (K, m, n): the mean of Var[s_k | other coordinates]
    product: Tensor  # (K, m, n): E[s * x]
    cross: Tensor  # (K, m, m): the weighted sum over rows of E[s x']
    noise: Tensor  # (K, m): the weighted sum over rows of the variance of ``score``
    weight: Tensor | None  # (K, 1, n): the mean of the rows' weights, which weigh all the above


def estimate_moments(
    kernel: MarkovKernel,
    chains: Tensor,
    target: Target,
    weights: Tensor,
    num_moves: int,
    generator: torch.Generator,
    tails: Tails | None = None,
) -> tuple[ScoreMoments, Tensor]:
    """Average over ``num_moves`` moves, in constant memory; also return the moved chains.

    ``weights`` is ``(K or 1, n)``, and the number of chains is even.
    """
    totals: list[Tensor] = []
    for _ in range(num_moves):
        root, scaled = None, target
        if tails is not None:
            chains, scaled, root = _draw_weights(chains, target, tails, generator)
        move = kernel(chains, scaled, generator)
        chains = move.chains
        weighted = (move.score * weights[:, None, None]).flatten(2)
        cross = _cross_products(weighted, chains.flatten(2), move.before.flatten(2))
        terms = [move.score, move.variance, move.product, cross]
        if root is not None:
            chains, terms = chains / root, [move.score * root, *terms[1:], root.square().sum(2)]
        totals = [total.add_(term) for total, term in zip(totals, terms, strict=False)] or terms
    score, variance, product, cross, *weight = totals
    # One place on in all, so that replayed moves form a single loop and not several short ones.
    chains, num_chains = chains.roll(1 - num_moves, 2), chains.shape[2]
    num_draws = num_moves * num_chains
    product /= num_draws
    cross = cross / num_draws + (product * weights[:, None]).sum(-1).diag_embed()
    pairs = torch.add(*score.chunk(2, 2)) / (2 * num_moves)
    mean = pairs.mean(2, keepdim=True)
    error = (pairs - mean).square().mean(2) / max(num_chains // 2 - 1, 1)
    noise = (error * weights[:, None]).sum(-1)
    moments = mean[:, :, 0], variance / num_draws, product, cross, noise
    return ScoreMoments(*moments, weight[0] / num_draws if weight else None), chains


def _cross_products(score: Tensor, after: Tensor, before: Tensor) -> Tensor:
    """Each score ``(K, m, draws)`` times the other coordinates as it saw them: ``(K, m, m)``.

    It saw the earlier ones ``after`` their move, and the later ones ``before``.
    """
    half = score.shape[1] // 2
    if half < _LEAST_BLOCK:
        return (score @ after.mT).tril(-1) + (score @ before.mT).triu(1)
    head, tail = ([x[:, part] for x in (score, after, before)] for part in np.s_[:half, half:])
    top = torch.cat([_cross_products(*head), head[0] @ tail[2].mT], 2)
    return torch.cat([top, torch.cat([tail[0] @ head[1].mT, _cross_products(*tail)], 2)], 1)


def _draw_weights(
    chains: Tensor, target: Target, tails: Tails, generator: torch.Generator
) -> tuple[Tensor, Target, Tensor]:
    """The chains and their boxes times the roots ``(K, 1, chains, n)`` of new weights."""
    distance = ((target.precision @ chains.flatten(2)).view_as(chains) * chains).sum(1, True)
    score = torch.special.ndtri(_rand(chains, generator, *chains.shape[2:]).clamp(min=1e-7))
    weight = student.rough_weights(score, tails.df) * tails.df
    root = (weight / (tails.distance[:, :, None] + distance)).sqrt()
    chains, root = chains * root, root.roll(1, 2)  # as a sweep rolls the chains
    lower, upper = (bound[:, :, None] * root for bound in (target.lower, target.upper))
    return chains, target._replace(lower=lower, upper=upper), root


def gibbs(chains: Tensor, target: Target, generator: torch.Generator) -> Transition:
    """One Gibbs sweep. The second half of the chains is antithetic to the first.

    Each chain takes over where its neighbour stopped. If the caller replays the same random
    numbers, the chains therefore settle into one long closed loop (Neal's circular coupling),
    and their averages become a smooth, deterministic function of the target.
    """
    batch, size, num_chains, num_rows = chains.shape
    uniforms = _rand(chains, generator, size, num_chains // 2, num_rows)
    before = chains.roll(1, 2)
    chains, score = before.clone(), torch.empty_like(before)
    variance, product = chains.new_empty(2, batch, size, num_rows)

    def levels(own: slice) -> Tensor:
        return torch.cat([uniforms[own], 1 - uniforms[own]], 1)

    for own, interval, centre in sweep(chains, target, levels, coarse=True):
        score[:, own], variance[:, own], product[:, own] = _score_moments(interval, centre)
    return Transition(chains, before, score, variance, product)


def sweep(
    chains: Tensor, target: Target, levels: Callable[[slice], Tensor], coarse: bool = False
) -> Iterator[tuple[slice, StandardInterval, Tensor]]:
    """Move each run of coordinates, in place, to the quantiles of its conditional distribution.

    ``levels`` gives a run's uniform draws. Yields the run, its standardised interval, and the
    mean that it would have without bounds. ``coarse`` is as in :class:`StandardInterval`.
    """
    (batch, size, num_chains, num_rows), flat = chains.shape, chains.flatten(2)
    coupling = _coupling(target.precision)
    lower, upper = (x if x.dim() == 4 else x[:, :, None] for x in (target.lower, target.upper))
    for own, neighbours in target.runs or [Unlinked(slice(k, k + 1)) for k in range(size)]:
        rows, others = coupling[:, own], flat
        if neighbours is not None:
            rows, others = rows.index_select(2, neighbours), flat.index_select(1, neighbours)
        centre = torch.bmm(rows, others).view(batch, -1, num_chains, num_rows)
        interval = StandardInterval(
            lower[:, own] - centre, upper[:, own] - centre, all(target.one_sided[own]), coarse
        )
        torch.add(centre, interval.quantile(levels(own)), out=chains[:, own])
        yield own, interval, centre


def plan_sweep(coupled: np.ndarray, cached: int | None = None) -> list[Unlinked]:
    """Divide the coordinates into runs, from the ``(m, m)`` mask of the edges between them.

    Updating a run at once gives the very draws that updating its coordinates in turn would.
    On a CPU, whose cache holds ``cached`` coordinates, runs are no longer and read only neighbours.
    """
    starts = [0]
    for k, row in enumerate(coupled):
        if row[starts[-1] : k].any() or k - starts[-1] == cached:
            starts.append(k)
    runs = []
    for start, stop in itertools.pairwise([*starts, len(coupled)]):
        neighbours = np.flatnonzero(coupled[start:stop].any(0))
        # Copying a coordinate costs a few times as much as multiplying it by 0.
        is_few = cached is not None and 3 * len(neighbours) < len(coupled)
        runs.append(Unlinked(slice(start, stop), torch.from_numpy(neighbours) if is_few else None))
    return runs


def liness(chains: Tensor, target: Target, generator: torch.Generator) -> Transition:
    """One step of linear elliptical slice sampling (Gessner, Kanjilal and Hennig, 2020)."""
    lower, upper = target.lower[:, :, None], target.upper[:, :, None]
    centre, direction = _ellipse(chains, target, generator)
    start = chains.clamp(lower, upper) - centre

    # Each bound cuts one arc out of the ellipse. Sorting the arcs by their starts and carrying
    # the running maximum of their ends leaves the feasible gaps (Wu and Gardner, 2024).
    radius, phase = torch.hypot(start, direction), torch.atan2(direction, start)
    height = torch.cat([upper - centre, centre - lower], 1) / radius.repeat(1, 2, 1, 1)
    half = height.nan_to_num(1.0).clamp(-1, 1).acos()
    middle = torch.cat([phase, phase + math.pi], 1).remainder(2 * math.pi)
    starts, order = (middle - half).clamp(min=0).sort(1)
    ends = (middle + half).clamp(max=2 * math.pi).gather(1, order).cummax(1).values
    gap_ends = torch.cat([starts, torch.full_like(starts[:, :1], 2 * math.pi)], 1)
    gap_starts = torch.cat([torch.zeros_like(ends[:, :1]), ends], 1)
    covered = running_sum((gap_ends - gap_starts).clamp(min=0), 1)
    spot = covered[:, -1:] * _rand(chains, generator, *chains.shape[2:])
    gap = (covered < spot).sum(1, keepdim=True)
    angle = gap_ends.gather(1, gap) - (covered.gather(1, gap) - spot)
    chains = (centre + start * angle.cos() + direction * angle.sin()).clamp(lower, upper)

    centre = (_coupling(target.precision) @ chains.flatten(2)).view_as(chains)
    interval = StandardInterval(lower - centre, upper - centre, all(target.one_sided))
    return Transition(chains, chains, *_score_moments(interval, centre))


def _ellipse(chains: Tensor, target: Target, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Mean of the untruncated normal given each row's points, and a centred draw from it."""
    noise = torch.randn(
        chains.shape[1:], generator=generator, dtype=chains.dtype, device=chains.device
    )
    if all(target.one_sided):
        factor = torch.linalg.cholesky_ex(target.precision).L
        direction = torch.linalg.solve_triangular(factor.mT, noise.flatten(1), upper=True)
        return chains.new_zeros(()), direction.reshape(chains.shape)
    free = (target.lower < target.upper).mT.to(chains.dtype)  # (K, n, m)
    points = torch.where(free > 0, 0, target.lower.mT)
    per_row = target.precision[:, None] * free[..., None] * free[..., None, :]
    factor = torch.linalg.cholesky_ex(per_row + (1 - free).diag_embed()).L
    pull = (points @ target.precision) * free
    centre = points - torch.cholesky_solve(pull[..., None], factor)[..., 0]
    direction = torch.linalg.solve_triangular(factor.mT, noise.permute(2, 0, 1), upper=True)
    return centre.mT[:, :, None], (direction * free[..., None]).permute(0, 2, 3, 1)


def _coupling(precision: Tensor) -> Tensor:
    """The matrix that maps a state to the conditional mean of each coordinate."""
    return -(precision.tril(-1) + precision.triu(1))


def _score_moments(interval: StandardInterval, centre: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    mean, variance = interval.moments()
    return mean, variance.sum(2), variance.addcmul(mean, mean + centre).sum(2)


def _rand(like: Tensor, generator: torch.Generator, *shape: int) -> Tensor:
    # Drawn in float32 so that both dtypes see the same numbers, and so give the same fit.
    draws = torch.rand(shape, generator=generator, dtype=torch.float32, device=like.device)
    return draws.to(like.dtype)
