"""Rank-normalised R-hat and bulk effective sample size (Vehtari et al., 2021), as in ArviZ."""

import math

import torch
from torch import Tensor

from ...ops.numerics import running_sum


def diagnose(draws: Tensor) -> tuple[Tensor, Tensor]:
    """R-hat and the effective number of ``draws`` ``(chains, length, ...)``, each ``(...)``.

    What never moves has an R-hat of 1, and all of its draws count.
    """
    length, shape = draws.shape[1] // 2, draws.shape[2:]
    series = draws.double().reshape(*draws.shape[:2], -1).permute(2, 0, 1)
    halves = torch.cat([series[..., :length], series[..., -length:]], 1)
    ordered = halves.flatten(1).sort().values
    middle = (ordered.shape[1] - 1) // 2
    median = ordered[:, middle : ordered.shape[1] - middle].mean(1)[:, None, None]
    bulk, tails = _normal_scores(halves), _normal_scores((halves - median).abs())
    r_hat = torch.fmax(_r_hat(bulk), _r_hat(tails))
    is_constant = ordered[:, 0] == ordered[:, -1]
    effective = _effective(bulk).masked_fill(is_constant, ordered.shape[1])
    return r_hat.masked_fill(is_constant, 1).view(shape), effective.view(shape)


def _normal_scores(halves: Tensor) -> Tensor:
    flat = halves.flatten(1).contiguous()
    ordered = flat.sort().values
    below, up_to = (torch.searchsorted(ordered, flat, right=right) for right in (False, True))
    ranks = (below + up_to + 1).to(flat) / 2
    return torch.special.ndtri((ranks - 3 / 8) / (flat.shape[1] + 1 / 4)).view_as(halves)


def _r_hat(halves: Tensor) -> Tensor:
    return (1 - 1 / halves.shape[2] + halves.mean(2).var(1) / halves.var(2).mean(1)).sqrt()


def _effective(halves: Tensor) -> Tensor:
    """By Geyer's initial monotone sequence of sums of two autocorrelations."""
    length, total = halves.shape[2], halves[0].numel()
    spectrum = torch.fft.rfft(halves - halves.mean(2, True), 2 * length).abs().square().mean(1)
    covariance = torch.fft.irfft(spectrum, 2 * length)[:, :length] / length
    variance = covariance[:, :1] + halves.mean(2).var(1, keepdim=True)
    correlation = 1 - (covariance[:, :1] * length / (length - 1) - covariance) / variance
    correlation[:, 0] = 1
    pairs = correlation[:, : 2 * max((length - 1) // 2, 1)].unflatten(1, (-1, 2))
    sums = pairs.sum(2)
    is_counted = running_sum((sums <= 0).double(), 1) == 0
    is_counted[:, -1] = False
    last = pairs[..., 0].gather(1, is_counted.sum(1, True))[:, 0].clamp(min=0)
    time = 2 * (sums.cummin(1).values * is_counted).sum(1) - 1 + last
    return total / time.clamp(min=1 / math.log10(total))
