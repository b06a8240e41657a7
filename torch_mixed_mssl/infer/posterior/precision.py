"""Draw the precision matrix, exactly also where variances are held at 1.

Hamiltonian Monte Carlo runs on a matrix W in which those variances are free, and have an auxiliary
normal prior. Scaling it to unit variances gives the precision. K is W or the precision with a unit
diagonal, and s the root of the precision's diagonal.
"""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from ...ops import linalg
from ...ops.gaussian import posterior_draws as draws
from ...ops.penalized.mixture import Mixture
from ..reading import PrecisionPrior
from .hamiltonian import PersistentSteps, Point
from .loadings import FactorMoments
from .scales import draw_slab_weight, lattice_spread
from .state import ChainState


@dataclass
class PrecisionTuning:
    """``reference`` is a typical precision from the warm-up."""

    reference: Tensor  # (C, q, q)
    steps: PersistentSteps


def draw_precision(
    prior: PrecisionPrior,
    state: ChainState,
    scatter: Tensor,
    count: float,
    tied: Tensor | None,
    tuning: PrecisionTuning,
    adaptation: float,
    generator: Generator,
) -> Tensor | None:
    """Given the sums of products ``(C, q, q)`` of ``count`` stretched residuals.

    The columns of ``tied`` ``(C, q, m)`` have this precision too, and no factors.
    Returns the probability ``(C, q, q)`` of each edge given the matrix, if there can be edges.
    """
    factored = None if state.loadings is None else (state.loadings, scatter, count)
    if tied is not None:
        scatter, count = scatter.baddbmm(tied, tied.mT), count + tied.shape[2]
    # Beside factors, a diagonal moves with their loadings.
    if factored is None and (prior.edges is None or scatter.shape[1] == 1):
        state.precision = _draw_diagonal(prior, state.precision, scatter, count, generator)
    if prior.edges is None:
        return None
    density = _Density(prior, state, scatter, count, factored)
    if scatter.shape[1] > 1:
        noise = draws.normal(scatter, generator)
        start = density.expand(state.precision, tuning.reference, generator)
        step = tuning.steps(density, start, (noise + noise.mT) / 2, adaptation, generator)
        state.precision = step.end.extra.where(step.accepted, state.precision)
        if adaptation:
            tuning.reference = tuning.reference.lerp(state.precision, adaptation / 2)
    return density.draw_edges(state, generator)


def draw_edge_weight(prior: PrecisionPrior, state: ChainState, generator: Generator) -> None:
    """Where the matrix itself is held."""
    _Density(prior, state, state.precision, 0).draw_edges(state, generator)


def log_prior_of_covariance(prior: PrecisionPrior, state: ChainState, precision: Tensor) -> Tensor:
    """The prior density ``(..., C)`` of the free entries of the inverse of ``(..., C, q, q)``."""
    log_root = precision.diagonal(0, -2, -1).log()[..., None] / 2
    units = (log_root + log_root.mT).exp()
    scaled, density = precision / units, _Density(prior, state, state.precision, 0)
    factor = torch.linalg.cholesky_ex(scaled).L
    parts = density.log_prior_parts(scaled, linalg.inverse_of_factor(factor), log_root, units)[0]
    jacobian = 2 * factor.diagonal(0, -2, -1).log()[..., None] + log_root
    return (parts + (precision.shape[-1] + 1) * jacobian).sum((-2, -1))


def _draw_diagonal(
    prior: PrecisionPrior, precision: Tensor, scatter: Tensor, count: float, generator: Generator
) -> Tensor:
    old, squares = precision.diagonal(0, 1, 2), scatter.diagonal(0, 1, 2)
    if prior.outcome_scale is None:
        assert prior.diagonal_rate is not None
        shape = torch.full_like(squares, count / 2 + 1)
        new = draws.gamma(shape, generator) / (squares / 2 + prior.diagonal_rate)
    else:
        here = -old.log() / 2 - prior.outcome_scale.log()
        change = lattice_spread(
            lambda change: -((here + change) / prior.log_spread).square() / 2,
            squares * old,
            torch.full_like(old, count),
            generator,
        )
        new = old * (-2 * change).exp()
    return new.masked_fill(prior.unit_variance, 1).diag_embed()


class _Density:
    """The log density of W, as a function of a whitened move from where :meth:`expand` put it.

    ``factored`` has any loadings, and the sums of products and the count of the rows with factors.
    """

    def __init__(
        self,
        prior: PrecisionPrior,
        state: ChainState,
        scatter: Tensor,
        count: float,
        factored: tuple[Tensor, Tensor, float] | None = None,
    ) -> None:
        assert prior.edges is not None
        self._factored = factored
        self._prior, self._scatter, self._count = prior, scatter, count
        self._identity = torch.ones_like(scatter[0, 0]).diag()
        self._held, self._pairs = prior.unit_variance.to(scatter), 1 - self._identity
        self._both_held = self._held.outer(self._held)
        spike, slab, weight = prior.edges.spike, prior.edges.slab.base, prior.edges.weight
        share = weight.at(state.sites)
        if prior.edges.is_laplace:
            self._mixture = Mixture.from_weight(spike, slab, share)
        else:  # normals are exponential in half the square
            narrow, wide = spike.pow(-2), (spike.square() + slab.square()).reciprocal()
            heights = (-share).log1p() + narrow.log() / 2, share.log() + wide.log() / 2
            self._mixture = Mixture(narrow, wide, *heights)

    def expand(self, precision: Tensor, reference: Tensor, generator: Generator) -> Point:
        """Draw the free variances, with the spread that they have in a Wishart, and set the metric.

        Both follow the residuals' covariance, shrunk towards the inverse of ``reference``. They
        may, since this step holds the residuals; they could not follow ``precision``.
        """
        scatter, q = self._scatter, precision.shape[1]
        if self._factored is not None:
            loadings, products, count = self._factored
            moments = FactorMoments.of(loadings, reference, products, count)
            scatter = moments.noise_scatter(loadings, scatter)
        covariance = (scatter + q * linalg.invert(reference)) / (self._count + q)
        # The Wishart's information, and as much again along each partial correlation for its spike.
        spike = linalg.invert(covariance).diagonal(0, 1, 2).reciprocal().diag_embed()
        self._metric = (
            linalg.cholesky(linalg.invert(covariance + spike)) * (2 / self._count) ** 0.25
        )
        variance = covariance.diagonal(0, 1, 2)
        spread = covariance.square() / (2 * self._count * variance[:, None] * variance[..., None])
        root = torch.linalg.cholesky_ex(self._among_held(spread)).L
        self._stiffness = linalg.inverse_of_factor(root) * self._both_held
        logs = root @ draws.normal(variance, generator)[..., None] * self._held[:, None]
        self._start = precision * (-logs - logs.mT).exp()
        return self(torch.zeros_like(precision))

    def __call__(self, move: Tensor) -> Point:
        """The extra value is the precision."""
        matrix = self._start.baddbmm(self._metric @ move, self._metric.mT)
        count, size = self._count, matrix.shape[1] + 1
        log_free = matrix.diagonal(0, 1, 2).log()[..., None] / 2
        shrink = (-log_free - log_free.mT).exp()
        scaled = matrix * shrink
        factor, failed = torch.linalg.cholesky_ex(scaled)
        inverse = linalg.inverse_of_factor(factor)
        inflation, held = inverse.diagonal(0, 1, 2)[..., None], self._held[:, None]
        log_root = log_free.lerp(inflation.log() / 2, held)
        units = (log_root + log_root.mT).exp()
        precision, pull = scaled * units, self._stiffness @ (log_root - log_free)

        # The derivatives in K and in log(s), first of the prior.
        log_prior, in_scaled, in_root = self.log_prior_parts(scaled, inverse, log_root, units)
        scatter, log_ratio = self._scatter, torch.zeros_like(failed)
        misfit = (scatter * precision).sum(2, True)
        by_outcome = count * (factor.diagonal(0, 1, 2).log()[..., None] + log_root) - misfit / 2
        by_outcome = by_outcome + log_prior - pull * (log_root - log_free) / 2 - size * log_free
        if self._factored is not None:  # the gradient is the expected one given the factors
            moments = FactorMoments.of(self._factored[0], precision, *self._factored[1:])
            scatter, log_ratio = (
                moments.noise_scatter(self._factored[0], scatter),
                moments.log_ratio,
            )
            misfit = (scatter * precision).sum(2, True)
        in_root = in_root + count - misfit - pull
        in_scaled = in_scaled + (count * inverse - scatter * units) / 2
        in_scaled = in_scaled.baddbmm(inverse, inverse * (held * in_root / inflation), alpha=-0.5)
        in_free = (pull - size + (1 - held) * in_root) / 2 - (in_scaled * scaled).sum(2, True)
        gradient = self._metric.mT @ (in_scaled.addcmul(self._identity, in_free) * shrink)
        log_density = (by_outcome.sum((1, 2)) + log_ratio).masked_fill(failed > 0, torch.nan)
        gradient = gradient @ self._metric
        return Point(log_density, (gradient + gradient.mT) / 2, (precision + precision.mT) / 2)

    def draw_edges(self, state: ChainState, generator: Generator) -> Tensor:
        """Draw the slab's weight, and return each edge's probability given the matrix."""
        assert self._prior.edges is not None
        size, diagonal = state.precision, state.precision.diagonal(0, 1, 2)
        if self._prior.outcome_scale is not None:
            size = size.square() / (2 * diagonal[:, None] * diagonal[..., None])
        probability = self._mixture.slab_probability(size) * self._pairs
        in_slab, counted = draws.uniform(size, generator) < probability, self._pairs.triu() > 0
        draw_slab_weight(self._prior.edges.weight, state.sites, in_slab, counted, generator)
        return probability

    def log_prior_parts(
        self, scaled: Tensor, inverse: Tensor, log_root: Tensor, units: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The density of K and the free log(s) by outcome, and its derivatives in K and log(s)."""
        prior, halves, held = self._prior, self._pairs / 2, self._held[:, None]
        if prior.outcome_scale is not None:
            size, diagonal = scaled.square() / 2, (2 * log_root).exp()
            excess = held * (diagonal - 1) / prior.max_inflation
            score = (1 - held) * (log_root + prior.outcome_scale.log()[:, None]) / prior.log_spread
            edges = (self._mixture.log_density(size) * halves).sum(-1, True)
            return (
                edges - (excess.square() + score.square()) / 2,
                -self._mixture.penalty(size) * scaled * halves,
                -2 * excess * diagonal / prior.max_inflation - score / prior.log_spread,
            )
        # This prior is stated for the free entries of the precision, so it has a Jacobian.
        assert prior.diagonal_rate is not None
        precision, covariance, power = scaled * units, inverse / units, len(held) + 1
        factor = torch.linalg.cholesky_ex(self._among_held(covariance.square())).L
        jacobian = 2 * factor.diagonal(0, -2, -1).log()[..., None] + power * log_root
        rates, bend = prior.diagonal_rate.diag(), linalg.inverse_of_factor(factor) * self._both_held
        entries = self._mixture.log_density(precision) * halves - rates * precision
        slope = -self._mixture.penalty(precision) * precision.sign() * halves - rates
        slope = slope - 2 * covariance @ (bend * covariance) @ covariance
        in_root = 2 * (slope * precision).sum(-1, True) + power
        return entries.sum(-1, True) + jacobian, slope * units, in_root

    def _among_held(self, matrix: Tensor) -> Tensor:
        return self._identity.lerp(matrix, self._both_held)
