import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Lasso

from tests.helpers import random_covariance
from torch_mixed_mssl.ops.penalized.lasso import Quadratic, solve_lasso
from torch_mixed_mssl.ops.penalized.mixture import Mixture
from torch_mixed_mssl.ops.penalized.regression import (
    Kronecker,
    Separate,
    StoredGram,
    update_coefficients,
)


def log_prior(b, spike=30.0, slab=1.0, weight=0.05):
    return np.log(
        weight * slab * np.exp(-slab * abs(b)) + (1 - weight) * spike * np.exp(-spike * abs(b))
    )


def mixture(spike=30.0, slab=1.0, weight=0.05, device="cpu"):
    return Mixture.from_weight(*torch.tensor([spike, slab, weight], device=device).double())


def awkward_design(seed):
    """Columns correlated at 0.95, of which two are equal."""
    rng = np.random.default_rng(seed)
    X = 0.975 * rng.standard_normal((60, 1)) + 0.22 * rng.standard_normal((60, 12))
    X[:, 1] = X[:, 0]
    B = rng.standard_normal((12, 3)) * 2 * (rng.random((12, 3)) < 0.3)
    return X, X @ B + rng.standard_normal((60, 3)), np.linalg.inv(random_covariance(3, seed))


@pytest.mark.parametrize("pivoting", [False, True])
def test_lasso_matches_scikit_learn(pivoting, device):
    X, Y, _ = awkward_design(0)
    X, y = X[:, 1:], Y[:, 0]
    gram, slope = (torch.tensor(x, device=device) for x in (X.T @ X, -(X.T @ y)[None, None]))
    problem = Quadratic(
        0 * slope, slope, lambda d: d @ gram, gram.diag(), 0 * slope + 3, torch.clone
    )
    problem = problem._replace(blocks=gram[None, None] if pivoting else None)
    value = solve_lasso(problem, slope.new_full((1, 1, 1), 1e-9), [(20, 12)] * 20 * (not pivoting))
    expected = Lasso(3 / 60, fit_intercept=False, tol=1e-14, max_iter=10**6).fit(X, y).coef_
    np.testing.assert_allclose(value[0, 0].cpu(), expected, atol=1e-7)
    np.testing.assert_array_equal(value[0, 0].cpu() != 0, expected != 0)


@given(st.floats(-3, 3), st.floats(5, 400), st.floats(10, 200), st.sampled_from([0.0, 1.5]))
def test_one_coordinate_reaches_the_global_maximum(unpenalized, curvature, spike, start):
    size = torch.full((1, 1, 1), curvature, dtype=torch.float64)
    problem = Kronecker(StoredGram(size), torch.ones_like(size), size)
    value = 0 * size + start
    for _ in range(60):
        gradient = size * (unpenalized - value)
        value = update_coefficients(
            problem, mixture(spike), value, gradient, size > 0, 1e-9 + 0 * size
        ).coefficients

    def objective(b):
        return -curvature / 2 * (b - unpenalized) ** 2 + log_prior(b, spike)

    assert objective(value.item()) > objective(np.linspace(-3, 3, 60_001)).max() - 2e-3


@pytest.mark.parametrize("form", ["large", "small", "separate"])
@pytest.mark.parametrize("seed", range(4))
def test_updates_never_lower_the_objective_and_end_where_cyclic_ascent_does(
    seed, form, device, monkeypatch
):
    X, Y, precision = awkward_design(seed)
    precision = np.diag(precision.diagonal()) if form == "separate" else precision
    if form == "large":
        monkeypatch.setattr("torch_mixed_mssl.ops.penalized.regression.SMALL", 0)

    def objective(B):
        residual = Y - X @ B
        return -0.5 * np.trace(residual @ precision @ residual.T) + log_prior(B).sum()

    def tensor(array):
        return torch.tensor(array, device=device)[None]

    curvature = np.outer(precision.diagonal(), (X**2).sum(0))
    problem = Kronecker(StoredGram(tensor(X.T @ X)), tensor(precision), tensor(curvature))
    if form == "separate":
        problem = Separate(
            tensor(np.multiply.outer(precision.diagonal(), X.T @ X)), problem.diagonal
        )
    B, values = np.zeros((12, 3)), []
    for _ in range(80):
        gradient = tensor(precision @ (Y - X @ B).T @ X)
        update = update_coefficients(
            problem,
            mixture(device=device),
            tensor(B.T),
            gradient,
            problem.diagonal > 0,
            tensor([[1e-8]]),
        )
        B = update.coefficients[0].T.cpu().numpy()
        values.append(objective(B))
    assert (np.diff(values) > -1e-8).all()
    assert 0 < np.count_nonzero(B) < B.size

    grid = np.linspace(-12, 12, 48_001)
    for j, k in np.ndindex(B.shape):
        slope, step = X[:, j] @ (Y - X @ B) @ precision[k], grid - B[j, k]
        gain = slope * step - curvature[k, j] * step**2 / 2 + log_prior(grid) - log_prior(B[j, k])
        assert gain.max() < 2e-4
