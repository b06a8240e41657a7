import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_mixed_mssl.ops.penalized.message_passing import estimate_sparse


def problem(n, p, num_effects, seed, noise=1.0):
    rng = np.random.default_rng(seed)
    X, beta = rng.standard_normal((n + 2000, p)), np.zeros(p)
    beta[:num_effects] = rng.uniform(1, 3, num_effects) * rng.choice([-1, 1], num_effects)
    y = 5 + X @ beta + noise * rng.standard_normal(len(X))
    return X[:n], y[:n], X[n:], y[n:]


def estimate(X, y, weights=None, **like):
    weights = np.ones(len(X)) if weights is None else weights
    result = estimate_sparse(*(torch.tensor(x, **like) for x in (X, y[None], weights)))
    return [part[0].double().cpu().numpy() for part in result]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("n", "p"), [(200, 400), (200, 200), (300, 100)])
def test_it_matches_least_squares_on_the_true_support(n, p, dtype, device):
    X, y, X_new, y_new = problem(n, p, 50, seed=p)
    slopes, intercept, error = estimate(X, y, dtype=dtype, device=device)
    oracle = np.linalg.lstsq(np.c_[X[:, :50], np.ones(n)], y, rcond=None)[0]
    assert slopes[:50].all()
    assert np.count_nonzero(slopes[50:]) <= 2
    # Within one and a half standard errors of the oracle's own.
    np.testing.assert_allclose(np.r_[slopes[:50], intercept], oracle, atol=1.5 / (n - 50) ** 0.5)
    assert error == pytest.approx(np.std(y_new - X_new @ slopes), rel=0.2)


def test_it_admits_to_a_problem_that_it_cannot_solve():
    X, y, *_ = problem(100, 400, 150, seed=0)
    assert estimate(X, y)[2] > 0.6 * y.std()


def test_rows_of_weight_zero_and_constant_columns_play_no_part():
    X, y, *_ = problem(150, 200, 20, seed=1)
    X[:, -1], weights = 0, 3.0 * (np.arange(150) % 5 > 0)
    weighted = estimate(X, np.where(weights > 0, y, 1e6), weights)
    for ours, expected in zip(weighted, estimate(X[weights > 0], y[weights > 0]), strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-9)
    assert weighted[0][-1] == 0


def test_a_constant_target_does_not_spoil_the_others():
    X, y, *_ = problem(100, 150, 10, seed=2)
    targets = torch.tensor(np.stack([y, np.zeros(100)]))
    result = estimate_sparse(torch.tensor(X), targets, torch.ones(100).double())
    np.testing.assert_allclose(result.coefficients[0], estimate(X, y)[0], atol=1e-9)
    assert result.error[1].isnan()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(20, 90), st.floats(-4, 4))
def test_units_and_shifts_change_only_what_they_should(seed, p, exponent):
    X, y, *_ = problem(60, p, 6, seed)
    (slopes, intercept, error), unit = estimate(X, y), 10**exponent
    moved = estimate(X + 2, unit * (y + 7))
    expected = slopes, intercept + 7 - 2 * slopes.sum(), error
    for ours, theirs in zip(moved, expected, strict=True):
        np.testing.assert_allclose(ours / unit, theirs, atol=1e-6)
