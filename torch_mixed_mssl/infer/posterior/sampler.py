"""Start the chains, warm them up, and sweep."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ..problem import Problem, State, repeat
from .chains import Chains, Prior
from .dense import draw_dense, is_large, start_dense
from .edges import draw_precision
from .latent import Copies, draw_latent
from .priors import learned_prior, program_prior, with_modest_terms
from .products import Products
from .sparse import Absorber, Conditional, draw_slab, draw_sparse, slab_probability
from .terms import draw_intercept, draw_terms, term_precision

# Moves for each outcome in a sweep: enough for half of its effects, and more among more covariates.
_MIN_MOVES, _MAX_MOVES = 2, 16
# Sweeps between the steps that cost much, and that need not keep pace with the others.
_RECALIBRATE_EVERY, _ADAPT_EVERY = 4, 5
# The shares of the warm-up in which the chains head for the mode, and in which the kernel adapts.
_STARTING, _ADAPTING = 0.3, 0.8


class Sweep(NamedTuple):
    """The chains after a sweep, and the conditional expectations met on the way."""

    chains: Chains
    sparse: Conditional
    included: Tensor  # (C, q, p) mask
    inclusion_probability: Tensor  # (C, q, p)
    edge_probability: Tensor | None  # (C, q, q)


@dataclass(frozen=True)
class Kernel:
    """What stays fixed from sweep to sweep, once the chains are warm."""

    problem: Problem
    prior: Prior
    products: Products
    copies: Copies
    num_moves: int

    @classmethod
    def of(
        cls, problem: Problem, start: State, learn_prior: bool, generator: Generator
    ) -> "Kernel":
        prior = program_prior(problem)
        if learn_prior:
            problem = with_modest_terms(problem, start.precision[0])
            prior = learned_prior(problem, start.precision[0])
        products = Products.of(problem, generator)
        return cls(problem, prior, products, Copies.of(problem), _num_moves(prior, 0))

    def start(self, state: State, num_chains: int, generator: Generator) -> Chains:
        """Chains at ``state``, a batch of one."""
        problem, prior, state = self.problem, self.prior, repeat(state, num_chains)
        sparse, mean = state.coefficients * (prior.penalized | prior.flat), state.mean(problem)
        theta = state.theta
        if prior.groups.successes is not None:
            # About one effect an outcome, so that the first sweep does not fill up with noise.
            theta = torch.full_like(theta, 1 / (2 + sparse.shape[2]))
        return Chains(
            sparse,
            start_dense(prior, sparse, generator),
            state.intercept + state.coefficients @ problem.design.mean.mT,
            state.offset[:1],
            sparse.new_ones(*sparse.shape[:2], 1),
            theta,
            state.precision,
            state.eta,
            state.gaps,
            state.effects,
            self.copies.spread(mean.clamp(*problem.observations.bounds(state.gaps, mean.dtype))),
        )

    def sweep(self, chains: Chains, number: int, is_starting: bool, generator: Generator) -> Sweep:
        """One pass. The precision and the dense part, which cost much, take alternate passes."""
        problem, prior, products = self.problem, self.prior, self.products
        turn = None if number % _RECALIBRATE_EVERY else number // _RECALIBRATE_EVERY
        recalibrated = self.copies.recalibrated(turn)
        chains, imputed = draw_latent(
            problem, products, self.copies, prior, chains, recalibrated, is_starting, generator
        )
        edges = None
        if is_starting:
            # Edges wait for the effects, or they would take up what the covariates explain.
            prior = prior._replace(edges=None)
        if is_starting or number % 2 == 0:
            chains, edges = draw_precision(problem, prior, chains, imputed.scatter, generator)
        residual, precision = imputed.regression(self.copies, chains.precision, generator)
        if problem.terms is None:
            chains, residual = draw_intercept(
                problem.design, chains, residual, precision, generator
            )
        else:
            chains, residual = draw_terms(problem, chains, residual, precision, generator)
        cross, before = products.correlate(residual), chains
        if is_starting or number % 2:
            chains, cross = draw_dense(products, prior, chains, cross, precision, generator)
        absorber = self._absorber(before, chains, residual, number)
        chains, sparse = draw_sparse(
            products, prior, chains, cross, precision, absorber, self.num_moves, generator
        )
        probability = slab_probability(prior, chains.theta, sparse.probability)
        chains, included = draw_slab(prior, chains, generator)
        large = is_large(problem.design, prior, chains.dense)
        return Sweep(chains, sparse, included | large, probability.masked_fill(large, 1), edges)

    def adapted(self, chains: Chains) -> "Kernel":
        """With the moves that the chains need, and a learned prior in their residual units."""
        prior = self.prior
        if prior.residual_root is not None:
            prior = learned_prior(self.problem, chains.precision.mean(0))
        effects = ((chains.sparse != 0) & prior.penalized).sum(2).double().mean(0).max()
        num_moves = _num_moves(prior, float(effects))
        return dataclasses.replace(self, prior=prior, num_moves=num_moves)

    def _absorber(
        self, before: Chains, chains: Chains, residual: Tensor, number: int
    ) -> Absorber | None:
        """The terms take turns. ``residual`` is that from ``before`` the dense part was drawn."""
        terms, overlaps = self.problem.terms, self.products.overlaps
        if terms is None or chains.effects is None or not overlaps:
            return None
        t = list(overlaps)[number % len(overlaps)]
        term, start = terms.parts[t], sum(part.basis.size for part in terms.parts[:t])
        cross = term.basis.collect(residual * self.problem.design.weights)
        cross -= (chains.dense.coefficients - before.dense.coefficients) @ overlaps[t].mT
        place = slice(start, start + term.basis.size)
        return Absorber(term, place, overlaps[t], cross, term_precision(chains.effects, t))


def _num_moves(prior: Prior, num_effects: float) -> int:
    wanted = max(num_effects, math.log2(1 + prior.penalized.shape[1])) / 2
    return min(max(round(wanted), _MIN_MOVES), _MAX_MOVES)


def sweeps(
    kernel: Kernel,
    chains: Chains,
    num_warmup: int,
    generator: Generator,
    on_sweep: Callable[[], object],
) -> Iterator[Sweep]:
    """Warm the chains up, and then yield their sweeps without end."""
    for number in itertools.count():
        sweep = kernel.sweep(chains, number, number < _STARTING * num_warmup, generator)
        chains = sweep.chains
        if number < _ADAPTING * num_warmup and (number + 1) % _ADAPT_EVERY == 0:
            kernel = kernel.adapted(chains)
        on_sweep()
        if number >= num_warmup:
            yield sweep
