"""Expectation propagation for a normal of low rank plus blocks, observed through a box.

A row has q coordinates with covariance ``I + loadings @ loadings.T``, plus correlations within
small blocks. Each interval is replaced by a noisy observation, its *site*, that gives its
coordinate the same mean and variance. That is exact for points and for missing values, and a sweep
over n rows costs ``n q r^2``. Rows come first here.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .. import linalg
from ..shapes import BLOCK_ELEMENTS
from .normal import StandardInterval

_MAX_SWEEPS = 20
_ROUNDING = 100  # about the error of a row's score, over the resolution of its dtype
# Up to this size, conditioning on one coordinate after another beats a factorisation for each row.
_SMALL_BLOCK = 12


class Structure(NamedTuple):
    """The covariance. ``blocks`` are indices ``(count, size)``, as from ``graphs.components``."""

    loadings: Tensor  # (q, r)
    blocks: Sequence[Tensor] = ()
    correlations: Sequence[Tensor] = ()  # each (count, size, size), with 0 on the diagonal

    def over(self, scale: Tensor, dtype: torch.dtype) -> "Structure":
        """With the loadings divided by ``scale`` ``(q, 1)``."""
        loadings, blocks, correlations = self
        return Structure((loadings / scale).to(dtype), blocks, [x.to(dtype) for x in correlations])


class Sites(NamedTuple):
    """Each ``(..., n, q)``. They are stated relative to the intervals, and so move with those."""

    share: Tensor  # 1 / (1 + the noise's variance)
    pull: Tensor  # that, times the observation's distance from the interval's anchor


class Rows(NamedTuple):
    """Each ``(n, q)`` but the last: of a row's log likelihood, and of its posterior."""

    score: Tensor  # the gradient in the mean
    curvature: Tensor  # minus the diagonal of its Hessian
    cavity_mean: Tensor  # of a coordinate given the others
    cavity_scale: Tensor
    share: Tensor
    pull: Tensor
    factors: Tensor  # (n, r), their posterior mean

    @property
    def sites(self) -> Sites:
        return Sites(self.share, self.pull)


class Gradients(NamedTuple):
    """Of the weighted log likelihood. Those in the covariance are doubled."""

    loadings: Tensor  # (q, r)
    variances: Tensor  # (q,)
    blocks: Tensor  # all entries of all blocks, flattened in order
    pairs: Tensor  # (q, q) if it was asked for, and right only between blocks


def working_precision(
    error: float, n: float, loadings: Tensor, dtype: torch.dtype
) -> tuple[torch.dtype, float]:
    """The dtype and tolerance for gradients over ``n`` rows within ``error`` standard errors.

    Woodbury's identity cancels digits as the standardised ``loadings`` ``(..., q, r)`` grow.
    """
    tolerance, rounding = error / n**0.5, _ROUNDING * float(1 + loadings.square().sum(-1).max())
    dtype = torch.float32 if tolerance >= rounding * torch.finfo(torch.float32).eps else dtype
    return dtype, max(tolerance, rounding * torch.finfo(dtype).eps)


def propagate(
    lower: Tensor,
    upper: Tensor,
    structure: Structure,
    sites: Sites | None,
    tolerance: float,
    one_sided: bool,
    weights: Tensor | None = None,
    pairs: bool = False,
) -> tuple[Rows, Gradients | None]:
    """Update the ``sites`` until the scores change by at most ``tolerance``, in root mean square.

    Args:
        lower, upper: ``(n, q)``, in the dtype of the work.
        one_sided: Promise that no entry has two finite bounds.
        weights: ``(n,)``. Gradients are computed only if they are given.
    """
    (n, q), rank = lower.shape, structure.loadings.shape[1]
    cost = q * (1 + pairs * rank) + sum(x.numel() * (x.shape[1] + rank) for x in structure.blocks)
    size, parts = max(1, BLOCK_ELEMENTS // (16 * cost), pairs * n // 16), []
    sums: list[Tensor] = []
    for start in range(0, max(n, 1), size):
        own = slice(start, start + size)
        begin = sites and Sites(sites.share[own].to(lower), sites.pull[own].to(lower))
        rows, posterior = _converge(lower[own], upper[own], structure, begin, tolerance, one_sided)
        parts.append(rows)
        if weights is not None:
            found = [x.double() for x in posterior.gradients(weights[own, None].to(lower), pairs)]
            sums = [x + y for x, y in zip(sums, found, strict=True)] if sums else found
    rows = Rows(*map(torch.cat, zip(*parts, strict=True))) if len(parts) > 1 else parts[0]
    return rows, Gradients(*sums) if sums else None


def _converge(
    lower: Tensor,
    upper: Tensor,
    structure: Structure,
    sites: Sites | None,
    tolerance: float,
    one_sided: bool,
) -> tuple[Rows, "_Posterior"]:
    anchor = lower.where(lower.isfinite(), upper).nan_to_num_(torch.nan, 0.0, 0.0)
    share, pull = sites or ((lower == upper).to(lower), torch.zeros_like(lower))
    pull = pull.addcmul(share, anchor)
    posterior = _Posterior(structure, share, pull)
    for sweep in range(_MAX_SWEEPS):
        added = posterior.variance / posterior.remaining  # to a cavity's variance of 1
        mean = posterior.mean.addcmul(posterior.variance, pull, value=-1).div_(posterior.remaining)
        scale = (1 + added).sqrt_()
        interval = StandardInterval(
            (lower - mean).div_(scale), (upper - mean).div_(scale), one_sided
        )
        moved, variance = interval.moments()
        score, curvature = moved.div_(scale), (1 - variance).clamp_(min=0).div_(1 + added)
        inflation = (1 - curvature * added).reciprocal_()
        # Sites that all move at once can overshoot together, so a slow row takes shorter steps.
        step = 1.0 if sweep < _MAX_SWEEPS // 4 else 0.6
        share = share.lerp(curvature * inflation, step)
        pull = pull.lerp(score.addcmul(curvature, mean).mul_(inflation), step)
        change = torch.stack([score - posterior.score, curvature - posterior.curvature]).norm()
        posterior = _Posterior(structure, share, pull)
        if not change > tolerance * posterior.curvature.sum().sqrt():
            break
    pull = pull.addcmul(share, anchor, value=-1)
    rows = Rows(posterior.score, posterior.curvature, mean, scale, share, pull, posterior.factors)
    return rows, posterior


class _Posterior:
    """The normal given the sites, by Woodbury's identity.

    ``mean`` and ``variance`` are of the part of a coordinate that is not its own unit noise.
    """

    def __init__(self, structure: Structure, share: Tensor, pull: Tensor) -> None:
        loadings, (n, rank) = structure.loadings, (len(share), structure.loadings.shape[1])
        self._structure, self._share = structure, share
        products = (loadings[:, :, None] * loadings[:, None]).flatten(1)
        precision, total = (share @ products).view(n, rank, rank), pull @ loadings
        self._blocks = []
        for index, correlation in zip(structure.blocks, structure.correlations, strict=True):
            among = _conditioned(correlation, share[:, index])
            weighted = share[:, index, None] * loadings[index]
            absorbed = among @ weighted  # the part of the loadings that a block's sites explain
            precision = precision - weighted.flatten(1, 2).mT @ absorbed.flatten(1, 2)
            total = total - (absorbed * pull[:, index, None]).sum((1, 2))
            self._blocks.append((index, among, loadings[index] - absorbed))
        precision.diagonal(0, 1, 2).add_(1)
        self._covariance = covariance = linalg.invert(precision)
        self.factors = (covariance * total[:, None]).sum(-1)
        self.mean, self.variance = self.factors @ loadings.mT, covariance.flatten(1) @ products.mT
        for index, among, left in self._blocks:
            through = (left * self.factors[:, None, None]).sum(-1)
            self.mean[:, index] = through + (among * pull[:, index][:, :, None]).sum(-1)
            through = (self._times_covariance(left) * left).sum(-1)
            self.variance[:, index] = through + among.diagonal(0, 2, 3)
        self.remaining = (1 - share * self.variance).clamp_(min=torch.finfo(share.dtype).eps)
        self.score = pull.addcmul(share, self.mean, value=-1)
        self.curvature = share * self.remaining

    def gradients(self, weights: Tensor, pairs: bool) -> Gradients:
        """For ``weights`` ``(n, 1)``. In the covariance, it is ``score score' + Hessian``."""
        loadings, score, share = self._structure.loadings, self.score, self._share
        weighted, (q, rank) = weights * score, loadings.shape
        summed = ((weights * share).mT @ self._covariance.flatten(1)).view(q, rank, rank)
        spread, blocks = (summed * loadings[:, None]).sum(-1), [score.new_zeros(0)]
        for index, among, left in self._blocks:
            own, turned = share[:, index, None], self._times_covariance(left)
            spread[index] = (weights[..., None, None] * own * turned).sum(0)
            hessian = (among + turned @ left.mT).mul_(own).mul_(own.mT * weights[..., None, None])
            products = weighted[:, index].movedim(0, 2) @ score[:, index].movedim(0, 1)
            direct = (weights[..., None] * own[..., 0]).sum(0).diag_embed()
            blocks.append((hessian.sum(0) - direct + products).flatten())
        every = score.new_zeros(0)
        if pairs:
            left = loadings.mT.repeat(len(score), 1, 1)
            for index, _, own in self._blocks:
                left[:, :, index] = own.movedim(3, 1)
            root = linalg.cholesky(self._covariance).mT @ left.mul_(
                (weights.sqrt() * share)[:, None]
            )
            every = (weighted.mT @ score).addmm_(root.flatten(0, 1).mT, root.flatten(0, 1))
        variances = (weighted * score - weights * self.curvature).sum(0)
        return Gradients(weighted.mT @ self.factors - spread, variances, torch.cat(blocks), every)

    def _times_covariance(self, left: Tensor) -> Tensor:
        return (left.flatten(1, 2) @ self._covariance).view_as(left)


def _conditioned(correlation: Tensor, share: Tensor) -> Tensor:
    """``inverse(I + correlation * share) @ correlation``, for shares ``(n, count, size)``."""
    if share.shape[-1] > _SMALL_BLOCK:
        scaled = share.sqrt()[..., None] * correlation
        system = scaled * share.sqrt()[:, :, None]
        system.diagonal(0, 2, 3).add_(1)
        half = torch.linalg.solve_triangular(linalg.cholesky(system), scaled, upper=False)
        return correlation - half.mT @ half
    # With the rows last, every operation runs along them.
    result, share = correlation[..., None].repeat(1, 1, 1, len(share)), share.movedim(0, 2)
    for k, own in enumerate(share.contiguous().unbind(1)):
        column = result[:, k].clone()
        weight = own / (1 + own * column[:, k])
        result.addcmul_(column[:, None], (column * weight[:, None])[:, :, None], value=-1)
    return result.movedim(3, 0)
