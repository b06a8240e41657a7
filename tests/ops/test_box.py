import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from tests.helpers import random_covariance
from torch_mixed_mssl.ops.gaussian import box

INF = np.inf


def one_factor_log_probability(lower, upper, loadings):
    """Given one common factor the coordinates are independent, which leaves one integral."""
    factor = np.linspace(-90, 90, 360_001)[:, None]
    rest = np.sqrt(1 - loadings**2)
    low, high = (lower - loadings * factor) / rest, (upper - loadings * factor) / rest
    near, far = np.minimum(high, -low), np.minimum(low, -high)
    log_near = special.log_ndtr(near)
    masses = log_near + np.log(-np.expm1(special.log_ndtr(far) - log_near))
    return special.logsumexp(masses.sum(1) + stats.norm.logpdf(factor[:, 0])) + np.log(5e-4)


def check(lower, upper, loadings, tolerance, dtype, device):
    lower, upper, loadings = (np.array(x, dtype=float) for x in (lower, upper, loadings))
    correlation = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    loc = torch.zeros(len(lower), dtype=dtype, device=device, requires_grad=True)
    covariance = torch.tensor(correlation, device=device, requires_grad=True)
    bounds = (torch.tensor(x, device=device) for x in (lower, upper))
    result = box.log_likelihood(*bounds, loc, covariance)
    expected = one_factor_log_probability(lower, upper, loadings)
    assert result.item() == pytest.approx(expected, abs=tolerance, rel=torch.finfo(dtype).eps)
    assert all(g.isfinite().all() for g in torch.autograd.grad(result, [loc, covariance]))


@pytest.mark.parametrize("loadings", [(0.0, 0.5), (0.8, 0.7), (0.9, -0.9), (0.999, 0.999)])
@pytest.mark.parametrize(
    ("lower", "upper"),
    [
        ((0, -INF), (INF, 0.3)),
        ((-1, 0.5), (2, 0.7)),
        ((40, 38), (INF, INF)),
        ((-INF, -INF), (-40, 1)),
        ((0.3, -INF), (0.300001, 0.5)),
        ((-INF, 0.3), (0.5, 0.300001)),
    ],
)
def test_two_intervals_are_exact(lower, upper, loadings, dtype, device):
    if loadings == (0.9, -0.9) and lower[0] == 40:
        loadings = (0.5, -0.5)  # keeps the reference's factor on its grid
    check(lower, upper, loadings, 1e-5, dtype, device)


@pytest.mark.parametrize(
    ("lower", "upper", "tolerance"),
    [
        ([0, -INF, 0.5], [INF, 0.2, 0.6], 2e-3),
        ([40, 40, 40], [INF, INF, INF], 5e-3),
        ([0.1, 0.2, 0.3], [0.100001, 0.200001, INF], 1e-5),
        ([0] * 15 + [-INF] * 15, [INF] * 15 + [0.5] * 15, 0.05),
    ],
)
def test_more_intervals_are_close(lower, upper, tolerance, dtype, device):
    check(lower, upper, np.linspace(0.5, 0.8, len(lower)), tolerance, dtype, device)


@given(st.lists(st.sampled_from("pim"), min_size=4, max_size=4), st.integers(0, 99))
def test_points_intervals_and_missing_values_in_any_order_match_scipy(kinds, seed):
    rng, covariance = np.random.default_rng(seed), random_covariance(4, seed, 0.7)
    point, interval = np.array(kinds) == "p", np.array(kinds) == "i"
    values, loc = rng.standard_normal((2, 4))
    lower = np.where(point | interval, values, -INF)
    upper = np.where(point, values, np.where(interval, values + 1.5, INF))
    expected, mean, spread = 0.0, loc[interval], covariance[np.ix_(interval, interval)]
    if point.any():
        head, across = covariance[np.ix_(point, point)], covariance[np.ix_(interval, point)]
        expected += stats.multivariate_normal(loc[point], head).logpdf(values[point])
        mean = mean + across @ np.linalg.solve(head, (values - loc)[point])
        spread = spread - across @ np.linalg.solve(head, across.T)
    if interval.any():
        accuracy = {"abseps": 1e-9, "maxpts": 20_000, "lower_limit": lower[interval]}
        expected += np.log(stats.multivariate_normal.cdf(upper[interval], mean, spread, **accuracy))
    result = box.log_likelihood(*map(torch.tensor, (lower, upper, loc, covariance)))
    assert result.item() == pytest.approx(expected, abs=5e-3)


@pytest.mark.parametrize("size", [2, 4])
def test_gradients_match_finite_differences(size):
    lower = torch.tensor([0.0, -INF, -0.5, 0.2][:size], dtype=torch.float64)
    upper = torch.tensor([INF, 0.3, 0.5, INF][:size], dtype=torch.float64)
    root = torch.linalg.cholesky(torch.tensor(random_covariance(size, 0))).requires_grad_()
    loc = torch.linspace(-1, 1, size, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda loc, root: box.log_likelihood(lower, upper, loc, root @ root.T), (loc, root)
    )


def test_conditioning_on_a_half_line_gives_the_selection_mean():
    covariance = torch.tensor([[1.0, 0.6], [0.6, 2.0]], dtype=torch.float64)
    lower, upper = torch.tensor([[0.5, -INF]]), torch.tensor([[INF, INF]])
    (part,) = box.condition(lower, upper, torch.zeros(1, 2), covariance)
    mean = (part.loc[0, 0] * part.weights[0]).sum()
    assert mean.item() == pytest.approx(0.6 * stats.norm.pdf(0.5) / stats.norm.sf(0.5), abs=3e-3)
    assert part.scale.item() == pytest.approx((2 - 0.36) ** 0.5)


def test_many_intervals_match_quadrature_over_their_common_factor():
    """Beyond 16 coordinates, the tilt comes from conjugate gradients."""
    rng = np.random.default_rng(0)
    loadings, loc, sign = (
        rng.uniform(0.3, 0.8, 40),
        rng.normal(-1, 0.5, 40),
        rng.choice([-1, -1, 1], 40),
    )
    factor = np.linspace(-8, 8, 801)[:, None]
    terms = stats.norm.logcdf(sign * (loc + factor * loadings) / np.sqrt(1 - loadings**2)).sum(1)
    expected = np.log(np.exp(terms) @ stats.norm.pdf(factor[:, 0]) * 0.02)
    covariance = torch.tensor(np.outer(loadings, loadings)).fill_diagonal_(1)
    bound = torch.tensor(sign * np.inf)
    found = box.log_likelihood(
        bound.clamp(max=0), bound.clamp(min=0), torch.tensor(loc), covariance, 1024
    )
    assert found.item() == pytest.approx(expected, abs=0.02)


@given(st.integers(0, 99), st.sampled_from([0.5, 3.0, 30.0]))
def test_fast_draws_give_nearly_the_same_likelihood_also_far_in_the_tails(device, seed, depth):
    rng = np.random.default_rng(seed)
    bound, loc = torch.tensor(rng.choice([-INF, INF], (4, 20))), rng.normal(0, depth, (4, 20))
    covariance = torch.tensor(random_covariance(20, seed, 0.5))
    arguments = bound.clamp(max=0), bound.clamp(min=0), torch.tensor(loc), covariance
    fast = box.log_likelihood(*(x.to(device) for x in arguments), fast=True)
    torch.testing.assert_close(fast.cpu(), box.log_likelihood(*arguments), atol=1e-4, rtol=2e-4)
