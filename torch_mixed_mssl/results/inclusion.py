"""Decisions from inclusion probabilities: selection at a false discovery rate; credible sets."""

import numpy as np

# The members of a credible set are correlated at least this much, as in SuSiE (Wang et al., 2020).
# Without such a rule, enough unrelated covariates would always make a set.
_MIN_CORRELATION = 0.5


def select(probability: np.ndarray, fdr: float) -> np.ndarray:
    """Mask of the most entries whose expected share of false ones is at most ``fdr``."""
    if not 0 <= fdr < 1:
        raise ValueError(f"fdr must be at least 0 and below 1, got {fdr}")
    flat = probability.ravel()
    order = np.argsort(-flat, kind="stable")[: np.count_nonzero(flat)]
    false_share = np.cumsum(1 - flat[order]) / np.arange(1, len(order) + 1)
    selected = np.zeros(flat.shape, dtype=bool)
    selected[order[false_share <= fdr]] = True
    return selected.reshape(probability.shape)


def credible_sets(
    included: np.ndarray, probability: np.ndarray, correlation: np.ndarray, level: float
) -> list[tuple[list[int], float]]:
    """Disjoint sets of one outcome's covariates, each with its probability of holding an effect.

    A set grows from the likeliest covariate that is left, by whichever is included in most of the
    draws that the set still misses.

    Args:
        included: ``(draws, m)`` mask.
        probability: ``(m,)``, which is more exact than the mask's mean.
        correlation: ``(m, m)``.
        level: The probability that a set must reach.
    """
    is_close, is_free, sets = np.abs(correlation) >= _MIN_CORRELATION, probability > 0, []
    for seed in np.argsort(-probability, kind="stable").tolist():
        allowed = is_free & is_close[seed]
        if not is_free[seed] or probability[allowed].sum() < level:
            continue
        members, missed, reached = [seed], ~included[:, seed], probability[seed]
        while reached < level:
            allowed[members] = False
            gain = included[missed].sum(0) * allowed
            best = int(np.argmax(gain + probability * allowed))  # the probability breaks ties
            if gain[best] == 0:
                break
            members.append(best)
            missed &= ~included[:, best]
            allowed &= is_close[best]
            reached = min(1 - missed.mean(), probability[members].sum())
        if reached >= level:
            is_free[members] = False
            sets.append((sorted(members, key=lambda j: -probability[j]), float(reached)))
    return sets
