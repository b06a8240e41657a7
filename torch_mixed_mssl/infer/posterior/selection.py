"""Decisions from inclusion probabilities: selection at a false discovery rate; credible sets."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...ops.numerics import running_sum
from .summary import Support

# The members of a credible set are correlated at least this much, as in SuSiE (Wang et al., 2020).
# Without such a rule, enough unrelated covariates would always make a set.
_MIN_CORRELATION = 0.5


class CredibleSet(NamedTuple):
    """Covariates, from the likeliest down, of which one has an effect with ``probability``."""

    outcome: int
    covariates: tuple[int, ...]
    probability: float


def select(probability: Tensor, fdr: float, exempt: Tensor | None = None) -> Tensor:
    """Mask of the most entries whose expected share of false ones is at most ``fdr``.

    Entries that are ``exempt`` from the penalty are in, and do not count towards the rate.
    """
    if not 0 <= fdr < 1:
        raise ValueError(f"fdr must be at least 0 and below 1, got {fdr}")
    counted = probability if exempt is None else probability.masked_fill(exempt, 0)
    ordered, order = counted.flatten().double().sort(descending=True, stable=True)
    is_taken = (running_sum(1 - ordered) <= fdr * running_sum(torch.ones_like(ordered))) & (
        ordered > 0
    )
    selected = torch.zeros_like(is_taken).scatter(0, order, is_taken).view(probability.shape)
    return selected if exempt is None else selected.where(~exempt, probability > 0)


def select_edges(probability: Tensor, fdr: float) -> Tensor:
    """The same for a symmetric matrix, in which each pair counts once."""
    selected = select(probability.triu(1), fdr)
    return selected | selected.mT


def credible_sets(support: Support, probability: Tensor, level: float) -> list[CredibleSet]:
    """Sets that are disjoint within an outcome, from the inclusion ``probability`` ``(q, p)``.

    A set grows from the likeliest covariate that is left, by whichever is included in most of the
    draws that the set still misses.
    """
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, got {level}")
    candidates, sets = support.candidates.cpu(), []
    is_close = support.correlation.cpu().abs() >= _MIN_CORRELATION
    occurrences = support.occurrences.cpu().long()
    draw, outcome, covariate = occurrences[torch.isin(occurrences[:, 2], candidates)].mT
    place = torch.searchsorted(candidates, covariate.contiguous())
    for k, chances in enumerate(probability.cpu().double()[:, candidates]):
        included = is_close.new_zeros(support.num_draws, len(candidates))
        included[draw[outcome == k], place[outcome == k]] = True
        for members, reached in _grow_sets(included, chances, is_close, level):
            sets.append(CredibleSet(k, tuple(candidates[members].tolist()), reached))
    return sets


def _grow_sets(
    included: Tensor, probability: Tensor, is_close: Tensor, level: float
) -> list[tuple[list[int], float]]:
    """``probability`` ``(c,)`` is more exact than the mean of ``included`` ``(draws, c)``."""
    is_free, sets = probability > 0, []
    for seed in probability.argsort(descending=True, stable=True).tolist():
        allowed = is_free & is_close[seed]
        if not is_free[seed] or probability[allowed].sum() < level:
            continue
        members, missed, reached = [seed], ~included[:, seed], float(probability[seed])
        while reached < level:
            allowed[members] = False
            gain = included[missed].sum(0) * allowed
            best = int((gain + probability * allowed).argmax())  # the probability breaks ties
            if gain[best] == 0:
                break
            members.append(best)
            missed &= ~included[:, best]
            allowed &= is_close[best]
            reached = min(1 - float(missed.double().mean()), float(probability[members].sum()))
        if reached >= level:
            is_free[members] = False
            sets.append((sorted(members, key=lambda j: -probability[j]), reached))
    return sets
