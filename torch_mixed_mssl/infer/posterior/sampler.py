"""Start a batch of chains, and sweep."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.distributions import transform_to

from ...ops import linalg
from ...ops.gaussian import posterior_draws as draws
from ...ops.shapes import CACHE_ELEMENTS
from .collapsed import CollapsedTuning, draw_collapsed
from .further import FurtherStep, retarget
from .inflation import draw_inflation
from .latent import Imputed, draw_latent
from .precision import PrecisionTuning, draw_edge_weight, draw_precision
from .regressions import Regressions
from .sparse import draw_sparse
from .state import ChainState, Target
from .terms import draw_term

# An entry of a dense part that is beyond this many standard errors counts as included.
_LARGE = 3.0
_MAX_MOVES = 16
_SETTLING = 16  # draws of the hyperparameters before the first sweep
# Outcomes whose data keeps less of the latent values' information get collapsed moves.
_LITTLE_INFORMATION = 0.3
_NUM_TURNS, _NUM_FLIPS, _FEW_OUTCOMES = 2, 4, 16


class Phase(NamedTuple):
    """Where a sweep is in the warm-up. The default is after it, and is exact."""

    adaptation: float = 0.0  # the rate at which the steps are tuned
    is_starting: bool = (
        False  # edges wait for the effects, or they would take up what those explain
    )
    has_started: bool = False  # the first sweep after that
    is_searching: bool = False  # dense parts wait for the sparse effects, which get suggestions
    repeats: int = 1  # of the latent values' and the precision's steps


class Draw(NamedTuple):
    """The chains after a sweep, each field with them in front."""

    values: dict[str, Tensor]
    coefficients: Tensor  # (C, q, p + 1), as in ``ChainState``
    precision: Tensor  # (C, q, q)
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
        self.target, self.state = _start(target, start, self._chain % 2 == 0, generator)
        self._further = FurtherStep(target) if target.hierarchy.further_sites else None
        self._precision = PrecisionTuning.at(self.state.precision)
        self._collapsed: CollapsedTuning | None = None
        self._slow: list[int] = []
        self._inflated: list[int] = []
        values = start[target.hierarchy.roles["coefficients"]].mT.to(target.origin)
        z_squared = torch.nn.functional.pad(values, (0, 1)).square() * target.design.diagonal
        self._offered = (
            z_squared * self.state.precision[0].diagonal()[:, None] > 1
        ) & target.penalized

    def sweep(self, phase: Phase) -> Draw:
        """One pass over all sites."""
        state, generator, q = self.state, self._generator, self.state.precision.shape[1]
        imputed = draw_latent(self.target, state, generator)
        edges = self._draw_precision(imputed, phase)
        for number in range(2, phase.repeats + 1):
            imputed = draw_latent(self.target, state, generator)
            more = self._draw_precision(imputed, phase)
            edges = None if edges is None or more is None else edges.lerp(more, 1 / number)
        residual, precision = imputed.regression(state, generator)
        difference = None if residual is state.residual else state.residual - residual
        if self._further is not None:
            rate = phase.adaptation
            self.target = self._further(self.target, state, residual, precision, rate, generator)
        target = self.target
        _draw_intercept(target, state, residual, precision, generator)
        factors = [
            None
            if phase.is_searching and term.prior.on_coefficients
            else draw_term(term, place, state, residual, precision, generator)
            for place, term in enumerate(target.terms)
        ]
        parts = Regressions.split(target, state, factors, generator)
        if phase.is_searching and self._number % 16 == 15:
            parts.included |= self._offered | _likely_pairs(target, residual, precision)
        absorbers = [place for place, term in enumerate(target.terms) if term.overlap is not None]
        absorber = absorbers[self._number % len(absorbers)] if absorbers else None
        probability = torch.empty_like(parts.slab)
        for first in range(min(q, _NUM_TURNS)):
            turn = slice(first, None, _NUM_TURNS)
            probability[:, turn] = draw_sparse(
                parts, residual, precision, turn, absorber, self._num_moves, generator
            )
        if difference is not None:
            state.residual = residual + difference
        if self._collapsed is None or (phase.adaptation and self._number % 4 == 0):
            self._adapt(parts, probability.mean(0), phase.adaptation)
        self._draw_collapsed(parts, imputed, phase.adaptation)
        if self._inflated and not phase.is_starting:
            draw_inflation(
                parts, imputed, self._inflated[self._number % len(self._inflated)], generator
            )
        included, probability = parts.draw_hyperparameters(generator), probability[..., :-1]
        if parts.hidden is not None:
            probability = probability + (1 - probability) * parts.hidden
        if parts.dense is not None:
            # A covariate that acts on many outcomes may be carried there, and must be reported.
            noise = linalg.invert(state.precision).diagonal(0, 1, 2)[..., None]
            is_large = (parts.dense.square() * target.design.diagonal > _LARGE**2 * noise)[..., :-1]
            included, probability = included | is_large, probability + (is_large & ~included)
        self._number += 1
        is_free, is_flat = target.penalized[:, :-1], target.always_in[:, :-1]
        probability = probability.where(is_free, is_flat)
        values = state.values(target)
        return Draw(
            values, state.coefficients, state.precision, included & is_free, probability, edges
        )

    def _draw_precision(self, imputed: Imputed, phase: Phase) -> Tensor | None:
        prior, state, scatter = self.target.priors.precision, self.state, imputed.scatter
        if prior is None:
            return None
        if "precision" not in self.target.hierarchy.roles:
            draw_edge_weight(prior, state, self._generator)
            return None
        count = float(self.target.rows.weights.sum())
        if phase.is_starting or phase.has_started:
            squares = scatter.diagonal(0, 1, 2) + state.precision.diagonal(0, 1, 2).reciprocal()
            covariance = (squares / (count + 1)).masked_fill(prior.unit_variance, 1)
            if phase.has_started and prior.edges is not None:
                # Half of the chains get a full network.
                scale = (covariance / squares).sqrt()[..., None] * ((self._chain + 1) % 4 > 1)
                shared = scatter * scale * scale.mT * count / (count + 2 * scatter.shape[1])
                covariance = covariance.diag_embed() + shared.tril(-1) + shared.triu(1)
            else:
                covariance = covariance.diag_embed()
            state.precision = self._precision.reference = linalg.invert(covariance)
            return None
        if (loadings := state.tied_loadings(self.target)) is not None:
            scatter, count = scatter.baddbmm(loadings, loadings.mT), count + loadings.shape[2]
        tuning, rate = self._precision, phase.adaptation
        return draw_precision(prior, state, scatter, count, tuning, rate, self._generator)

    def _draw_collapsed(self, parts: Regressions, imputed: Imputed, adaptation: float) -> None:
        """The outcomes with knots take turns, and so do those of which the data knows little."""
        assert self._collapsed is not None
        rows, device = self.target.rows, self._chain.device
        knots = rows.observations.knots
        knotted = [] if knots is None else knots.outcomes.tolist()
        # One turn's rows stay in the cache. Weighted rows are exact only one outcome at a time.
        size = max(CACHE_ELEMENTS // (8 * self.state.residual[:, 0].numel()), 1)
        groups = [(knotted, max(size, len(knotted) // 4)), (self._slow, size)]
        if rows.num_nodes is not None:
            groups = [(knotted, 1)]
        for outcomes, most in groups:
            num_turns = -(-len(outcomes) // most)
            if not num_turns:
                continue
            turn = outcomes[self._number % num_turns :: num_turns]
            places = [knotted.index(k) for k in turn if k in knotted]
            num_flips = min(_NUM_FLIPS, int(self.target.penalized[turn].sum(1).min())) * (
                not places
            )
            draw_collapsed(
                parts,
                imputed,
                torch.tensor(turn, device=device),
                torch.tensor(places, device=device) if places else None,
                num_flips,
                self._collapsed,
                adaptation,
                self._generator,
            )

    def _adapt(self, parts: Regressions, probability: Tensor, rate: float) -> None:
        target, observations = self.target, self.target.rows.observations
        # Enough moves for half of an outcome's effects.
        effects = (parts.included & target.penalized).sum(2).double().mean(0).max()
        self._num_moves = min(max(round(float(effects) / 2), 2), _MAX_MOVES)
        tuning = CollapsedTuning.at(target, self.state, probability)
        if self._collapsed is None:
            self._collapsed = tuning
        self._collapsed.blend(tuning, rate)
        is_slow = (self._collapsed.information < _LITTLE_INFORMATION) & ~observations.is_point.any(
            1
        )
        if observations.knots is not None:
            is_slow[observations.knots.outcomes] = False
        self._slow, prior = is_slow.nonzero()[:, 0].tolist(), target.priors.precision
        # Among many outcomes, each would have its turn too seldom for that move to pay.
        has_edges = (
            prior is not None and prior.edges is not None and "precision" in target.hierarchy.roles
        )
        if prior and has_edges and 1 < len(is_slow) <= _FEW_OUTCOMES and target.rows.num_nodes is None:
            self._inflated = (is_slow & prior.unit_variance).nonzero()[:, 0].tolist()


def _start(
    target: Target, start: Mapping[str, Tensor], has_effects: Tensor, generator: Generator
) -> tuple[Target, ChainState]:
    hierarchy, like, size = target.hierarchy, target.origin, len(has_effects)
    roles, values = hierarchy.roles, {}
    for name, value in (hierarchy.traced_values | dict(start)).items():
        value = value.to(like).expand(size, *value.shape)
        if name not in start and name in (*hierarchy.further_sites, *hierarchy.scale_sites):
            to_site = transform_to(hierarchy.site_prior(name).support)
            free = to_site.inv(value)
            value = to_site(
                free
                + draws.normal(free, generator) * (0.1 if name in hierarchy.further_sites else 0.5)
            )
        values[name] = value.clone(memory_format=torch.contiguous_format)

    B = values.pop(roles["coefficients"]).mT
    intercept = (
        values.pop(roles["intercept"]) + B @ like
        if "intercept" in roles
        else B.new_zeros(B.shape[:2])
    )
    precision = target.priors.traced_precision.repeat(size, 1, 1)
    precision = values.pop(roles["precision"]) if "precision" in roles else precision
    if torch.linalg.cholesky_ex(precision).info.any():
        raise ValueError(f"init[{roles.get('precision')!r}] is not positive definite")
    for role in {"theta", "eta"} & roles.keys():
        if roles[role] not in start:  # so that the first sweep does not fill up with noise
            values[roles[role]].fill_(1 / (2 + B.shape[2 if role == "theta" else 1]))
    gaps = None
    if hierarchy.knots is not None:
        gaps = torch.ones_like(hierarchy.knots.used).repeat(size, 1, 1)
        for row, name in zip(gaps.unbind(1), hierarchy.gap_sites, strict=True):
            row[:, : len(hierarchy.traced_values[name])] = values.pop(name)
    effects = [values.pop(term.prior.site).mT.contiguous() for term in target.terms]
    effects = [
        x if term.rotation is None else x @ term.rotation
        for x, term in zip(effects, target.terms, strict=True)
    ]
    coefficients = torch.cat([B, intercept[..., None]], 2)
    coefficients *= target.penalized | target.always_in
    state = ChainState(coefficients, precision, gaps, effects, values, like)
    if hierarchy.further_sites:
        traced = hierarchy.traced_values
        given = {n: x[0].to(traced[n]).view_as(traced[n]) for n, x in state.values(target).items()}
        target = retarget(target, state, hierarchy.call.trace(given))
    # A slab that is far too narrow for the start's effects would erase them in the first sweep.
    for _ in range(_SETTLING):
        parts = Regressions.split(target, state, [None] * len(effects), generator)
        parts.draw_hyperparameters(generator)
    coefficients[..., :-1] *= has_effects
    mean = state.mean(target)
    state.residual = mean.clamp(*target.rows.observations.bounds(gaps, mean.dtype)) - mean
    return target, state


def _likely_pairs(target: Target, residual: Tensor, precision: Tensor) -> Tensor:
    """Mask ``(C, q, p + 1)`` of covariates that matter beside their closest relative, with that.

    Close covariates with opposite effects explain nothing singly, so a chain is slow to try them.
    """
    gram, squares = target.design.gram, target.design.diagonal
    if gram is None:
        return torch.zeros_like(target.penalized)
    closeness = (gram.square() / squares).nan_to_num(0.0, 0.0)
    partner = (closeness - 2 * squares.diag()).argmax(1)
    products, score = gram.gather(1, partner[:, None])[:, 0], target.design.collect(residual)
    slope = (products / squares[partner]).nan_to_num(0.0, 0.0, 0.0)
    noise = linalg.invert(precision).diagonal(0, 1, 2)[..., None] * (squares - slope * products)
    z_squared = ((score - slope * score[..., partner]).square() / noise).nan_to_num(0.0, 0.0)
    best, first = z_squared.max(2, True)
    pairs = torch.zeros_like(score, dtype=torch.bool).scatter(
        2, torch.cat([first, partner[first]], 2), True
    )
    return pairs & (best > 2 * math.log(len(squares))) & target.penalized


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
