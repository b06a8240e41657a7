"""The E step: the mean of each row's latent vector, and their summed covariance."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...ops import linalg
from ...ops.gaussian import samplers
from ...ops.gaussian.normal import StandardInterval
from ...ops.gaussian.propagation import Rows, Sites, propagate, working_precision
from ...ops.shapes import BLOCK_ELEMENTS, CACHE_ELEMENTS
from ..problem import FactorCovariance, LatentChains, Problem, State
from .constants import HARMLESS_INERTIA, ROUGH_SITE_ERROR, SITE_ERROR
from .sampling import Sampling, sample_moments


class Expectations(NamedTuple):
    residual: Tensor  # (K, q, n): E[z] less the latent mean
    score: Tensor  # (K, q, n): the gradient of the log likelihood in the latent mean
    observed_share: Tensor  # (K, q, n), float32: of a latent value's information; 1 for a point
    covariance: Tensor  # (K, q, q): Cov[z | y], averaged over rows
    widening: Tensor | None  # (K, q, n): d log likelihood / d log width of a bin, if knots need it
    noise: Tensor  # (K, 1, 1): Monte Carlo error of a gradient, in its standard deviations
    memory: Tensor  # (K, 1, 1): about how many sweeps a chain needs to forget; 0 if exact
    least_damping: Tensor  # (K, q, 1): until slow chains catch up, the score reacts as EM expects
    chains: LatentChains | Sites | None
    # Under heavy tails, residuals are times the root of their row's weight, and this is its mean.
    row_weight: Tensor | float = 1.0
    absorbed: Tensor | float = 0.0  # (K, q, q): what unknown effects add to ``covariance``


def e_step(
    problem: Problem, state: State, sampling: Sampling, stretch: Tensor | None = None
) -> Expectations:
    """Condition on the outcomes that are always points exactly, and sample the others.

    ``stretch`` ``(K, q, n)`` widens the residuals, which are then counted in units of it.
    """
    if state.community is not None:
        return _with_community(problem, state, sampling, stretch)
    df, root = problem.observations.df, None
    if problem.covariance is not None:
        return _with_factors(problem, problem.covariance, state, sampling.rough, stretch)
    if problem.independent and df is None:
        return _independent(problem, state, sampling.rough, stretch)
    design, observations = problem.design, problem.observations
    mean, precision, latent = state.mean(problem), state.precision, observations.latent
    (batch, q, _), dtype = mean.shape, mean.dtype
    residual = observations.point_residuals(mean, stretch).index_fill_(1, latent, 0)
    share, widening, chains = torch.ones_like(mean, dtype=torch.float32), None, None
    totals, num_moves = precision.new_zeros(batch, q, q + 2), 1  # covariance, noise and inertia
    memory = precision.new_zeros(batch, 1, 1)

    if df is not None and len(latent) == 0:
        root = ((df + q) / (df + _distance(residual, precision))).sqrt()
        residual = residual * root
    if len(latent):
        rows = precision[:, latent]
        scale = rows[:, :, latent].diagonal(0, 1, 2).sqrt()[..., None]
        standardized, unit = rows[:, :, latent] / (scale * scale.mT), scale.to(dtype)
        inverse, shift = linalg.invert(standardized), torch.zeros_like(unit)
        if len(latent) < q:
            shift = torch.bmm((inverse @ (rows / -scale) / scale).to(dtype), residual)
        centre = mean[:, latent].add_(shift)
        bounds = _bounds(problem, state, mean, stretch)
        lower, upper = ((bound[:, latent] - centre).mul_(unit) for bound in bounds)
        target = samplers.Target(standardized, lower, upper, observations.one_sided)
        # Independent coordinates have closed forms. Once chains run they stay, so that the E
        # step does not switch back and forth as an edge comes and goes.
        is_simple = state.chains is None and df is None
        if is_simple and (len(latent) == 1 or not standardized.tril(-1).any()):
            score, variance = _moments(lower, upper, all(target.one_sided), sampling.rough)
            expected, product = score, variance.addcmul(score, score)
            spread = (variance.to(dtype) @ design.weights.mT)[..., 0].diag_embed()
        else:
            assert not isinstance(state.chains, Sites)
            tails = None
            if df is not None:
                given = residual.index_copy(1, latent, shift.expand_as(centre))
                tails = samplers.Tails(df + q, df + _distance(given, precision).float())
            moments, expected, spread, inertia, memory, num_moves, chains = sample_moments(
                target, inverse, state.chains, centre, unit, design.weights, sampling, tails
            )
            score, variance, product = moments[:3]
            if moments.weight is not None:
                root = moments.weight.sqrt().to(dtype)
                residual, shift = residual * root, shift * root
            totals[:, latent, -2:] = torch.cat([moments.noise[..., None], inertia], -1)
        totals[:, latent[:, None], latent] = spread / (scale * scale.mT)
        residual.index_copy_(1, latent, shift.addcdiv(expected, unit))
        share.index_copy_(1, latent, _observed(variance))
        if observations.knots is not None:
            widening = _widening(lower + upper, score, product)
            widening = torch.zeros_like(mean).index_copy_(1, latent, widening)

    shards = design.covariates.shards
    covariance, noise, inertia = shards.sum(totals).split([q, 1, 1], -1)
    inertia = (inertia / shards.size).clamp(min=1)
    return Expectations(
        residual,
        torch.bmm(precision.to(dtype), residual if root is None else residual * root),
        share,
        covariance / design.total,
        widening,
        (noise / design.total).amax(1, keepdim=True).sqrt(),
        memory,
        1 - HARMLESS_INERTIA * num_moves / inertia,
        chains,
        1.0 if root is None else (design.sum(root.square()) / design.total).clamp(min=1),
    )


def _with_community(
    problem: Problem, state: State, sampling: Sampling, stretch: Tensor | None
) -> Expectations:
    """What the other rows leave unknown of a community is further noise between z and the link."""
    (state, added), design = state.without_community(), problem.design
    assert added is not None
    covariance, narrow = linalg.invert_sparse(state.precision), 1 if stretch is None else stretch
    wide = (narrow**2 + added / covariance.diagonal(0, 1, 2)[..., None].to(added)).sqrt()
    found, ratio = e_step(problem, state, sampling, wide), narrow / wide
    if stretch is None and not problem.independent:  # edges are those of the scaled residuals
        return found
    share = found.observed_share * ratio.square()
    typical = (design.sum(share) / design.sum(found.observed_share.to(share))).sqrt().double()
    return found._replace(
        residual=found.residual * ratio,
        score=found.score * ratio,
        observed_share=share.float(),
        covariance=covariance - (covariance - found.covariance) * typical * typical.mT,
    )


def _independent(
    problem: Problem, state: State, rough: bool, stretch: Tensor | None = None
) -> Expectations:
    """Without edges each outcome has closed forms, and only its intervals need any work."""
    observations, mean = problem.observations, state.mean(problem)
    bounded, unit = observations.bounded, linalg.diagonal(state.precision).to(mean).sqrt()
    if len(bounded) == mean.shape[1]:
        residual, share = torch.empty_like(mean), torch.empty_like(mean, dtype=torch.float32)
    else:
        residual = observations.point_residuals(mean, stretch)
        share = _observed(1 - observations.is_point).repeat(len(mean), 1, 1)
    widening = None if observations.knots is None else torch.zeros_like(mean)
    bounds = _bounds(problem, state, mean, stretch) if len(bounded) else []
    # A few outcomes at a time, so that the many temporaries stay small.
    size = max(BLOCK_ELEMENTS // (8 * mean[:, 0].numel() + 1), 1)
    for start in range(0, len(bounded), size):
        own: Tensor | slice = slice(start, start + size)
        own = own if len(bounded) == mean.shape[1] else bounded[own]
        centre = mean[:, own]
        lower, upper = ((bound[:, own] - centre).mul_(unit[:, own]) for bound in bounds)
        score, variance = _moments(lower, upper, observations.only_half_lines, rough)
        residual[:, own], share[:, own] = score / unit[:, own], _observed(variance)
        if widening is not None:
            widening[:, own] = _widening(lower + upper, score, variance + score.square())
    return _exact(problem, state, residual, share, widening, None)


def _with_factors(
    problem: Problem,
    covariance: FactorCovariance,
    state: State,
    rough: bool,
    stretch: Tensor | None,
) -> Expectations:
    """By expectation propagation. The steps see independent outcomes with the right gradient."""
    observations, mean, widening = problem.observations, state.mean(problem), None
    precision = linalg.diagonal(state.precision)
    scale = (covariance.variance_ratio / precision).sqrt()
    error, n = ROUGH_SITE_ERROR if rough else SITE_ERROR, problem.design.covariates.num_rows
    dtype, error = working_precision(error, n, covariance.structure.loadings / scale, mean.dtype)
    lower, upper = (
        (x - mean).to(dtype).div_(scale.to(dtype)).mT.contiguous()
        for x in _bounds(problem, state, mean, stretch)
    )
    members = []
    for k in range(len(mean)):
        sites = Sites(*(x[k] for x in state.chains)) if isinstance(state.chains, Sites) else None
        structure = covariance.structure.over(scale[k], dtype)
        members.append(
            propagate(lower[k], upper[k], structure, sites, error, observations.all_one_sided)[0]
        )
    rows = Rows(*map(torch.stack, zip(*members, strict=True)))
    if observations.knots is not None:
        low, high = (((x - rows.cavity_mean) / rows.cavity_scale).mT for x in (lower, upper))
        score, variance = _moments(low, high, False, rough)
        widening = _widening(low + high, score, variance + score.square()).to(mean)
    residual = (rows.score.mT / (scale * precision).to(mean)).contiguous()
    share = (
        (rows.curvature.mT.float() / covariance.variance_ratio.float())
        .clamp_(1e-12, 1)
        .contiguous()
    )
    return _exact(problem, state, residual, share, widening, rows.sites)


def _exact(
    problem: Problem,
    state: State,
    residual: Tensor,
    share: Tensor,
    widening: Tensor | None,
    sites: Sites | None,
) -> Expectations:
    """Without Monte Carlo error, for a diagonal precision."""
    design, precision = problem.design, linalg.diagonal(state.precision)
    zeros = torch.zeros_like(precision)
    missing = (1 - design.sum(share.to(residual)) / design.total).clamp(min=0) / precision
    score, covariance = (
        residual * precision.to(residual),
        linalg.diagonal_like(missing, state.precision),
    )
    noise = memory = zeros[:, :1]
    return Expectations(residual, score, share, covariance, widening, noise, memory, zeros, sites)


def independent_moments(problem: Problem, state: State) -> tuple[Tensor, Tensor]:
    """Mean and observed share ``(K, q, n)`` of each latent residual, for a diagonal precision."""
    observations, stretch = problem.observations, None
    if (df := observations.df) is not None:  # roughly, with the weights that the points suggest
        residual = observations.point_residuals(state.mean(problem))
        weight = (df + observations.is_point.sum(0)) / (df + _distance(residual, state.precision))
        stretch = weight.rsqrt()
    expectations = _independent(problem, state, True, stretch)
    return expectations.residual, expectations.observed_share.to(expectations.residual.dtype)


def _distance(residual: Tensor, precision: Tensor) -> Tensor:
    """Each row's squared Mahalanobis distance, ``(K, 1, n)``."""
    return (residual * (precision.to(residual) @ residual)).sum(1, keepdim=True).clamp(min=0)


def _bounds(problem: Problem, state: State, mean: Tensor, stretch: Tensor | None) -> list[Tensor]:
    bounds = problem.observations.bounds(state.gaps, mean.dtype)
    return [x if stretch is None else mean.addcdiv(x - mean, stretch) for x in bounds]


def _moments(lower: Tensor, upper: Tensor, one_sided: bool, rough: bool) -> tuple[Tensor, Tensor]:
    if rough and lower.numel() > CACHE_ELEMENTS:  # below that, float32 saves next to nothing
        lower, upper = lower.float(), upper.float()
    return StandardInterval(lower, upper, one_sided).moments()


def _observed(variance: Tensor) -> Tensor:
    return (1 - variance).clamp_(min=1e-12).float()


def _widening(ends: Tensor, score: Tensor, product: Tensor) -> Tensor:
    """From the sum of each bin's two ``ends``, E[score] and E[score * value]."""
    return torch.where(ends.isfinite(), 1 + ends / 2 * score - product, 0).clamp(min=0)


def expected_scatter(problem: Problem, expectations: Expectations, residual: Tensor) -> Tensor:
    """The mean ``(K, q, q)`` of the latent residuals' products, whose means are ``residual``."""
    design, residual = problem.design, residual.double()
    if problem.independent:
        products = linalg.diagonal_like(design.sum(residual.square()), expectations.covariance)
    else:
        products = design.covariates.shards.sum((residual * design.weights) @ residual.mT)
    return expectations.covariance + expectations.absorbed + products / design.total


def discount(complete: Tensor, missing: Tensor, damping: Tensor) -> Tensor:
    """``complete - missing`` ``(K, q, q)``, moved back to ``complete`` as ``damping`` goes to 1."""
    if linalg.is_packed(complete):
        observed = complete - missing * (1 - damping)
        return observed.where((observed > complete * 0.005).all(1, True), complete)
    share = damping.sqrt()
    observed = complete - missing * (1 - share * share.mT)
    # Monte Carlo error can overstate what is missing.
    valid = torch.linalg.cholesky_ex(observed - complete * 0.005).info == 0
    return torch.where(valid[:, None, None], observed, complete)
