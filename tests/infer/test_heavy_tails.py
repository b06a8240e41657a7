import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats

from tests.helpers import PENALTIES, direct_search_gain, small_data
from torch_mixed_mssl import MCECM, MixedOutcomeModel
from torch_mixed_mssl.distributions import LatentGaussian
from torch_mixed_mssl.ops.gaussian import student

SHAPE = np.array([[1.0, 0.6], [0.6, 1.0]])
WEAK = {"lambda0": 2e-6, "lambda1": 1e-6, "xi0": 2e-6, "xi1": 1e-6}


@pytest.mark.parametrize("df", [2.1, 4, 30, 2000])
def test_scores_and_weights_match_scipy(df):
    values, levels = (
        np.array([-np.inf, -30, -2, -0.1, 0, 1, 5]),
        np.array([1e-6, 0.01, 0.5, 0.9999]),
    )
    expected = stats.norm.ppf(stats.t.cdf(values, df))
    np.testing.assert_allclose(student.normal_score(torch.tensor(values), df), expected, atol=1e-5)
    expected = stats.gamma.ppf(levels, df / 2, scale=2 / df)
    np.testing.assert_allclose(
        student.weight_quantiles(torch.tensor(levels), df), expected, rtol=1e-6
    )


def test_the_likelihood_matches_scipy():
    loc, precision = torch.tensor([0.3, -0.5]).double(), torch.tensor(np.linalg.inv(SHAPE))
    truth = stats.multivariate_t(loc.numpy(), SHAPE, df=4)

    def likelihood(links, *row):
        outcomes = LatentGaussian(loc, precision, links, df=4, num_points=2048)
        return outcomes.log_prob(loc.new_tensor(row)).exp().item()

    assert likelihood(["continuous"] * 2, 9, -1) == pytest.approx(truth.pdf([9, -1]))
    assert likelihood(["continuous"] * 2, 9, np.nan) == pytest.approx(stats.t.pdf(8.7, 4))
    mixed = integrate.quad(lambda z: truth.pdf([-3, z]), 0, np.inf)[0]
    assert likelihood(["continuous", "binary"], -3, 1) == pytest.approx(mixed, rel=0.005)
    both = truth.cdf([0, 0], random_state=0, maxpts=10**5)
    assert likelihood(["binary"] * 2, 0, 0) == pytest.approx(both, rel=0.005)


def test_draws_and_means_have_the_tails():
    outcomes = LatentGaussian(
        torch.tensor([0.0, 2.0]), torch.eye(2), ["continuous", "binary"], df=3
    )
    assert stats.kstest(outcomes.sample((5000,))[:, 0], stats.t(3).cdf).pvalue > 0.01
    assert outcomes.mean[1].item() == pytest.approx(stats.t.cdf(2, 3), abs=1e-3)


def test_a_binary_outcome_gives_the_robit_regression():
    data = small_data(["binary"], n=400, p=2, density=1)
    design, sign = np.c_[data.X, np.ones(400)], 2 * data.Y[:, 0] - 1
    expected = optimize.minimize(
        lambda b: -stats.t.logcdf(sign * (design @ b), 4).sum(), np.zeros(3)
    ).x
    model = MixedOutcomeModel(["binary"], df=4, **WEAK)
    values = (
        MCECM(model, seed=0, num_draws=256).fit(torch.tensor(data.X), torch.tensor(data.Y)).values
    )
    np.testing.assert_allclose([*values["B"][:, 0], *values["intercept"]], expected, atol=0.02)


@pytest.mark.parametrize(
    "kinds",
    [["continuous"] * 2, ["continuous", "continuous", "binary"], ["continuous", "ordinal"]],
    ids=str,
)
def test_a_direct_search_gains_nothing(kinds):
    data = small_data(kinds, n=150, p=3, density=0.5)
    X, Y = torch.tensor(data.X), torch.tensor(data.Y)
    Y[0, 0], Y[1:9, -1] = 9999, torch.nan
    model = MixedOutcomeModel(kinds, df=4, **PENALTIES)
    start = {"Omega": torch.eye(len(kinds))}
    values = MCECM(model, seed=0, num_draws=128, init=start).fit(X, Y).values
    assert direct_search_gain(model, values, X, Y) < 0.1


@pytest.mark.parametrize("selection", ["sparse", "predictive"])
def test_tuning_finds_the_effects_that_one_cell_would_hide(selection):
    X = torch.randn(300, 20).double()
    Y = torch.stack([X[:, :3].sum(1), X[:, 5], X[:, 6]], 1) + torch.randn(300, 3)
    Y[7, 0], Y[:, 2] = 9999, Y[:, 2] > 0
    kinds = ["continuous", "continuous", "binary"]
    B = (
        MCECM(MixedOutcomeModel(kinds, df=4, **PENALTIES), seed=0)
        .tune(X, Y, selection=selection)
        .values["B"]
    )
    assert (B.abs() > 0.4).nonzero().tolist() == [[0, 0], [1, 0], [2, 0], [5, 1], [6, 2]]


@pytest.mark.parametrize("df", [2, "4", float("nan")])
def test_bad_degrees_of_freedom_are_named(df):
    with pytest.raises(ValueError, match="df must be"):
        LatentGaussian(torch.zeros(1), torch.eye(1), ["binary"], df=df)
