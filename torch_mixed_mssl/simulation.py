"""Simulated data from the designs of Ghosh and Deshpande (2025)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import signal as filters
from scipy import stats

from .links import Link, Ordinal, columns

__all__ = ["STRUCTURES", "SimulatedData", "precision_matrix", "simulate"]

STRUCTURES = ("ar1", "ar2", "block", "star", "small_world", "tree")
_SIGNALS = {"uniform": (0.0, 5.0), "disjoint": (2.0, 5.0)}


@dataclass(frozen=True)
class SimulatedData:
    """A data set, a held-out one, and the truth behind both, as NumPy arrays.

    Attributes:
        X, Y: ``(n, p)`` and ``(n, q)``.
        X_test, Y_test: The same, with ``n_test`` rows.
        B, intercept, Omega: ``(p, q)``, ``(q,)`` and ``(q, q)``. ``coef_`` estimates ``B.T``.
        outcome_types: ``q`` names or links.
    """

    X: np.ndarray
    Y: np.ndarray
    X_test: np.ndarray
    Y_test: np.ndarray
    B: np.ndarray
    intercept: np.ndarray
    Omega: np.ndarray
    outcome_types: list[str | Link]


def simulate(
    n: int,
    p: int,
    outcome_types: int | Sequence[str | Link],
    *,
    structure: str = "ar1",
    signal: str | tuple[float, float] = "uniform",
    density: float = 0.3,
    n_test: int | None = None,
    seed: int | None = None,
) -> SimulatedData:
    """Draw one data set. Covariates are AR(0.5) normals, and intercepts uniform on [-1, 1].

    Args:
        n, p: The numbers of rows and covariates.
        outcome_types: Names or links; or their number ``q``, of which the last half are binary.
            ``"ordinal"`` has four levels.
        structure: One of ``STRUCTURES``, for the precision matrix. It is rescaled to variance 1
            for the outcomes whose scale is not identified.
        signal: The range of the effects' sizes, whose signs are random: a pair, or the paper's
            ``"uniform"`` (0 to 5) or ``"disjoint"`` (2 to 5).
        density: The share of the coefficients that are not zero.
        n_test: Held-out rows; by default ``n // 2``.
        seed: For all that is random here.
    """
    if isinstance(outcome_types, int):
        num_binary = outcome_types // 2
        outcome_types = ["continuous"] * (outcome_types - num_binary) + ["binary"] * num_binary
    if isinstance(signal, str) and signal not in _SIGNALS:
        raise ValueError(f"signal must be a pair or one of {list(_SIGNALS)}, got {signal!r}")
    if not 0 <= density <= 1:
        raise ValueError(f"density must be between 0 and 1, got {density}")
    links = columns.as_links([Ordinal(4) if kind == "ordinal" else kind for kind in outcome_types])
    q, rng = len(links), np.random.default_rng(seed)

    Omega = precision_matrix(structure, q, seed=rng)
    scale = np.sqrt(np.linalg.inv(Omega).diagonal())
    scale[[link.identifies_scale for link in links]] = 1
    Omega *= np.outer(scale, scale)
    B, count = np.zeros((p, q)), round(density * p * q)
    low, high = _SIGNALS[signal] if isinstance(signal, str) else signal
    B.flat[rng.choice(p * q, count, replace=False)] = rng.uniform(low, high, count) * rng.choice(
        [-1, 1], count
    )
    intercept = rng.uniform(-1, 1, q)

    def draw(num_rows: int) -> tuple[np.ndarray, np.ndarray]:
        innovations = rng.standard_normal((num_rows, p))
        innovations[:, 1:] *= np.sqrt(0.75)
        X = filters.lfilter([1], [1, -0.5], innovations)
        noise = rng.standard_normal((num_rows, q)) @ np.linalg.inv(np.linalg.cholesky(Omega))
        return X, columns.observe(links, torch.from_numpy(intercept + X @ B + noise)).numpy()

    train, test = draw(n), draw(n // 2 if n_test is None else n_test)
    return SimulatedData(*train, *test, B, intercept, Omega, list(outcome_types))


def precision_matrix(
    structure: str, q: int, *, seed: int | np.random.Generator | None = None
) -> np.ndarray:
    """One of the paper's six ``(q, q)`` precision matrices, with exact zeros.

    ``"small_world"`` and ``"tree"`` are G-Wishart draws on a random graph. The paper's own tree
    matrices came out dense; these have the ``q - 1`` edges of a tree.
    """
    if structure not in STRUCTURES:
        raise ValueError(f"structure must be one of {list(STRUCTURES)}, got {structure!r}")
    rng, index = np.random.default_rng(seed), np.arange(q)
    lag = np.abs(index[:, None] - index)
    same_half = (index[:, None] < q // 2) == (index < q // 2)
    at_hub = np.minimum(index[:, None], index) == 0
    builders: dict[str, Callable[[], np.ndarray]] = {
        "ar1": lambda: np.linalg.inv(0.7**lag) * (lag <= 1),
        "ar2": lambda: 0.5**lag * (lag <= 2),
        "block": lambda: np.linalg.inv(np.where(lag == 0, 1, 0.5 * same_half)) * same_half,
        # The paper's 0.1 is not positive definite beyond 100 outcomes.
        "star": lambda: np.where(lag == 0, 1, min(0.1, 0.9 / np.sqrt(q)) * at_hub),
        "small_world": lambda: _g_wishart(_small_world(q, rng), rng),
        "tree": lambda: _g_wishart(_random_tree(q, rng), rng),
    }
    matrix = builders[structure]()
    return (matrix + matrix.T) / 2


def _small_world(q: int, rng: np.random.Generator) -> np.ndarray:
    """A Watts-Strogatz ring whose edges are each rewired with probability 0.1."""
    graph = np.roll(np.eye(q, dtype=bool), 1, axis=1)
    graph = (graph | graph.T) & ~np.eye(q, dtype=bool)
    for node in range(q):
        strangers = np.flatnonzero(~graph[node] & (np.arange(q) != node))
        if len(strangers) and rng.random() < 0.1:
            for other, linked in (((node + 1) % q, False), (rng.choice(strangers), True)):
                graph[node, other] = graph[other, node] = linked
    return graph


def _random_tree(q: int, rng: np.random.Generator) -> np.ndarray:
    """A uniform spanning tree: the edges by which a random walk first reaches each node."""
    graph, node = np.zeros((q, q), dtype=bool), int(rng.integers(q))
    reached = {node}
    while len(reached) < q:
        node, previous = int(rng.integers(q)), node
        if node not in reached:
            graph[node, previous] = graph[previous, node] = True
            reached.add(node)
    return graph


def _g_wishart(graph: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """With 3 degrees of freedom and an identity scale, by completing a Wishart draw."""
    q = len(graph)
    target = np.linalg.inv(np.atleast_2d(stats.wishart(q + 2, np.eye(q)).rvs(random_state=rng)))
    covariance = target.copy()
    for _ in range(10_000):
        before = covariance.copy()
        for node, linked in enumerate(graph):
            weights = np.linalg.solve(covariance[np.ix_(linked, linked)], target[linked, node])
            covariance[node] = covariance[:, node] = covariance[:, linked] @ weights
            covariance[node, node] = target[node, node]
        if np.allclose(covariance, before, rtol=0, atol=1e-12):
            break
    return np.linalg.inv(covariance) * (graph | np.eye(q, dtype=bool))
