import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from torch_mixed_mssl.ops.gaussian import samplers

INF = np.inf
PRECISION = np.array([[1.0, -0.6], [-0.6, 1.0]])
BOXES = {
    "orthant": ([0, -INF], [INF, 0.3]),
    "missing": ([1, -INF], [INF, INF]),
    "bins": ([-1, 0.2], [0.5, 1.5]),
    "point": ([0.7, 0], [0.7, INF]),
    "narrow": ([0.7, 0], [0.7001, INF]),
    "far": ([40, 41], [INF, INF]),
}


def by_quadrature(lower, upper):
    """The mean and covariance, by a product rule over where the mass is."""
    nodes, weights = np.polynomial.legendre.leggauss(300)
    low = np.maximum(lower, -12)
    high = np.minimum(upper, np.where(low > 20, low + 2, 12))
    grid = np.stack(np.meshgrid(*(low[:, None] + np.outer(high - low, nodes + 1) / 2)), -1)
    log_density = stats.multivariate_normal(cov=np.linalg.inv(PRECISION)).logpdf(grid)
    mass = (np.exp(log_density - log_density.max()) * np.outer(weights, weights)).ravel()
    points = grid.reshape(-1, 2)
    return np.average(points, 0, mass), np.cov(points.T, aweights=mass, ddof=0)


def run(kernel, name, dtype, device, num_moves, num_rows=400):
    lower, upper = (torch.tensor(x, dtype=dtype, device=device) for x in BOXES[name])
    target = samplers.Target(
        lower.new_tensor(PRECISION)[None],
        *(bound[None, :, None].expand(1, 2, num_rows) for bound in (lower, upper)),
        (lower.isinf() | upper.isinf()).tolist(),
    )
    generator = torch.Generator(device).manual_seed(0)
    chains = lower.new_zeros(1, 2, 16, num_rows)
    for _ in range(15):
        chains = samplers.gibbs(chains, target, generator).chains
    weights = lower.new_full((1, num_rows), 1 / num_rows)
    return samplers.estimate_moments(kernel, chains, target, weights, num_moves, generator)


@pytest.mark.parametrize("name", BOXES)
@pytest.mark.parametrize("kernel", [samplers.gibbs, samplers.liness])
def test_draws_and_moments_match_quadrature(kernel, name, dtype, device):
    mean, covariance = by_quadrature(*map(np.array, BOXES[name]))
    moments, chains = run(kernel, name, dtype, device, num_moves=20)
    # Five standard errors of the 3,200 independent pairs of chains.
    error = 5 * np.sqrt(covariance.diagonal() / 3200) + 1e-4
    draws = chains[0].flatten(1).double().cpu().numpy()
    assert (abs(draws.mean(1) - mean) < error).all()
    assert (abs(draws.std(1) - np.sqrt(covariance.diagonal())) < 1.5 * error).all()
    score, cross = moments.score[0].mean(-1).cpu().numpy(), moments.cross[0].cpu()
    assert (abs(np.linalg.solve(PRECISION, score) - mean) < 2 * error.max()).all()
    second = PRECISION @ (covariance + np.outer(mean, mean))
    np.testing.assert_allclose(cross, second, atol=0.05, rtol=1e-3)


def test_the_reported_noise_is_the_spread_between_identical_rows():
    moments, _ = run(samplers.gibbs, "orthant", torch.float64, "cpu", num_moves=1, num_rows=4000)
    ratio = moments.noise[0] / moments.score[0].var(-1)
    assert ((ratio > 0.7) & (ratio < 1.4)).all()


def test_replayed_random_numbers_bring_the_chains_to_a_fixed_point():
    lower = torch.zeros(1, 2, 5, dtype=torch.float64)
    target = samplers.Target(torch.tensor(PRECISION)[None], lower, lower + INF, [True, True])
    ends = []
    for start in (0.0, 3.0):
        chains = torch.full((1, 2, 16, 5), start, dtype=torch.float64)
        for _ in range(30):
            chains = samplers.gibbs(chains, target, torch.Generator().manual_seed(1)).chains
        ends.append(chains)
    torch.testing.assert_close(*ends)
    assert ends[0].std() > 0.3


@given(st.integers(0, 1000), st.integers(1, 8))
def test_runs_without_edges_give_the_draws_of_a_sweep_one_by_one(seed, longest):
    rng = np.random.default_rng(seed)
    edges = np.triu(rng.uniform(-0.2, 0.2, (8, 8)) * (rng.random((8, 8)) < 0.2), 1)
    precision, lower = (
        torch.tensor(np.eye(8) + edges + edges.T)[None],
        torch.tensor(rng.normal(size=(1, 8, 5))),
    )
    target = samplers.Target(precision, lower, lower + INF, [True] * 8)
    runs = samplers.plan_sweep(edges + edges.T != 0, longest)
    assert max(run.own.stop - run.own.start for run in runs) <= longest
    together, in_turn = (
        samplers.gibbs(lower[:, :, None].repeat(1, 1, 4, 1), x, torch.Generator().manual_seed(0))
        for x in (target._replace(runs=runs), target)
    )
    torch.testing.assert_close(together, in_turn)


def test_cross_products_of_many_coordinates_pair_each_score_with_what_it_saw():
    score, after, before = torch.randn(3, 2, 171, 6, generator=torch.Generator().manual_seed(0))
    expected = (score @ after.mT).tril(-1) + (score @ before.mT).triu(1)
    torch.testing.assert_close(samplers._cross_products(score, after, before), expected)
