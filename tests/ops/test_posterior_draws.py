import numpy as np
import pytest
import torch
from scipy import stats

from torch_mixed_mssl.ops.gaussian import posterior_draws as draws
from torch_mixed_mssl.ops.gaussian.normal import StandardInterval

SIZE = 20_000


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


def full(value, dtype=torch.float64):
    return torch.full((SIZE,), value, dtype=dtype)


def assert_follows(sample, distribution):
    assert stats.kstest(sample.double().numpy(), distribution.cdf).pvalue > 1e-3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("limit", [-50.0, -9.0, -3.5, 0.5, np.inf])
def test_a_normal_below_a_limit(generator, limit, dtype):
    sample = StandardInterval(None, full(limit, dtype)).quantile(
        draws.uniform(full(0, dtype), generator)
    )
    assert_follows(sample, stats.truncnorm(-np.inf, limit))


@pytest.mark.parametrize("size", [0.0, 0.1, 8.0])
def test_the_variance_behind_a_laplace_value(generator, size):
    wanted = stats.geninvgauss(0.5, size, scale=size) if size else stats.chi2(1)
    assert_follows(draws.laplace_variance(full(size), generator)[:2000], wanted)


@pytest.mark.parametrize("power", [-5.0, 0.5, 20.0])
def test_updates_of_a_scale_settle_on_the_generalised_inverse_gaussian(generator, power):
    value = full(1.0)[:2000]
    for _ in range(100):
        value = draws.update_scale(value, power, 2.0, full(0.5)[:2000], generator)
    assert_follows(value, stats.geninvgauss(power, 1.0, scale=0.5))


def test_a_diagonal_bound_is_tight_and_has_its_root(generator):
    half = torch.randn(4, 6, generator=generator).double()
    bound, root = draws.diagonal_bound(half @ half.mT)
    torch.testing.assert_close(bound.diag() - half @ half.mT, root @ root.mT)
    assert torch.linalg.matrix_rank(root) == 3


def test_a_matrix_regression_has_the_moments_of_its_kronecker_form(generator):
    root, half, cross, features = torch.randn(4, 2, 2, generator=generator).double()
    precision, gram = half @ half.mT + torch.eye(2), features @ features.mT
    fit = draws.MatrixRegression.of(
        root, precision, cross.expand(SIZE, 2, 2), gram.expand(SIZE, 2, 2)
    )
    sample = fit.restore(fit.draw(3.0, generator)).flatten(1).numpy()
    prior = 3 * np.kron(np.linalg.inv(root @ root.mT), np.eye(2))
    covariance = np.linalg.inv(np.kron(precision, gram) + prior)
    white = (sample - covariance @ (precision @ cross).flatten().numpy()) @ np.linalg.inv(
        np.linalg.cholesky(covariance)
    ).T
    assert white.mean(0) == pytest.approx(0, abs=4 / SIZE**0.5)
    assert np.cov(white.T) == pytest.approx(np.eye(4), abs=6 / SIZE**0.5)
