"""Simulated data in which a network is hidden by factors, or by a shared total."""

from typing import NamedTuple

import numpy as np


class Truth(NamedTuple):
    X: np.ndarray
    Y: np.ndarray
    coef: np.ndarray  # (q, p)
    precision: np.ndarray
    loadings: np.ndarray  # (q, r)


def hidden_factors(seed: int, rank: int = 2, n: int = 1000, q: int = 30, pairs: int = 10) -> Truth:
    """Ten covariates, disjoint pairs at 0.4, and the last half of the outcomes binary."""
    rng = np.random.default_rng(seed)
    X, coef = rng.normal(size=(n, 10)), rng.normal(0, 0.6, (q, 10)) * (rng.random((q, 10)) < 0.2)
    precision, loadings = _pairs(rng, q, pairs, 0.4), rng.normal(0, 0.7, (q, rank))
    Y = X @ coef.T + rng.normal(size=(n, rank)) @ loadings.T + _residuals(rng, n, precision)
    Y[:, q // 2 :] = Y[:, q // 2 :] > rng.random(q - q // 2)
    return Truth(X, Y, coef, precision, loadings)


def compositional(seed: int, log_depth: float = 9.0, depth_ratio: float = 1.0) -> Truth:
    """200 rows of 30 taxa and a dominant one. The treatment, the first covariate, raises four.

    It multiplies the depth by ``depth_ratio``. At a ``log_depth`` of 4.7, half the counts are 0.
    """
    rng, n, q = np.random.default_rng(seed), 200, 31
    X, coef, precision = rng.normal(size=(n, 5)), np.zeros((q, 5)), np.eye(q)
    X[:, 0] = rng.random(n) < 0.5
    coef[rng.permutation(q - 1)[:3], 0], coef[-1, 0] = 1.2, 2.0
    precision[:-1, :-1] = _pairs(rng, q - 1, 10, 0.45)
    loc, scale = np.append(rng.normal(size=q - 1), 3.5), np.append(np.full(q - 1, 0.7), 1.5)
    abundance = np.exp(loc + X @ coef.T + scale * _residuals(rng, n, precision))
    depth = np.exp(log_depth + 0.7 * rng.normal(size=n)) * depth_ratio ** (X[:, 0] - 0.5)
    Y = rng.multinomial(depth.round().astype(int), abundance / abundance.sum(1, keepdims=True))
    return Truth(X, Y, coef, precision / np.outer(scale, scale), np.zeros((q, 0)))


def found_and_false(selected: np.ndarray, truth: np.ndarray) -> tuple[int, int]:
    """How many of the ``selected`` entries are non-zero in ``truth``, and how many are not."""
    return int(((selected != 0) & (truth != 0)).sum()), int(((selected != 0) & (truth == 0)).sum())


def _pairs(rng: np.random.Generator, q: int, count: int, size: float) -> np.ndarray:
    precision, (first, second) = np.eye(q), rng.permutation(q)[: 2 * count].reshape(2, count)
    precision[first, second] = precision[second, first] = rng.choice([-size, size], count)
    return precision


def _residuals(rng: np.random.Generator, n: int, precision: np.ndarray) -> np.ndarray:
    noise = rng.normal(size=(len(precision), n))
    return np.linalg.solve(np.linalg.cholesky(precision).T, noise).T
