"""Start the chains, warm them up, and sweep."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ...ops import linalg
from ..problem import Problem, State
from .chains import Chains, Prior
from .dense import draw_dense, start_dense
from .edges import draw_precision
from .latent import Copies, draw_latent
from .priors import learned_prior, program_prior
from .products import Products
from .sparse import Conditional, draw_slab, draw_sparse, slab_probability

_MIN_MOVES, _MAX_MOVES = 4, 16
_ADAPT_EVERY = 5
RE = 3


class Sweep(NamedTuple):
    """The chains after a sweep, and the conditional expectations met on the way."""

    chains: Chains
    effects: Conditional
    in_slab: Tensor  # (C, q, p) mask
    slab_probability: Tensor  # (C, q, p)
    edge_probability: Tensor | None  # (C, q, q)


@dataclass(frozen=True)
class Kernel:
    """What stays fixed from sweep to sweep, once the chains are warm."""

    problem: Problem
    prior: Prior
    copies: Copies
    products: Products
    num_moves: int
    always_recalibrated: frozenset[int]
    recalibrated_in_turn: list[int]

    @classmethod
    def of(cls, problem: Problem, prior: Prior, generator: Generator) -> "Kernel":
        copies, knots = Copies.of(problem), problem.observations.knots
        knotted = frozenset(() if knots is None else knots.outcomes.tolist())
        others = [k for k, index in copies.open.items() if index is None and k not in knotted]
        products = Products.of(problem.design, generator)
        return cls(problem, prior, copies, products, _MIN_MOVES, knotted, others)

    def sweep(self, chains: Chains, number: int, is_starting: bool, generator: Generator) -> Sweep:
        problem, prior, products = self.problem, self.prior, self.products
        recalibrated = set(self.always_recalibrated)
        if (turns := self.recalibrated_in_turn) and number % RE == 0:
            recalibrated.add(turns[number // RE % len(turns)])
        chains, (residual, scatter) = draw_latent(
            problem, products, self.copies, prior, chains, recalibrated, is_starting, generator
        )
        chains, edge_probability = draw_precision(problem, prior, chains, scatter, generator)
        precision = chains.precision
        chains, residual = _draw_intercept(problem, chains, residual, precision, generator)
        cross = products.correlate(residual)
        chains, cross = draw_dense(products, prior, chains, cross, precision, generator)
        chains, effects = draw_sparse(
            products, prior, chains, cross, precision, self.num_moves, generator
        )
        probability = slab_probability(prior, chains.theta, effects.probability)
        chains, in_slab = draw_slab(prior, chains, generator)
        if prior.residual_root is not None:
            large = (chains.dense.coefficients * prior.slab_rate).abs() * problem.design.total.sqrt() > 3
            probability, in_slab = probability.masked_fill(large, 1), in_slab | large
        return Sweep(chains, effects, in_slab, probability, edge_probability)


def sweeps(
    problem: Problem,
    start: State,
    learn_prior: bool,
    num_chains: int,
    num_warmup: int,
    generator: Generator,
    on_sweep: Callable[[], object],
) -> Iterator[Sweep]:
    """Warm up ``num_chains`` chains from ``start``, a batch of one, and then sweep without end."""
    import dataclasses, itertools
    prior = learned_prior(problem, start.precision[0]) if learn_prior else program_prior(problem)
    kernel = Kernel.of(problem, prior, generator)
    chains = _start_chains(kernel, start, num_chains, generator)
    for number in range(num_warmup):
        chains = kernel.sweep(chains, number, number < num_warmup // 8, generator).chains
        if (number + 1) % _ADAPT_EVERY == 0 and number < 0.8 * num_warmup:
            prior = learned_prior(problem, chains.precision.mean(0)) if learn_prior else prior
            effects = ((chains.sparse != 0) & prior.penalized).sum(2).double().mean(0).max()
            kernel = dataclasses.replace(kernel, prior=prior, num_moves=int((effects / 2).clamp(_MIN_MOVES, _MAX_MOVES)))
        on_sweep()
    for number in itertools.count():
        sweep = kernel.sweep(chains, number, False, generator)
        chains = sweep.chains
        on_sweep()
        yield sweep


def _start_chains(kernel: Kernel, start: State, num_chains: int, generator: Generator) -> Chains:
    problem, prior = kernel.problem, kernel.prior

    def each(value):
        return None if value is None else value.expand(num_chains, *value.shape[1:]).clone()

    sparse = each(start.coefficients * (prior.penalized | prior.flat))
    mean = start.mean(problem)
    lower, upper = problem.observations.bounds(start.gaps, mean.dtype)
    # About one effect an outcome, so that the first sweep does not fill up with noise.
    theta = start.theta if prior.groups.successes is None else torch.full_like(start.theta, 1 / (1 + sparse.shape[2]))
    return Chains(
        sparse,
        start_dense(prior, sparse, generator),
        each(start.intercept + start.coefficients @ problem.design.mean.mT),
        start.offset,
        sparse.new_ones(num_chains, 1, 1),
        each(theta),
        each(start.precision),
        each(start.eta),
        each(start.gaps),
        each(kernel.copies.spread(mean.clamp(lower, upper))),
    )


def _draw_intercept(problem, chains, residual, precision, generator):
    from ...ops import posterior_draws as draws
    design = problem.design
    if not design.covariates.has_intercept:
        return chains, residual
    factor = torch.linalg.cholesky_ex(precision * design.total).L
    noise = torch.linalg.solve_triangular(factor.mT, draws.normal(factor[..., :1], generator), upper=True)
    shift = residual @ design.weights[0].mT / design.total + noise.to(residual.dtype)
    return chains._replace(intercept=chains.intercept + shift), residual - shift
