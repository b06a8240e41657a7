"""Draw the loadings of the residuals' hidden factors, with the factors integrated out.

The likelihood then depends on the residuals only through their sums of products. A residual of unit
variance is stretched by ``sqrt(1 + |loadings|^2)``, and is so ``loadings @ factors + noise``.
"""

from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ...ops import linalg
from ...ops.factors import shrinkage
from ...ops.gaussian import posterior_draws as draws
from ..reading import PrecisionPrior
from .hamiltonian import PersistentSteps, Point
from .state import ChainState, Target


class FactorMoments(NamedTuple):
    """What stretched residuals say of their factors, summed over the rows."""

    log_ratio: Tensor  # (C,): the log likelihood, less that without factors
    cross: Tensor  # (C, r, q): the expected products of the factors with the residuals
    unexplained: Tensor  # (C, r, q): and with the noise

    @classmethod
    def of(
        cls, loadings: Tensor, precision: Tensor, scatter: Tensor, count: float
    ) -> "FactorMoments":
        """From ``count`` rows with the sums of products ``scatter``."""
        pushed, identity = precision @ loadings, torch.ones_like(loadings[0, 0]).diag()
        root = linalg.cholesky(identity.baddbmm(loadings.mT, pushed))
        variance = linalg.inverse_of_factor(root)  # of a row's factors
        cross = variance @ pushed.mT @ scatter
        squares = identity.baddbmm(cross, pushed, beta=count) @ variance
        log_ratio = (cross * pushed.mT).sum((1, 2)) / 2 - count * root.diagonal(0, 1, 2).log().sum(
            1
        )
        return cls(log_ratio, cross, cross - squares @ loadings.mT)

    def noise_scatter(self, loadings: Tensor, scatter: Tensor) -> Tensor:
        """``(C, q, q)``, the expected sums of products of the noise."""
        explained = loadings @ (self.cross + self.unexplained) / 2
        return scatter - explained - explained.mT


def stretched(target: Target, loadings: Tensor, scatter: Tensor) -> Tensor:
    """The sums of products ``(C, q, q)`` of the stretched residuals."""
    shrink = shrinkage(loadings, target.is_unscaled)
    return scatter / (shrink * shrink.mT)


def principal_loadings(target: Target, state: ChainState, scatter: Tensor, count: float) -> Tensor:
    """For the warm-up: the likeliest loadings ``(C, q, r)``, given the rest of the covariance."""
    assert state.loadings is not None
    known = state.loadings[..., target.num_factors :]
    root = linalg.cholesky(linalg.invert(state.precision) + known @ known.mT)
    white = torch.linalg.solve_triangular(
        root, stretched(target, state.loadings, scatter) / count, upper=False
    )
    values, vectors = linalg.eigh(torch.linalg.solve_triangular(root, white.mT, upper=False))
    learned = (root @ vectors * (values[:, None] - 1).clamp(min=1 / count).sqrt()).flip(2)
    learned = torch.nn.functional.pad(learned, (0, target.num_factors - learned.shape[2]))
    return torch.cat([learned, known], 2)


class LoadingStep:
    """Hamiltonian Monte Carlo, with a last column for the logarithms of the noise's scales.

    The metric is the information about a regression on known factors under the total covariance.
    It is the same in every rotation, which the chains are free to wander through.
    """

    def __init__(self, state: ChainState, generator: Generator) -> None:
        self._steps = PersistentSteps(state.precision, 0.7, generator)
        self._reference = _covariances(state)

    def __call__(
        self,
        target: Target,
        state: ChainState,
        scatter: Tensor,
        count: float,
        adaptation: float,
        generator: Generator,
    ) -> None:
        """Update ``state``, given the sums of products ``(C, q, q)`` of ``count`` residuals."""
        assert state.loadings is not None
        loadings, precision, rank = state.loadings, state.precision, target.num_factors
        prior = target.priors.precision if target.has_free_diagonal else None
        if not rank and prior is None:
            return
        if adaptation:
            self._reference = self._reference.lerp(_covariances(state), adaptation / 2)
        root = linalg.cholesky(self._reference[1] / (count + 1))
        loc, scale = target.hierarchy.loading_prior or (0.0, 1.0)
        tied, is_unscaled = state.tied_loadings(target), target.is_unscaled[:, None]
        if prior is not None:  # the less the noise is of what others leave, the less is known of it
            given, total = linalg.invert(self._reference).diagonal(0, 2, 3)[..., None]
            width = (2 * count * (total / given).square() + 2).rsqrt() * ~prior.unit_variance[
                :, None
            ]

        def evaluate(move: Tensor) -> Point:
            learned = loadings[..., :rank] + root @ move[..., :rank]
            new, matrix = torch.cat([learned, loadings[..., rank:]], 2), precision
            if prior is not None:
                change = move[..., rank:] * width
                matrix = precision * (-change - change.mT).exp()
            shrink = shrinkage(new, target.is_unscaled)
            products = scatter / (shrink * shrink.mT)
            moments = FactorMoments.of(new, matrix, products, count)
            misfit, standard = (matrix * products).sum(2, True), (learned - loc) / scale
            by_outcome = -count * shrink.log() - (misfit + standard.square().sum(2, True)) / 2
            in_stretch = count - misfit + (matrix @ new * moments.cross.mT).sum(2, True)
            gradient = matrix @ moments.unexplained[:, :rank].mT - standard / scale
            gradient = root.mT @ (gradient + learned * (in_stretch * shrink.square() * is_unscaled))
            if prior is not None:
                log_prior, slope = _log_prior_of_scales(prior, matrix, tied)
                by_outcome = by_outcome + log_prior - count * change
                slope = slope + (matrix * moments.noise_scatter(new, products)).sum(2, True) - count
                gradient = torch.cat([gradient, slope * width], 2)
            return Point(by_outcome.sum((1, 2)) + moments.log_ratio, gradient, (new, matrix))

        noise = draws.normal(root, generator, *root.shape[:2], rank + (prior is not None))
        step = self._steps(evaluate, evaluate(0 * noise), noise, adaptation, generator)
        state.loadings = step.end.extra[0].where(step.accepted, loadings)
        state.precision = step.end.extra[1].where(step.accepted, precision)


def _log_prior_of_scales(
    prior: PrecisionPrior, precision: Tensor, tied: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Of ``log(diagonal ** -0.5)`` ``(C, q, 1)``, with what is ``tied`` to it; and its slope."""
    diagonal = precision.diagonal(0, 1, 2)[..., None]
    if prior.outcome_scale is None:
        assert prior.diagonal_rate is not None
        pull = prior.diagonal_rate[:, None] * diagonal
        log_prior, slope = diagonal.log() - pull, 2 * pull - 2
    else:
        score = (diagonal.rsqrt() / prior.outcome_scale[:, None]).log() / prior.log_spread
        log_prior, slope = -score.square() / 2, -score / prior.log_spread
    if tied is None:
        return log_prior, slope
    squares, count = (precision @ tied * tied).sum(2, True), tied.shape[2]
    return log_prior + (count * diagonal.log() - squares) / 2, slope + squares - count


def _covariances(state: ChainState) -> Tensor:
    """``(2, C, q, q)``: of the noise, and of the stretched residuals."""
    assert state.loadings is not None
    noise = linalg.invert(state.precision)
    return torch.stack([noise, noise.baddbmm(state.loadings, state.loadings.mT)])
