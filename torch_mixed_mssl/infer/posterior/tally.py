"""Run the chains, and keep running averages and a bounded number of draws."""

import itertools
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ...ops import linalg
from ..problem import Problem, State, concatenate, first, require_bytes, select
from .chains import Chains
from .products import Products
from .sampler import Kernel, Sweep, sweeps

_KEPT_ELEMENTS = 2**22
_MAX_CANDIDATES = 1000
# About how many tensors over rows, and over coefficients, a chain holds at once.
_ROW_TENSORS, _COEFFICIENT_TENSORS = 8, 40
# Each half of a chain needs two draws to have a variance.
_MIN_DRAWS = 4
_EFFECTS = ("values", "variance", "correlation")


@dataclass(frozen=True)
class Schedule:
    """How long to run. Draws and warm-up sweeps are counted for each chain."""

    num_chains: int
    num_warmup: int
    num_draws: int

    @classmethod
    def of(cls, num_chains: int, num_warmup: int | None, num_draws: int) -> "Schedule":
        _check_count("num_chains", num_chains, 1)
        _check_count("num_draws", num_draws, _MIN_DRAWS)
        num_warmup = num_draws // 3 if num_warmup is None else num_warmup
        _check_count("num_warmup", num_warmup, 0)
        return cls(int(num_chains), int(num_warmup), int(num_draws))


class Marginals(NamedTuple):
    """Each coefficient's posterior in two parts: its sparse part is 0, or not. ``(2, q, p)``."""

    weight: Tensor
    mean: Tensor
    variance: Tensor


class Support(NamedTuple):
    """Which effects each draw includes, of all draws and not only the kept ones."""

    occurrences: Tensor  # (m, 3): the draw, outcome and covariate of each
    num_draws: int
    candidates: Tensor  # (c,), ascending: the penalised covariates that are included most often
    correlation: Tensor  # (c, c), between those


class Summary(NamedTuple):
    """What is kept of C chains, each of which leaves S draws."""

    draws: State  # C * S members, a chain after another
    included: Tensor  # (C * S, q, p) mask
    mean: State  # a batch of one
    marginals: Marginals
    inclusion: Tensor  # (2 * C, q, p): the probabilities that each half of each chain gives
    edges: Tensor | None  # (2 * C, q, q), likewise
    support: Support
    mean_r_hat: Tensor  # (q,): of the covariates' part of the latent mean
    precision_r_hat: Tensor  # (q,): of the precision's row


@torch.inference_mode()
def sample(
    problem: Problem,
    start: State,
    schedule: Schedule,
    learn_prior: bool,
    generator: Generator,
    on_sweep: Callable[[], object],
) -> Summary:
    """Sample the posterior from ``start``, a batch of one."""
    num_chains, num_draws = schedule.num_chains, schedule.num_draws
    for term in () if problem.terms is None else problem.terms.parts:
        if term.variance_rate is None and term.concentration is not None:
            raise ValueError(
                "posterior() cannot draw the correlation of Gaussian effects whose variance is "
                "held; make the variance a latent site, or hold both"
            )
    needed = num_chains * (
        _ROW_TENSORS * start.linear.nbytes + _COEFFICIENT_TENSORS * start.coefficients.nbytes
    )
    require_bytes(needed, start.linear.device, f"a posterior of {num_chains} chains")
    if problem.terms is not None:
        # The bases are orthogonal without the rows that have no outcome, which say nothing.
        problem = problem._replace(design=problem.design.reweighted(problem.terms.weights[None]))
    kernel = Kernel.of(problem, start, learn_prior, generator)
    chains = kernel.start(start, num_chains, generator)
    keep = _kept_draws(_as_state(problem, start, chains), num_draws)
    sums, kept, occurrences = _Sums(), [], []
    run = sweeps(kernel, chains, schedule.num_warmup, generator, on_sweep)
    for number, sweep in enumerate(itertools.islice(run, num_draws)):
        state = _as_state(problem, start, sweep.chains)
        sums.add(sweep, state, half=2 * number // num_draws)
        found = sweep.included.nonzero()
        found[:, 0] += number * num_chains
        occurrences.append(found.int())
        if number in keep:
            kept.append((state, sweep.included))

    order = torch.arange(len(kept) * num_chains, device=chains.sparse.device)
    order = order.view(-1, num_chains).mT.flatten()
    draws = select(concatenate([state for state, _ in kept]), order)
    marginals = sums.marginals()
    return Summary(
        draws,
        torch.cat([included for _, included in kept])[order],
        sums.mean(problem, state, marginals),
        marginals,
        sums.by_half("inclusion"),
        None if problem.precision_prior is None else sums.by_half("edges"),
        _support(kernel.products, torch.cat(occurrences), num_draws * num_chains),
        _r_hat(draws.coefficients, num_chains, kernel.products.gram_times),
        _r_hat(draws.precision, num_chains, lambda rows: rows / draws.precision.mean(0).diagonal()),
    )


class _Sums:
    """Running sums in float64, for each chain and each half of the run."""

    def __init__(self) -> None:
        self._halves: tuple[dict[str, Tensor], ...] = ({}, {})
        self._counts: tuple[Counter[str], ...] = (Counter(), Counter())

    def add(self, sweep: Sweep, state: State, half: int) -> None:
        chance, mean, variance = (part.double() for part in sweep.sparse)
        dense = (state.coefficients - sweep.chains.sparse).double()
        weight, values = torch.stack([1 - chance, chance], 1), torch.stack([dense, dense + mean], 1)
        linear = weight * values
        square = linear * values
        square[:, 1].addcmul_(chance, variance)
        terms = {
            "inclusion": sweep.inclusion_probability,
            "edges": sweep.edge_probability,
            "weight": weight,
            "linear": linear,
            "square": square,
            "intercept": sweep.chains.intercept,
            "covariance": linalg.invert(state.precision),
            "theta": state.theta,
            "eta": state.eta,
            "gaps": state.gaps,
        }
        if state.effects is not None:
            terms |= {name: getattr(state.effects, name) for name in _EFFECTS}
        sums = self._halves[half]
        for name, term in terms.items():
            if term is not None:
                sums[name] = sums[name].add_(term) if name in sums else term.double().clone()
                self._counts[half][name] += 1

    def by_half(self, name: str) -> Tensor:
        return torch.cat(
            [sums[name] / n[name] for sums, n in zip(self._halves, self._counts, strict=True)]
        )

    def marginals(self) -> Marginals:
        weight, linear, square = (self.by_half(x).mean(0) for x in ("weight", "linear", "square"))
        mean = (linear / weight).nan_to_num(0.0)
        return Marginals(
            weight, mean, (square / weight - mean.square()).nan_to_num(0.0).clamp(min=0)
        )

    def mean(self, problem: Problem, like: State, marginals: Marginals) -> State:
        """The precision is that of the mean covariance, which keeps any unit variances."""

        def average(name: str) -> Tensor:
            return self.by_half(name).mean(0, keepdim=True)

        dtype, effects = like.coefficients.dtype, first(like.effects)
        coefficients = (marginals.weight * marginals.mean).sum(0, keepdim=True).to(dtype)
        if effects is not None:
            effects = effects._replace(**{x: average(x).to(getattr(effects, x)) for x in _EFFECTS})
        return first(like)._replace(
            coefficients=coefficients,
            intercept=average("intercept").to(dtype) - coefficients @ problem.design.mean.mT,
            precision=linalg.invert(average("covariance")),
            effects=effects,
            theta=average("theta"),
            eta=None if like.eta is None else average("eta"),
            gaps=None if like.gaps is None else average("gaps"),
        )


def _check_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")


def _as_state(problem: Problem, start: State, chains: Chains) -> State:
    """The sites of the chains. Fields over the rows are left empty."""
    coefficients, effects = chains.coefficients, chains.effects
    empty = coefficients.new_empty(*coefficients.shape[:2], 0)
    return State(
        coefficients,
        chains.intercept - coefficients @ problem.design.mean[0].mT,
        empty,
        empty,
        chains.precision,
        chains.theta,
        chains.eta,
        chains.gaps,
        None if start.further is None else start.further.expand(len(empty), -1),
        None,
        None if effects is None else effects._replace(fitted=empty, score=None, doubt=None),
    )


def _kept_draws(state: State, num_draws: int) -> set[int]:
    """Evenly spaced draws: all of them, or as many as there is room for."""
    size = sum(x.numel() for x in (*state, *(state.effects or ())) if isinstance(x, Tensor))
    count = min(max(_KEPT_ELEMENTS // size, _MIN_DRAWS), num_draws)
    return {(i + 1) * num_draws // count - 1 for i in range(count)}


def _support(products: Products, occurrences: Tensor, num_draws: int) -> Support:
    counts = occurrences[:, 2].bincount(minlength=products.spread.shape[1])
    room = max(4 * _KEPT_ELEMENTS // products.design.weights.shape[2], _MAX_CANDIDATES // 10)
    size = min(int(counts.count_nonzero()), _MAX_CANDIDATES, room)
    candidates = counts.topk(size).indices.sort().values
    scale = products.spread[:, candidates].rsqrt()
    correlation = products.gram_among(candidates[None])[0] * scale * scale.mT
    return Support(occurrences, num_draws, candidates, correlation)


def _r_hat(draws: Tensor, num_chains: int, metric: Callable[[Tensor], Tensor]) -> Tensor:
    """Split R-hat ``(q,)`` of the rows of ``(C * S, q, d)``, with lengths by ``metric``."""
    chains = draws.unflatten(0, (num_chains, -1))
    length = chains.shape[1] // 2
    halves = torch.cat([chains[:, :length], chains[:, -length:]])
    means = halves.mean(1)

    def squares(deviations: Tensor) -> Tensor:
        return (deviations * metric(deviations)).sum((0, 2))

    between = squares(means - means.mean(0)) / (len(halves) - 1)
    within = torch.stack([squares(half - mean) for half, mean in zip(halves, means, strict=True)])
    within = within.mean(0) / (length - 1)
    # What never moves, but for rounding, has converged.
    floor = torch.finfo(draws.dtype).eps * squares(means) + torch.finfo(draws.dtype).tiny
    return ((length - 1) / length + between / (within + floor)).sqrt().clamp(min=1)
