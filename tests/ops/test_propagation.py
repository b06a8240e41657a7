import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csgraph

from torch_mixed_mssl.ops import graphs
from torch_mixed_mssl.ops.gaussian import box
from torch_mixed_mssl.ops.gaussian.propagation import Structure, propagate


def problem(seed, sizes, q, rank, n=6):
    """A structure with blocks of these sizes, its dense covariance, and draws from that."""
    rng = np.random.default_rng(seed)
    loadings, among = torch.tensor(rng.normal(0, 0.7, (q, rank))), torch.eye(q).double()
    for index in np.split(rng.permutation(q), np.cumsum(sizes))[: len(sizes)]:
        root = rng.normal(size=(len(index), 3 * len(index)))
        among[np.ix_(index, index)] = torch.tensor(np.corrcoef(root))
    blocks, off = graphs.components(among != 0), among - torch.eye(q)
    structure = Structure(loadings, blocks, [off[x[..., None], x[:, None]] for x in blocks])
    covariance = among + loadings @ loadings.T
    draws = rng.multivariate_normal(np.zeros(q), covariance.numpy(), n)
    return structure, covariance, torch.tensor(draws), rng


def compare(structure, covariance, lower, upper, tolerance):
    weights, loc = torch.linspace(0.5, 2, len(lower)).double(), torch.zeros_like(lower)
    leaves = loc.requires_grad_(), covariance.requires_grad_()
    exact = box.log_likelihood(lower, upper, *leaves, num_points=2**14)
    score, gradient = torch.autograd.grad(weights @ exact, leaves)
    gradient = gradient + gradient.T
    rows, found = propagate(lower, upper, structure, None, 1e-9, False, weights, pairs=True)
    between = torch.eye(len(gradient)) == 0
    for x in structure.blocks:
        between[x[..., None], x[:, None]] = False
    blocks = [gradient[x[..., None], x[:, None]].flatten() for x in structure.blocks]
    for ours, theirs in [
        (rows.score * weights[:, None], score),
        (found.loadings, gradient @ structure.loadings),
        (found.variances, gradient.diagonal()),
        (found.blocks, torch.cat([gradient[0, :0], *blocks])),
        (found.pairs[between], gradient[between]),
    ]:
        torch.testing.assert_close(ours, theirs, atol=tolerance, rtol=tolerance)


@given(st.integers(0, 10**6), st.sampled_from([(), (2, 2, 3), (14, 2)]), st.integers(0, 3))
def test_points_and_gaps_have_the_exact_gradients(seed, sizes, rank):
    structure, covariance, draws, rng = problem(seed, sizes, 18, rank)
    missing = torch.tensor(rng.random(draws.shape) < 0.3)
    bounds = draws.masked_fill(missing, -torch.inf), draws.masked_fill(missing, torch.inf)
    compare(structure, covariance, *bounds, 1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_intervals_have_nearly_the_gradients_of_quasi_monte_carlo(seed):
    structure, covariance, draws, _ = problem(seed, (2, 3), 9, 2)
    lower, upper = draws.floor(), draws.floor() + 1
    lower[:, :5] = torch.where(draws > 0.5, 0.5, -torch.inf)[:, :5]
    upper[:, :5] = torch.where(draws > 0.5, torch.inf, 0.5)[:, :5]
    compare(structure, covariance, lower, upper, 0.03)


@given(st.integers(0, 10**6), st.integers(1, 40), st.floats(0.02, 0.6))
def test_components_and_forests_are_those_of_scipy(seed, size, density):
    rng = np.random.default_rng(seed)
    weights = np.triu(rng.random((size, size)) * (rng.random((size, size)) < density), 1)
    expected = csgraph.minimum_spanning_tree(-weights).toarray() != 0
    found = graphs.spanning_forest(torch.tensor(weights + weights.T))
    np.testing.assert_array_equal(found, expected | expected.T)
    labels = csgraph.connected_components(weights)[1]
    groups = {tuple(np.flatnonzero(labels == label)) for label in labels}
    blocks = {tuple(x) for index in graphs.components(found) for x in index.tolist()}
    assert blocks == {group for group in groups if len(group) > 1}
