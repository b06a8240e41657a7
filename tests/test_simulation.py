import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components
from sklearn import metrics

from torch_mixed_mssl.distributions import LatentGaussian
from torch_mixed_mssl.metrics import edge_metrics, support_metrics
from torch_mixed_mssl.simulation import STRUCTURES, precision_matrix, simulate

NUM_EDGES = {"ar1": 7, "ar2": 13, "block": 12, "star": 7, "small_world": 8, "tree": 7}


@pytest.mark.parametrize("structure", STRUCTURES)
def test_structures_are_positive_definite_with_their_edges(structure):
    for seed in range(5):
        matrix = precision_matrix(structure, 8, seed=seed)
        assert np.linalg.eigvalsh(matrix).min() > 0
        assert np.count_nonzero(np.triu(matrix, 1)) == NUM_EDGES[structure]
        assert structure != "tree" or connected_components(matrix)[0] == 1
    assert precision_matrix(structure, 1, seed=0) > 0


def test_simulated_data_follows_its_truth():
    data = simulate(
        40_000,
        10,
        ["continuous", "continuous", "binary"],
        structure="ar2",
        signal="disjoint",
        seed=0,
    )
    residual = data.Y[:, :2] - (data.intercept + data.X @ data.B)[:, :2]
    Sigma = np.linalg.inv(data.Omega)
    np.testing.assert_allclose(np.cov(residual.T), Sigma[:2, :2], atol=0.05)
    np.testing.assert_allclose(np.cov(data.X.T)[0, :3], [1, 0.5, 0.25], atol=0.03)
    assert Sigma[2, 2] == pytest.approx(1)
    assert np.count_nonzero(abs(data.B) >= 2) == np.count_nonzero(data.B) == 9
    assert data.Y_test.shape == (20_000, 3)


def test_a_binary_and_a_continuous_outcome_correlate_at_most_by_the_papers_bound():
    correlations = []
    for rho, loc in ((0.9999, 0.0), (0.9999, 1.0), (0.7, 0.0)):
        precision = torch.tensor([[1, rho], [rho, 1]]).double().inverse()
        outcomes = LatentGaussian(
            torch.tensor([0, loc]).double(), precision, ["continuous", "binary"]
        )
        correlations.append(outcomes.sample((200_000,)).T.corrcoef()[0, 1].item())
    assert correlations[0] == pytest.approx(np.sqrt(2 / np.pi), abs=0.004)
    assert max(correlations[1:]) < np.sqrt(2 / np.pi) - 0.1


@given(st.lists(st.tuples(st.booleans(), st.booleans()), max_size=30))
def test_metrics_match_scikit_learn(pairs):
    truth, found = np.array([(True, True), (False, False), *pairs]).T
    expected = [
        metrics.recall_score(truth, found),
        metrics.recall_score(~truth, ~found),
        metrics.precision_score(truth, found),
        metrics.accuracy_score(truth, found),
        metrics.matthews_corrcoef(truth, found),
    ]
    np.testing.assert_allclose(support_metrics(-2.5 * truth, found), expected, atol=1e-12)


def test_edge_metrics_leave_out_the_diagonal():
    result = edge_metrics(precision_matrix("ar1", 3), np.eye(3))
    assert (result.sensitivity, result.specificity, result.mcc) == (0, 1, 0)
    assert np.isnan(result.precision)
