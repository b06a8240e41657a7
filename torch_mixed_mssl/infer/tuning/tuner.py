"""From the user's penalties, given or "auto", to those of the final fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem import State, first
from ..reading import Call, Program
from ..solving import Options
from ..steps import e_step
from .coefficient_search import Search, search_coefficients
from .folds import Folds
from .independent_fits import IndependentFits, pilot_noise
from .precision_search import EdgeSearch, search_precision


@dataclass(frozen=True)
class Request:
    """The user's penalties; None stands for "auto". They apply to outcomes over ``unit``."""

    lambda0: Tensor | None  # (I,)
    lambda1: float
    xi0: Tensor | None  # (J,)
    xi1: float
    diagonal_penalty: float | None
    unit: Tensor | None  # (q, 1), relative to the standardised outcomes; None is their noise
    predictive: bool
    free_slab: bool  # whether lambda1 is only a default


class Rates(NamedTuple):
    """The model's rates, on the standardised scale."""

    lambda0: Tensor  # (I, 1, q)
    lambda1: Tensor  # (q,)
    xi0: Tensor  # (J, q, q)
    xi1: Tensor  # (q, q)
    diagonal_penalty: Tensor  # (q,)
    unit: Tensor  # (q,)


class Tuning(NamedTuple):
    rates: Rates
    start: dict[str, Tensor] | None
    coefficients: Search | None
    edges: EdgeSearch | None


@dataclass
class Tuner:
    """Searches for the penalties that are "auto". The program's own rates are not used.

    ``kinds`` holds the class of each outcome's link.
    """

    call: Call
    request: Request
    folds: Folds
    kinds: list[type]
    options: Options
    on_iteration: Callable[[], object]

    @cached_property
    def program(self) -> Program:
        """Read on first use, since given penalties may need no search."""
        return Program(self.call)

    def tune(self) -> Tuning:
        request, search = self.request, None
        wants_edges = request.xi0 is None and len(self.kinds) > 1
        wants_edges = wants_edges and self.program.problem.precision_prior is not None
        if request.lambda0 is None:
            fits = self._independent(self.folds, request.lambda1, request.unit)
            search = search_coefficients(fits, self.kinds, request.predictive, request.free_slab)
            spike, slab = fits.adopt(search.rungs, search.selected)
            rates = self._rates(fits.scale)
            slab = slab if request.free_slab else rates.lambda1
            rates = rates._replace(lambda0=spike.maximum(1.1 * slab)[None, None], lambda1=slab)
        else:
            needs_noise = request.unit is None or wants_edges
            noise = self._pilot_noise() if needs_noise else request.unit
            rates = self._rates(noise)
            if not wants_edges:
                return Tuning(rates, None, None, None)
            fits = self._independent(self.folds, request.lambda1, rates.unit[:, None], noise)
            rungs = [fits.fit(rate.mT[None]) for rate in rates.lambda0]
            search = Search(rungs, torch.full_like(rates.unit, len(rungs) - 1).long(), None)
            rates = rates._replace(lambda0=rates.lambda0[-1:])

        square, observed = fits.second_moments()
        diagonal = rates.diagonal_penalty[None]
        if request.lambda0 is None and request.diagonal_penalty is None:
            diagonal = diagonal.maximum(self._restoring_rate(fits, search, square))
        rates, state, edges = rates._replace(diagonal_penalty=diagonal[0]), fits.state, None
        if wants_edges:
            edges = self._search_edges(fits, rates, diagonal, observed)
            rates, state = rates._replace(xi0=edges.spike_rates[edges.selected][None]), edges.state
            # Keeping the level keeps noise out, but it would shrink predictions further.
            if request.lambda0 is None and not request.predictive:
                widening = self._score_widening(fits, edges.state, observed)
                rates = rates._replace(lambda0=rates.lambda0 * widening)
        start = {name: value[0] for name, value in self.program.values(first(state)).items()}
        return Tuning(rates, start, search, edges)

    def _independent(
        self, folds: Folds, lambda1: float, unit: Tensor | None, scale: Tensor | None = None
    ) -> IndependentFits:
        problem, cold = self.program.problem, self.program.initial_state()
        fits = IndependentFits(problem, cold, folds, self.options, lambda1, unit, self.on_iteration)
        fits.scale = fits.scale if scale is None else scale
        return fits

    def _pilot_noise(self) -> Tensor:
        return pilot_noise(self._independent(Folds.of([], self.folds.weights[0]), 1.0, None))

    def _restoring_rate(self, fits: IndependentFits, search: Search, square: Tensor) -> Tensor:
        """The diagonal's rate ``(K, q)`` that makes up for the training residuals' ``square``.

        They are too small, and would let the precision run away.
        """
        variance = fits.scale.square()  # on held-out rows
        if not self.request.predictive:
            # On the right support, training rows fall as far short of the true variance as new
            # rows exceed it. Aiming above it would weaken the partial correlations.
            is_sparse = (search.selected == len(search.rungs) - 1)[:, None]
            variance = (variance * square).sqrt().where(is_sparse, variance)
        rate = ((variance - square) * fits.problem.design.total / 2)[..., 0]
        unit_variance = fits.problem.observations.unit_variance
        return rate if unit_variance is None else rate * ~unit_variance

    def _rates(self, noise: Tensor | None) -> Rates:
        """The request on the standardised scale. Spikes that are "auto" get a placeholder."""
        request = self.request
        unit = noise if request.unit is None else request.unit
        assert unit is not None
        pairs, unit = unit * unit.mT, unit[:, 0]
        lambda1, xi1 = request.lambda1 / unit, request.xi1 * pairs
        ladder = request.lambda0
        lambda0 = 2 * lambda1[None, None] if ladder is None else ladder[:, None, None] / unit
        xi0 = 2 * xi1[None] if request.xi0 is None else request.xi0[:, None, None] * pairs
        diagonal = request.xi1 if request.diagonal_penalty is None else request.diagonal_penalty
        return Rates(lambda0, lambda1, xi0, xi1, diagonal * unit.square(), unit)

    def _search_edges(
        self, fits: IndependentFits, rates: Rates, diagonal: Tensor, observed: Tensor
    ) -> EdgeSearch:
        prior = self.program.problem.precision_prior
        assert prior is not None
        prior = prior.with_rates(rates.xi0, rates.xi1[None])
        problem = fits.problem._replace(precision_prior=prior, diagonal_rate=diagonal)
        share = observed * fits.scale.square()
        state, spread = fits.state, (problem.design.total * share * share.mT).sqrt()
        folds = self.folds if self.request.predictive else None
        if folds is None:
            problem, state, spread = first(problem), first(state), spread[:1]
        floor = 1.5 * rates.xi1
        return search_precision(
            problem, state, spread, floor, folds, self.options, self.on_iteration
        )

    def _score_widening(self, fits: IndependentFits, state: State, observed: Tensor) -> Tensor:
        """The factor ``(q,)`` by which the edges of ``state`` widen the coefficients' scores."""
        problem, precision = first(fits.problem), state.precision[0]
        missing = e_step(problem, state, self.options.settings(problem).sampling).covariance[0]
        information = (precision - precision @ missing @ precision).diagonal()
        ratio = information / (observed[0] / fits.scale.square())[:, 0]
        return ratio.nan_to_num(1.0, 1.0, 1.0).clamp(min=1).sqrt()
