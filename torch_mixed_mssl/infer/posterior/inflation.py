"""Move how closely one outcome depends on the others, with its latent values integrated out.

Given the others' residuals, an outcome of unit variance is a probit regression on them and on the
covariates. This multiplies its slopes on the residuals by a factor. The others keep their
covariance, and the effects keep their size in conditional standard deviations.
"""

import torch
from torch import Generator

from ...ops.gaussian import posterior_draws as draws
from ...ops.gaussian.normal import StandardInterval
from .collapsed import FAR, interval_mass
from .latent import Imputed
from .precision import log_prior_of_covariance
from .regressions import Regressions
from .scales import choose, lattice


def draw_inflation(parts: Regressions, imputed: Imputed, k: int, generator: Generator) -> None:
    """For outcome ``k``, which has unit variance and no points."""
    target, state, prior = parts.target, parts.state, parts.target.priors.precision
    assert prior is not None
    row, q = state.precision[:, k : k + 1], state.precision.shape[1]
    diagonal, own = row[..., k : k + 1], torch.zeros_like(row)
    own[..., k] = 1
    slopes = own - row / diagonal
    slab, shift = parts.slab[:, k : k + 1], slopes @ state.residual
    bounds = torch.stack(target.rows.observations.bounds(state.gaps, row.dtype))[:, :, k : k + 1]
    linear = target.design.spread(slab)
    bounds = bounds - (state.mean(target, slice(k, k + 1)) - linear)
    deviation = (diagonal if imputed.scales is None else diagonal * imputed.scales).rsqrt()

    # Candidates are in front. ``ratio`` is that of the conditional standard deviations.
    changes = lattice(diagonal, generator, 6) * q**-0.5 / 3
    factor = changes.exp()
    ratio = (diagonal / (1 + factor.square() * (diagonal - 1))).sqrt()
    new_row = own - slopes * (factor * ratio)
    precision = state.precision - row.mT * row / diagonal
    precision = precision + new_row.mT * new_row * (diagonal / ratio.square())
    standard = ((bounds[:, None] / ratio - linear - factor * shift) / deviation).clamp(-FAR, FAR)
    log_density = (interval_mass(standard) * imputed.weights).sum(3, True)
    squares = (slab.square() / parts.slab_variance[:, k : k + 1]).sum(2, True)
    count = parts.included[:, k : k + 1].sum(2, True)
    log_density += (q - 1) * changes + (q + 1 + count) * ratio.log() - squares * ratio.square() / 2
    log_density += log_prior_of_covariance(prior, state, precision)[..., None, None]
    if (loadings := state.tied_loadings(target)) is not None:
        misfit = (precision @ loadings * loadings).sum((2, 3), True)
        log_density -= loadings.shape[2] * ratio.log() + misfit / 2

    best = choose(log_density, generator)
    precision, factor, ratio = (x.take_along_dim(best, 0)[0] for x in (precision, factor, ratio))
    state.precision = (precision + precision.mT) / 2
    state.coefficients[:, k : k + 1] += slab * (ratio - 1)
    slab *= ratio
    lower, upper = standard.take_along_dim(best[None], 1)[:, 0]
    drawn = StandardInterval(lower, upper).quantile(draws.uniform(lower, generator))
    state.residual[:, k : k + 1] = ratio * (factor * shift + deviation * drawn)
