"""Draw the hyperparameters: scales under any prior, and slab weights.

A scale is drawn exactly from a lattice of candidates around it, among which its own place is
random. That takes one call of its prior's ``log_prob``, whatever the family.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Generator, Tensor
from torch.nn.functional import logsigmoid, softplus

from ...ops.gaussian import posterior_draws as draws
from ..reading import Scale, ScaleSite, SlabWeight

Sites = dict[str, Tensor]


def draw_spread(
    scale: Scale, sites: Sites, squares: Tensor, count: Tensor, generator: Generator
) -> Tensor:
    """Draw the sites of a standard deviation, given the normal values that have it.

    ``squares`` are the sums of ``count`` standardised values, both with the chains in front.
    Returns the factor by which the standard deviation changes.
    """
    total = squares.new_ones(())
    for site in scale.sites:
        shape = (len(squares), *site.shape)
        sums = (squares / total.square()).sum_to_size(shape)
        counts = count.expand_as(squares).sum_to_size(shape)
        log_prior = partial(_log_prior, site, sites[site.name], site.power)
        change = lattice_spread(log_prior, sums, counts, generator)
        total = total * _apply(site, sites, change, site.power)
    return total


def draw_common_spread(
    powers: list[tuple[ScaleSite, float]],
    sites: Sites,
    squares: Tensor,
    count: int,
    generator: Generator,
) -> Tensor:
    """The same for single numbers that move together: each site's power changes by the factor."""

    def log_prior(changes: Tensor) -> Tensor:
        parts = [_log_prior(site, sites[site.name], power, changes) for site, power in powers]
        return torch.stack(parts).sum(0)

    change = lattice_spread(log_prior, squares, torch.full_like(squares, count), generator)
    for site, power in powers:
        _apply(site, sites, change, power)
    return change.exp()


def lattice_spread(
    log_prior: Callable[[Tensor], Tensor], squares: Tensor, count: Tensor, generator: Generator
) -> Tensor:
    """The change in the logarithm of a standard deviation, which has ``log_prior``."""
    changes = lattice(squares, generator) * (2 * count + 2).rsqrt()
    log_likelihood = -count * changes - squares * (-2 * changes).exp() / 2
    return changes.gather(0, choose(log_likelihood + log_prior(changes), generator))[0]


def draw_factor(
    scale: Scale,
    sites: Sites,
    exponent: float,
    gradient: Tensor,
    curvature: Tensor,
    count: int,
    generator: Generator,
) -> Tensor:
    """Draw a scale's sites where the log likelihood is quadratic in ``scale ** exponent``.

    For a factor ``c`` ``(C, k)`` on that power, it is ``count * log(c)`` plus the quadratic with
    ``gradient`` ``(C, k)`` and ``curvature`` ``(C, k, k)`` at 1. Returns the factor. A site with
    other than 1 or k entries is left as it is.
    """
    total = torch.ones_like(gradient)
    for site in scale.sites:
        if site.shape == (1,):
            slope, bend = gradient.sum(1, True), curvature.sum((1, 2))[:, None]
            counted = count * gradient.shape[1]
        elif site.shape == gradient.shape[1:]:
            bend, root = draws.diagonal_bound(curvature)
            slope = gradient + (root @ draws.normal(gradient, generator)[..., None])[..., 0]
            counted = count
        else:
            continue
        # The lattice is linear in c where the data knows much, and logarithmic where it does not.
        here = bend.clamp(min=1e-200).sqrt()
        places = here + (-here).expm1().neg().log() + lattice(here, generator)
        sizes = softplus(places, threshold=40)
        changes, step, power = (sizes / here).log(), sizes / here - 1, exponent * site.power
        log_density = counted * changes + step * (slope - bend * step / 2)
        log_density += logsigmoid(places) - changes
        log_density += _log_prior(site, sites[site.name], power, changes)
        factor = _apply(site, sites, changes.gather(0, choose(log_density, generator))[0], power)
        factor = factor.expand_as(gradient)
        gradient = factor * (gradient - (curvature @ (factor - 1)[..., None])[..., 0])
        curvature, total = curvature * factor[:, None] * factor[..., None], total * factor
    return total


def draw_slab_weight(
    weight: SlabWeight, sites: Sites, in_slab: Tensor, counted: Tensor, generator: Generator
) -> None:
    """Given which of the ``counted`` entries ``(C, a, b)`` are in the slab."""
    if weight.site is None or weight.index is None or weight.concentration is None:
        return
    counts = torch.stack([in_slab & counted, ~in_slab & counted]).to(weight.concentration)
    counts = counts.sum_to_size(2, len(in_slab), *weight.index.shape).flatten(2)
    start = weight.concentration[:, None].expand(-1, len(in_slab), -1)
    total = start.index_add(2, weight.index.flatten(), counts)
    sites[weight.site] = draws.beta(total[0], total[1], generator).view_as(sites[weight.site])


def lattice(like: Tensor, generator: Generator, size: int = 12) -> Tensor:
    """Offsets ``(size, ...)``, one of which is 0. A random spacing suits most widths."""
    own = (draws.uniform(like, generator) * size).floor()
    steps = torch.arange(size, device=like.device).view(-1, *[1] * like.dim())
    return (steps - own) * (draws.normal(like, generator).clamp(max=2) - 0.5).exp()


def choose(log_density: Tensor, generator: Generator) -> Tensor:
    """An index ``(1, ...)`` into the first dimension, drawn in proportion to the density."""
    gumbel = draws.uniform(log_density, generator).log().neg().log()
    return (log_density.nan_to_num(-torch.inf) - gumbel).argmax(0, True)


def _log_prior(site: ScaleSite, value: Tensor, power: float, changes: Tensor) -> Tensor:
    """Of ``changes`` in the logarithm of the site's ``power``."""
    logs = changes.view(-1, *value.shape) / power
    candidates = (value * logs.exp()).nan_to_num(1.0).clamp(1e-300, 1e300)
    return (site.prior.log_prob(candidates) + logs).view_as(changes)


def _apply(site: ScaleSite, sites: Sites, change: Tensor, power: float) -> Tensor:
    sites[site.name] = sites[site.name] * (change / power).exp().view_as(sites[site.name])
    return change.exp()
