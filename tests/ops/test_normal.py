import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from torch_mixed_mssl.ops.gaussian.normal import StandardInterval, finite, log_mass, precise_moments

INF = np.inf
INTERVALS = [
    (-INF, INF), (0, INF), (-INF, -3), (-1, 2), (8, INF), (12, 13), (40, INF), (-INF, -40),
    (-41, -40), (0.5, 0.5 + 2**-20), (-40, -40 + 2**-13), (-40, 40),
]  # fmt: skip


def by_quadrature(lower, upper):
    """Log mass, mean and variance, integrating the density relative to its mode."""
    mode = np.clip(0, lower, upper)
    reach = 12 / max(abs(mode) / 4, 1)
    ends = max(lower - mode, -reach), min(upper - mode, reach)
    mass, first, second = (
        integrate.quad(lambda t, k=k: t**k * np.exp(-t * (mode + t / 2)), *ends, epsabs=1e-12)[0]
        for k in range(3)
    )
    shift = first / mass
    return np.log(mass) + stats.norm.logpdf(mode), mode + shift, second / mass - shift**2


@pytest.mark.parametrize(("lower", "upper"), INTERVALS)
def test_mass_and_precise_moments_match_quadrature(lower, upper, device):
    bounds = torch.tensor([lower, upper], dtype=torch.float64, device=device, requires_grad=True)
    results = log_mass(*finite(bounds)), *precise_moments(*finite(bounds))
    for result, expected in zip(results, by_quadrature(lower, upper), strict=True):
        assert result.item() == pytest.approx(expected, rel=1e-7, abs=1e-15)
    gradient = torch.autograd.grad(results[0], bounds)[0].cpu()
    densities = np.exp(stats.norm.logpdf([lower, upper]) - results[0].item())
    np.testing.assert_allclose(gradient, densities * [-1, 1], rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize(("lower", "upper"), INTERVALS)
def test_fast_moments_and_quantiles_match_quadrature(lower, upper, dtype, device):
    _, mean, variance = by_quadrature(lower, upper)
    bounds = torch.tensor([[lower], [upper]], dtype=dtype, device=device)
    rounding = 4 * torch.finfo(dtype).eps * max(abs(mean), 1)
    grid = (torch.arange(20_000, dtype=dtype, device=device) + 0.5) / 20_000
    for one_sided in {False, bool(np.isinf([lower, upper]).any())}:
        interval = StandardInterval(*bounds, one_sided)
        fast_mean, fast_variance = interval.moments()
        assert fast_mean.item() == pytest.approx(mean, abs=1e-3 * variance**0.5 + 10 * rounding)
        assert fast_variance.item() == pytest.approx(
            variance, abs=1e-3 if rounding > 1e-9 else 1e-6
        )
        draws = interval.quantile(grid).double()
        assert draws.mean().item() == pytest.approx(mean, abs=3e-3 * variance**0.5 + rounding)
        assert draws.std().item() == pytest.approx(variance**0.5, rel=0.015, abs=rounding)


@given(st.floats(-200, 200), st.floats(-12, 3), st.sampled_from([0.0, 1e-9, 0.3, 1.0]))
def test_quantiles_and_means_stay_inside_any_interval(lower, log_width, level):
    for dtype in (torch.float32, torch.float64):
        low, high = torch.tensor([lower, lower + 10**log_width], dtype=dtype)
        interval = StandardInterval(low, high)
        slack = 8 * torch.finfo(dtype).eps * max(abs(lower), 10)
        for value in (interval.quantile(low.new_tensor(level)), interval.moments()[0]):
            assert low - slack <= value <= high + slack


def test_a_point_is_its_own_mean(dtype):
    points = torch.tensor([-500.0, -3.0, 0.0, 20.0], dtype=dtype)
    mean, variance = StandardInterval(points, points).moments()
    torch.testing.assert_close(mean, points)
    assert not variance.any()
