import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_mixed_mssl.ops.penalized.lasso import Quadratic, solve_lasso
from torch_mixed_mssl.ops.penalized.pivoting import pivot


def collinear_lasso(seed, correlation):
    """With a column twice, one entry without a penalty, and a start far from the solution."""
    rng = np.random.default_rng(seed)
    X = correlation**0.5 * rng.normal(size=(40, 1)) + (1 - correlation) ** 0.5 * rng.normal(
        size=(40, 8)
    )
    X[:, 1] = X[:, 0]
    y, start = X[:, ::3].sum(1) + rng.normal(size=40), rng.normal(size=8) * (rng.random(8) < 0.5)
    penalty = np.r_[np.full(7, rng.uniform(0.1, 10)), 0]
    return (torch.tensor(x) for x in (start, X.T @ (X @ start - y), X.T @ X, penalty))


@given(st.integers(0, 1000), st.sampled_from([0.0, 0.9, 0.999]))
def test_a_small_lasso_meets_the_conditions_of_optimality(seed, correlation):
    start, slope, gram, penalty = collinear_lasso(seed, correlation)
    problem = Quadratic(
        start[None, None],
        slope[None, None],
        lambda d: d @ gram,
        gram.diag()[None, None],
        penalty[None, None],
        torch.clone,
        gram[None, None],
    )
    value = solve_lasso(problem, gram.new_full((1, 1, 1), 1e-6), [(20, 12)] * 30)[0, 0]
    gradient = slope + gram @ (value - start)
    assert ((gradient + penalty * value.sign()).abs() <= penalty * (value == 0) + 1e-5).all()


def test_pivoting_settles_most_problems_itself():
    settled = 0
    for seed in range(50):
        start, slope, gram, penalty = collinear_lasso(seed, 0.9)
        settled += (
            pivot(start[:, None], slope[:, None], gram, penalty[:, None], gram.new_tensor(1e-8))
            is not None
        )
    assert settled >= 45


def test_a_matrix_that_cannot_be_factored_gives_no_answer():
    one = torch.ones(2, 1).double()
    assert pivot(one, one, torch.tensor([[1.0, 2.0], [2.0, 1.0]]).double(), 0 * one, one) is None


def test_an_exact_fit_with_more_columns_than_rows_does_not_wander_off():
    for seed in range(100):
        rng = np.random.default_rng(seed)
        X, start = 1e8 * rng.normal(size=(3, 4)), rng.normal(size=(4, 1))
        parts = start, 0 * start, X.T @ X, np.full((4, 1), 1e8)
        value = pivot(*map(torch.tensor, parts), torch.ones(1).double())
        assert value is None or value.abs().max() < 100
