"""The two priors that chains can be run under. docs/posterior.md states them in full."""

import dataclasses

import torch
from torch import Tensor

from ...ops import linalg
from ..problem import Problem, Term
from .chains import Prior

# A slab of partial correlations with mean size 1/4 leaves 2% of its mass beyond 1.
_EDGE_SLAB_RATE = 4.0
# The spike of the edges has a mean size of half a standard error: no data set could tell it from 0.
_EDGE_SPIKE_SIZE = 0.5
# Labels that exclude each other are likeliest under a singular precision, where chains stall. As
# the rate on its diagonal, this is worth 16 rows in which latent outcomes are unrelated.
_HIDDEN_DIAGONAL_RATE = 8.0


def program_prior(problem: Problem) -> Prior:
    """The program's prior, exactly, as the sum of a dense and a sparse part.

    A Laplace slab is the sum of a draw from the sharper Laplace spike and of a value that is 0
    with probability ``(slab_rate / spike_rate)**2``, and is otherwise from the slab.
    """
    prior = problem.coefficient_prior
    penalized, flat = _masks(problem)
    spike_rate, slab_rate = prior.spike_rate[0], prior.slab_rate[0]
    return Prior(
        penalized,
        flat,
        slab_rate,
        torch.where(penalized, spike_rate.reciprocal(), 0),
        (slab_rate / spike_rate).nan_to_num(0.0).square(),
        prior.groups,
        problem.precision_prior,
        problem.diagonal_rate,
        None,
    )


def learned_prior(problem: Problem, precision: Tensor) -> Prior:
    """A prior without rates to choose, in the units of the residual ``precision`` ``(q, q)``."""
    design, edges = problem.design, problem.precision_prior
    penalized, flat = _masks(problem)
    root = torch.linalg.cholesky_ex(linalg.invert(precision)).L
    rate = variance = root.square().sum(1)
    if (unit_variance := problem.observations.unit_variance) is not None:
        rate = variance.masked_fill(unit_variance, _HIDDEN_DIAGONAL_RATE)
    deviation = (design.spread / design.total)[0].sqrt()
    if edges is not None:
        unit = precision.diagonal().rsqrt()
        pairs = unit.outer(unit)[None]
        spike_rate = (design.total.sqrt() / _EDGE_SPIKE_SIZE).clamp(min=2 * _EDGE_SLAB_RATE)
        edges = edges.with_rates(spike_rate * pairs, _EDGE_SLAB_RATE * pairs)
    # An effect of the dense part is a priori about a standard error, and together they explain
    # no more than the residual does.
    dense_size = (design.total[0] + design.varies.sum()).rsqrt()
    return Prior(
        penalized,
        flat,
        deviation / variance.sqrt()[:, None].to(deviation.dtype),
        penalized.any(0, keepdim=True) * dense_size / deviation,
        deviation.new_zeros(1, 1),
        problem.coefficient_prior.groups,
        edges,
        None if problem.diagonal_rate is None else rate[None],
        root,
    )


def with_modest_terms(problem: Problem, precision: Tensor) -> Problem:
    """Expect of each term at most the variance that ``precision`` ``(q, q)`` leaves unexplained.

    A nearly flat prior suits a mode. Its mean is far out wherever the data cannot bound a variance.
    """
    if problem.terms is None:
        return problem

    def modest(term: Term) -> Term:
        if term.variance_rate is None:
            return term
        rate = precision.diagonal() * term.gram.sum() / problem.design.total.sum()
        return dataclasses.replace(term, variance_rate=term.variance_rate.maximum(rate))

    parts = tuple(map(modest, problem.terms.parts))
    return problem._replace(terms=dataclasses.replace(problem.terms, parts=parts))


def _masks(problem: Problem) -> tuple[Tensor, Tensor]:
    """Which coefficients are penalised and which are flat. Those of a constant are neither."""
    varies = problem.design.varies[0].expand(len(problem.observations.lower), -1) > 0
    counted = problem.coefficient_prior.groups.counted > 0
    return varies & counted, varies & ~counted
