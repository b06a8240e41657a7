"""Densities and draws, against independent references."""

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch.distributions import biject_to

from torch_mixed_mssl import distributions as d


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def test_spike_and_slab_is_the_mixture_of_two_laplaces():
    distribution, x = d.SpikeSlabLaplace(tensor(20.0), 0.5, 0.3), np.array([-4, -0.1, 0, 0.3])
    slab, spike = stats.laplace(scale=2), stats.laplace(scale=0.05)
    density = 0.3 * slab.pdf(x) + 0.7 * spike.pdf(x)
    share = 0.3 * slab.pdf(x) / density
    np.testing.assert_allclose(distribution.log_prob(tensor(x)), np.log(density))
    np.testing.assert_allclose(distribution.cdf(tensor(x)), 0.3 * slab.cdf(x) + 0.7 * spike.cdf(x))
    np.testing.assert_allclose(distribution.slab_probability(tensor(x)), share)
    np.testing.assert_allclose(
        distribution.adaptive_penalty(tensor(x)), 0.5 * share + 20 * (1 - share)
    )
    assert distribution.variance == pytest.approx(0.3 * slab.var() + 0.7 * spike.var())
    draws = distribution.sample((20_000,))
    assert stats.kstest(draws, lambda x: 0.3 * slab.cdf(x) + 0.7 * spike.cdf(x)).pvalue > 1e-3


def test_a_slab_weight_of_zero_has_a_finite_gradient():
    weight = tensor([0.0, 1.0]).requires_grad_()
    log_prob = d.SpikeSlabLaplace(20.0, 0.5, weight).log_prob(tensor(0.1))
    np.testing.assert_allclose(log_prob.detach(), stats.laplace(scale=[0.05, 2]).logpdf(0.1))
    assert torch.autograd.grad(log_prob.sum(), weight)[0].isfinite().all()


def test_the_spike_must_be_the_sharper():
    with pytest.raises(ValueError, match="spike must be sharper"):
        d.SpikeSlabLaplace(1.0, 1.0, 0.5)


@pytest.mark.parametrize(("low", "high"), [(-1, 2), (40, np.inf), (-np.inf, -40), (3, 3.125)])
def test_truncated_normal_matches_scipy(low, high, dtype, device):
    loc = torch.tensor(1.0, dtype=dtype, device=device, requires_grad=True)
    ours = d.TruncatedNormal(loc, 2.0, 1 + 2 * low, 1 + 2 * high)
    theirs = stats.truncnorm(low, high, 1, 2)
    assert ours.mean.item() == pytest.approx(theirs.mean(), rel=1e-6)
    assert ours.variance.item() == pytest.approx(theirs.var(), rel=1e-4)
    points = loc.new_tensor(theirs.ppf([0.1, 0.5, 0.9]))
    np.testing.assert_allclose(
        ours.log_prob(points).detach().cpu(), theirs.logpdf(points.double().cpu()), rtol=1e-5
    )
    np.testing.assert_allclose(ours.cdf(points).detach().cpu(), [0.1, 0.5, 0.9], atol=2e-4)
    draws = ours.rsample((20_000,))
    assert stats.kstest(draws.detach().cpu(), theirs.cdf).pvalue > 1e-3
    # The derivative of a truncated normal's mean in loc is its variance over scale squared.
    assert torch.autograd.grad(draws.mean(), loc)[0].item() == pytest.approx(
        theirs.var() / 4, rel=0.05
    )


@pytest.mark.parametrize(
    "unit", [[False] * 3, [False, True, True], [True, False, True, False], [True] * 3]
)
@pytest.mark.parametrize("diagonal", [False, True])
def test_the_precision_jacobian_is_that_of_the_free_entries(unit, diagonal):
    transform = biject_to(d.UnitVariancePrecision(unit, diagonal))
    size = len(unit)
    free = torch.diag(~torch.tensor(unit)) | (
        torch.ones(size, size).triu(1).bool() & (not diagonal)
    )
    x = torch.randn(int(free.sum()), dtype=torch.float64) / 2
    expected = 0.0
    if len(x):
        expected = torch.autograd.functional.jacobian(lambda x: transform(x)[free], x).slogdet()[1]
    assert transform.log_abs_det_jacobian(x, transform(x)).item() == pytest.approx(float(expected))


def test_draws_of_a_binary_pair_follow_the_density():
    distribution = d.SpikeSlabPrecision(tensor(8.0), 0.5, 0.5, 1.0, [True, True])
    grid = np.linspace(-12, 12, 24_001)
    diagonal = (1 + np.sqrt(1 + 4 * grid**2)) / 2  # what unit variances leave
    matrices = tensor(np.array([[diagonal, grid], [grid, diagonal]])).permute(2, 0, 1)
    cdf = integrate.cumulative_trapezoid(distribution.log_prob(matrices).exp(), grid, initial=0)
    draws = distribution.sample((3000,))[:, 0, 1]
    assert stats.kstest(draws, lambda x: np.interp(x, grid, cdf / cdf[-1])).pvalue > 1e-3


def test_draws_of_free_variances_match_rejection_sampling():
    rng = np.random.default_rng(0)
    first, second = rng.exponential(1, (2, 20_000))
    pair = rng.laplace(scale=np.where(rng.random(20_000) < 0.5, 2, 1 / 8))
    definite = first * second > pair**2
    draws = d.SpikeSlabPrecision(tensor(8.0), 0.5, 0.5, 1.0, [False, False]).sample((3000,))
    assert stats.ks_2samp(draws[:, 0, 1], pair[definite]).pvalue > 1e-3
    assert stats.ks_2samp(draws[:, 0, 0], first[definite]).pvalue > 1e-3


def test_a_precision_with_the_wrong_variance_is_outside_the_support():
    with pytest.raises(ValueError, match="support"):
        d.SpikeSlabPrecision(8.0, 1.0, 0.5, 1.0, [False, True]).log_prob(2 * torch.eye(2))


def test_outcome_probabilities_sum_to_one_and_match_frequencies():
    covariance = tensor([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]])
    distribution = d.LatentGaussian(tensor([0.3, -0.5, 0.0]), covariance.inverse(), ["binary"] * 3)
    patterns = torch.cartesian_prod(*[tensor([0, 1])] * 3)
    probabilities = distribution.log_prob(patterns).exp()
    frequencies = (distribution.sample((40_000, 1)) == patterns).all(-1).double().mean(0)
    assert probabilities.sum() == pytest.approx(1, abs=2e-3)
    torch.testing.assert_close(frequencies, probabilities, atol=4 * 0.5 / 200, rtol=0)
    missing = distribution.log_prob(tensor([1, torch.nan, torch.nan])).exp()
    assert missing == pytest.approx(stats.norm.cdf(0.3))
    assert distribution.mean[0] == pytest.approx(stats.norm.cdf(0.3))
