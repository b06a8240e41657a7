import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from sklearn.covariance import graphical_lasso as reference_graphical_lasso

from tests.helpers import random_covariance
from torch_mixed_mssl.ops.penalized.glasso import factorize, graphical_lasso


def solve(scatter, penalty, unit_variance=None, device="cpu", **options):
    size = len(scatter)
    scatter, penalty = (
        torch.tensor(x, device=device)[None] for x in (scatter, penalty * (1 - np.eye(size)))
    )
    mask = None if unit_variance is None else torch.tensor(unit_variance, device=device)
    start = factorize(torch.eye(size).to(scatter)[None], mask)
    tolerance = scatter.new_full((1, 1, 1), 1e-8)
    solution, _ = graphical_lasso(scatter, penalty, start, mask, tolerance, **options)
    return solution.precision[0].cpu().numpy()


def objective(precision, scatter, penalty):
    off_diagonal = (penalty * abs(precision) * (1 - np.eye(len(scatter)))).sum()
    return np.sum(scatter * precision) - np.linalg.slogdet(precision)[1] + off_diagonal


@pytest.mark.parametrize(("size", "penalty"), [(2, 0.1), (6, 0.3), (15, 0.2)])
def test_equal_penalties_match_scikit_learn(size, penalty, device):
    scatter = random_covariance(size, size, 0.7)
    _, expected = reference_graphical_lasso(
        scatter, penalty, tol=1e-10, enet_tol=1e-12, max_iter=5000
    )
    precision = solve(scatter, penalty, device=device)
    np.testing.assert_allclose(precision, expected, atol=1e-6)
    np.testing.assert_array_equal(precision != 0, expected != 0)


def test_nearly_duplicated_outcomes_are_solved():
    scatter = np.array([[1, 0.9999, 0.3], [0.9999, 1, 0.3], [0.3, 0.3, 1]])
    np.testing.assert_allclose(solve(scatter, 0.0) @ scatter, np.eye(3), atol=1e-6)


@pytest.mark.parametrize("unit_variance", [[False, True, True], [True, True, True]])
def test_the_constrained_maximum_beats_rescaling_and_any_search(unit_variance, device):
    scatter = np.array([[2.0, 0.9, 0.3], [0.9, 1.5, 0.6], [0.3, 0.6, 0.7]])
    penalty = np.array([[0, 0.05, 0.3], [0.05, 0, 0.1], [0.3, 0.1, 0]])

    def feasible(entries):
        root = np.zeros((3, 3))
        root[np.tril_indices(3)] = entries
        scale = np.where(unit_variance, np.linalg.inv(root @ root.T).diagonal() ** 0.5, 1)
        return root @ root.T * np.outer(scale, scale)

    def loss(entries):
        return objective(feasible(entries), scatter, penalty)

    precision = solve(scatter, penalty, unit_variance, device)
    best = objective(precision, scatter, penalty)
    rescaled = np.linalg.cholesky(solve(scatter, penalty))[np.tril_indices(3)]
    searched = optimize.minimize(
        loss, rescaled, method="Nelder-Mead", options={"fatol": 1e-12, "maxfev": 5000}
    )
    assert best < loss(rescaled) - 1e-3
    assert best < searched.fun + 1e-9
    assert precision[0, 2] == 0


@given(st.integers(0, 999), st.lists(st.booleans(), min_size=2, max_size=7))
def test_every_iterate_is_feasible_and_no_worse(seed, unit_variance):
    size = len(unit_variance)
    scatter, penalty = random_covariance(size, seed), random_covariance(size, seed + 1) ** 2 / 20
    values = []
    for max_steps in range(5):
        precision = solve(scatter, penalty, unit_variance, max_steps=max_steps)
        assert np.linalg.eigvalsh(precision).min() > 0
        np.testing.assert_array_equal(precision, precision.T)
        np.testing.assert_allclose(np.linalg.inv(precision).diagonal()[unit_variance], 1)
        values.append(objective(precision, scatter, penalty))
    assert (np.diff(values) < 1e-10).all()
