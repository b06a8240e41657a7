"""One sweep of a batch of chains."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ...ops.gaussian import posterior_draws as draws
from .community import CommunityStep
from .further import FurtherStep
from .hamiltonian import PersistentSteps
from .latent import Imputed, draw_latent
from .loadings import FactorMoments, LoadingStep, principal_loadings, stretched
from .precision import PrecisionTuning, draw_edge_weight, draw_precision
from .regressions import Regressions
from .sparse import draw_sparse
from .start import clear_effects, likely_pairs, rough_precision, start_chains
from .state import ChainState, Target
from .terms import draw_term
from .trade import trade_effects, trade_scale
from .turns import CollapsedTurns

# An entry of a dense part that is beyond this many standard errors counts as included.
_LARGE = 3.0
# Moves of the sparse effects are for every other outcome at once, and at most this many.
_NUM_TURNS, _MAX_MOVES = 2, 16


class Phase(NamedTuple):
    """Where a sweep is in the warm-up. The default is after it, and is exact.

    Attributes:
        adaptation: The rate at which the steps are tuned.
        is_starting: Edges wait for the effects, or they would take up what those explain.
        has_started: The first sweep after that, in which half of the chains get a full network.
        is_searching: Dense parts wait for the sparse effects, and those get suggestions.
        repeats: Of the latent values' and the precision's steps.
    """

    adaptation: float = 0.0
    is_starting: bool = False
    has_started: bool = False
    is_searching: bool = False
    repeats: int = 1


class Draw(NamedTuple):
    """The chains after a sweep, each field with them in front."""

    values: dict[str, Tensor]
    coefficients: Tensor  # (C, q, p + 1), as in ``ChainState``
    precision: Tensor  # (C, q, q)
    total_precision: Tensor | None  # (C, q, q), if there are factors: with them integrated out
    included: Tensor  # (C, q, p) mask
    probability: Tensor  # (C, q, p): its conditional expectation
    edges: Tensor | None  # (C, q, q): likewise, for the edges


class Sampler:
    """Chains with one target. The even ones start at ``start``, and the odd ones without effects.

    Args:
        numbers: Which of all chains these are.
        start: Values for some sites. Scales that it lacks are spread around their priors' means.
    """

    def __init__(
        self, target: Target, start: Mapping[str, Tensor], numbers: range, generator: Generator
    ) -> None:
        self._generator, self._number, self._num_moves = generator, 0, 2
        self._chain = torch.tensor(list(numbers), device=target.origin.device)[:, None, None]
        self.target, self.state = start_chains(target, start, self._chain % 2 == 0, generator)
        self._suggested = clear_effects(target, start, self.state.precision)
        self._further = FurtherStep(target) if target.hierarchy.further_sites else None
        self._precision = PrecisionTuning(
            self.state.precision, PersistentSteps(self.state.precision, 1.5, generator)
        )
        self._loadings = None if self.state.loadings is None else LoadingStep(self.state, generator)
        self._lacks_loadings = (
            target.num_factors and target.hierarchy.roles["loadings"] not in start
        )
        self._community: CommunityStep | None = None
        self._collapsed: CollapsedTurns | None = None

    def sweep(self, phase: Phase) -> Draw:
        """One pass over all sites."""
        state, generator, rate = self.state, self._generator, phase.adaptation
        imputed = draw_latent(self.target, state, generator, self._has_fresh_latents())
        edges = self._draw_precision(imputed, phase)
        for number in range(2, phase.repeats + 1):
            imputed = draw_latent(self.target, state, generator)
            more = self._draw_precision(imputed, phase)
            edges = None if edges is None or more is None else edges.lerp(more, 1 / number)

        residual, precision = imputed.regression(self.target, state, generator)
        difference = None if residual is state.residual else state.residual - residual
        if self._further is not None:
            self.target = self._further(self.target, state, residual, precision, rate, generator)
        parts, probability = self._draw_mean(residual, precision, phase)
        if difference is not None:
            state.residual = residual + difference

        if self._collapsed is None:
            self._collapsed = CollapsedTurns(parts, probability.mean(0))
        elif rate and self._number % 4 == 0:
            self._collapsed.adapt(parts, probability.mean(0), rate)
            # Enough moves for half of an outcome's effects.
            effects = (parts.included & self.target.penalized).sum(2).double().mean(0).max()
            self._num_moves = min(max(round(float(effects) / 2), 2), _MAX_MOVES)
        self._collapsed.draw(parts, imputed, self._number, rate, generator)
        inclusion = _inclusion(parts, parts.draw_hyperparameters(generator), probability[..., :-1])
        self._number += 1
        total = None if state.loadings is None else state.total_precision(self.target)
        values = state.values(self.target)
        return Draw(values, state.coefficients, state.precision, total, *inclusion, edges)

    def _has_fresh_latents(self) -> bool:
        """Whether the last sweep ended by drawing them all, as a Gibbs sweep would."""
        rows, drawn = self.target.rows, self._collapsed.probits if self._collapsed else []
        return self.target.is_diagonal and rows.is_whole and len(drawn) == len(rows.runs)

    def _draw_precision(self, imputed: Imputed, phase: Phase) -> Tensor | None:
        """And the loadings. Returns the probabilities of the edges, if there can be any."""
        target, state, scatter, rate = self.target, self.state, imputed.scatter, phase.adaptation
        prior, count = target.priors.precision, float(target.rows.weights.sum())
        is_rough = phase.is_starting or phase.has_started
        if self._loadings is not None and not is_rough:
            self._loadings(target, state, scatter, count, rate, self._generator)
        elif self._lacks_loadings and count:
            state.loadings = principal_loadings(target, state, scatter, count)
        if state.loadings is not None:
            scatter = stretched(target, state.loadings, scatter)
        if prior is None:
            return None
        if "precision" not in self.target.hierarchy.roles:
            draw_edge_weight(prior, state, self._generator)
            return None
        if is_rough:
            if state.loadings is not None:
                moments = FactorMoments.of(state.loadings, state.precision, scatter, count)
                scatter = moments.noise_scatter(state.loadings, scatter)
            is_full = ((self._chain + 1) % 4 > 1) & (phase.has_started and prior.edges is not None)
            rough = rough_precision(state.precision, scatter, count, prior.unit_variance, is_full)
            state.precision = self._precision.reference = rough
            return None
        tied = state.tied_loadings(target)
        return draw_precision(
            prior, state, scatter, count, tied, self._precision, rate, self._generator
        )

    def _draw_mean(
        self, residual: Tensor, precision: Tensor, phase: Phase
    ) -> tuple[Regressions, Tensor]:
        """The coefficients' parts, and their probabilities ``(C, q, p + 1)`` of inclusion."""
        target, state, generator = self.target, self.state, self._generator
        factors = None
        for place, term in enumerate(target.terms):
            if not (phase.is_searching and term.prior.on_coefficients):
                trade_scale(term.prior, state, generator)
                trade_effects(target, state, place, generator)
                factors = draw_term(term, place, state, residual, precision, generator) or factors
        if (shared := target.priors.community) is None:
            _draw_intercept(target, state, residual, precision, generator)
        else:
            if self._community is None or self._further is not None:
                self._community = CommunityStep(target, shared)
            factors = self._community(state, residual, precision, generator)
        parts = Regressions.split(target, state, factors, generator)
        if phase.is_searching and self._number % 16 == 15:
            parts.included |= self._suggested | likely_pairs(target, residual, precision)
        absorbers = [place for place, term in enumerate(target.terms) if term.overlap is not None]
        absorber = absorbers[self._number % len(absorbers)] if absorbers else None
        probability = torch.empty_like(parts.slab)
        num_turns = 1 if target.is_diagonal else min(len(target.penalized), _NUM_TURNS)
        for first in range(num_turns):
            turn = slice(first, None, num_turns)
            probability[:, turn] = draw_sparse(
                parts, residual, precision, turn, absorber, self._num_moves, generator
            )
        return parts, probability


def _inclusion(parts: Regressions, in_slab: Tensor, probability: Tensor) -> tuple[Tensor, Tensor]:
    """The fields ``included`` and ``probability`` of a draw, from those of the slab."""
    target, included = parts.target, in_slab
    if parts.hidden is not None:
        probability = probability + (1 - probability) * parts.hidden
    if parts.dense is not None:
        # A covariate that acts on many outcomes may be carried there, and must be reported.
        noise = target.covariance(parts.state.total_precision(target)).diagonal(0, 1, 2)[..., None]
        is_large = (parts.dense.square() * target.design.diagonal > _LARGE**2 * noise)[..., :-1]
        included, probability = in_slab | is_large, probability + (is_large & ~in_slab)
    is_free = target.penalized[:, :-1]
    return included & is_free, probability.where(is_free, target.always_in[:, :-1])


def _draw_intercept(
    target: Target, state: ChainState, residual: Tensor, precision: Tensor, generator: Generator
) -> None:
    """For all outcomes at once, which matters where they are closely correlated."""
    prior, weights = target.priors.coefficients, target.rows.weights
    if "intercept" not in target.hierarchy.roles:
        return
    matrix, gradient = precision * weights.sum(), precision @ (residual @ weights[:, None])
    if prior.intercept_scale is not None:
        stiffness = prior.intercept_scale.at(state.sites).pow(-2)
        pull = stiffness * (state.coefficients[..., -1] - prior.intercept_loc)
        matrix, gradient = (
            matrix + stiffness.expand_as(pull).diag_embed(),
            gradient - pull[..., None],
        )
    factor = torch.linalg.cholesky_ex(matrix).L
    shift = draws.from_precision(factor, gradient, draws.normal(gradient, generator))
    state.coefficients[..., -1:] += shift
    residual -= shift
