"""With next to no penalty, one-outcome fits are the textbook ones."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy import optimize, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

from tests.estimator.conftest import unpenalized
from torch_mixed_mssl import MixedMSSL
from torch_mixed_mssl.links import Censored, Count, Link


@pytest.fixture
def problem():
    rng = np.random.default_rng(0)
    X = stats.zscore(rng.standard_normal((500, 3)) @ [[1, 0.5, 0], [0, 1, 0.5], [0, 0, 1]])
    return X, 0.3 + X @ [0.8, -0.5, 0.1] + rng.standard_normal(500)


def interval_regression(X, lower, upper):
    """Intercept, slopes and scale by direct maximum likelihood."""

    def loss(parameters):
        normal = stats.norm(parameters[0] + X @ parameters[1:-1], np.exp(parameters[-1]))
        likelihood = np.where(
            lower == upper, normal.pdf(lower), normal.cdf(upper) - normal.cdf(lower)
        )
        return -np.log(likelihood + 1e-300).sum()

    best = optimize.minimize(loss, np.zeros(X.shape[1] + 2)).x
    return [*best[:-1], np.exp(best[-1])]


def estimates(fit):
    return [fit.intercept_, *fit.coef_, fit.covariance_.item() ** 0.5]


def test_probit(problem, device):
    X, latent = problem
    reference = sm.Probit(latent > 0, sm.add_constant(X)).fit(disp=False)
    fit = unpenalized(device=device).fit(X, latent > 0)
    np.testing.assert_allclose(estimates(fit), [*reference.params, 1], atol=0.002)
    assert fit.log_likelihood(X, latent > 0).sum() == pytest.approx(reference.llf, abs=1e-3)
    effects = fit.marginal_effects(X).marginal_effect
    np.testing.assert_allclose(effects, reference.get_margeff().margeff, atol=5e-4)


def test_ordered_probit(problem, device):
    X, latent = problem
    y = np.digitize(latent, [-1, 0, 0.6, 2]) + 1
    reference = OrderedModel(y, X).fit(method="bfgs", disp=False, gtol=1e-8)
    fit = unpenalized("ordinal", device=device).fit(X, y)
    cuts = reference.model.transform_threshold_params(reference.params)[1:-1]
    np.testing.assert_allclose(fit.coef_, reference.params[:3], atol=0.005)
    np.testing.assert_allclose(fit.links_[0].cut_points.numpy() - fit.intercept_, cuts, atol=0.005)
    np.testing.assert_allclose(fit.predict_probabilities(X)["y0"], reference.predict(X), atol=0.003)
    np.testing.assert_allclose(fit.predict(X), reference.predict(X) @ np.arange(1, 6), atol=0.005)


def test_tobit_with_limits_on_both_sides_and_by_row(problem, device):
    X, latent = problem
    floor = np.where(np.arange(500) % 2, 0.0, -0.5)
    y = latent.clip(floor, 1.5)
    expected = interval_regression(
        X, np.where(y == floor, -np.inf, y), np.where(y == 1.5, np.inf, y)
    )
    fit = unpenalized(Censored(upper=1.5), device=device).fit(X, y, limits={0: (floor, None)})
    np.testing.assert_allclose(estimates(fit), expected, atol=0.002)
    assert fit.predict(X, limits={0: (floor, None)}).mean() == pytest.approx(y.mean(), abs=0.02)
    with pytest.raises(ValueError, match="fitted with limits"):
        fit.log_likelihood(X, y)


def test_log_counts_with_exposure(problem, device):
    X, latent = problem
    offset = np.log(np.linspace(0.5, 20, 500))
    y = np.floor(np.exp(latent + offset))
    with np.errstate(divide="ignore"):
        expected = interval_regression(X, np.log(y) - offset, np.log(y + 1) - offset)
    fit = unpenalized(Count("log"), device=device).fit(X, y, offset=offset)
    np.testing.assert_allclose(estimates(fit), expected, atol=0.002)


def test_a_learned_transformation_gets_the_total_of_poisson_counts_with_exposure():
    rng = np.random.default_rng(0)
    X, offset = rng.standard_normal((3000, 2)), rng.uniform(0, 5, 3000)
    mean = np.exp(offset + 0.5 * X[:, 0] - 3)
    fit = MixedMSSL("count", random_state=0).fit(X, rng.poisson(mean), offset=offset)
    predicted = fit.predict(X, offset=offset)
    np.testing.assert_allclose(predicted.sum(), mean.sum(), rtol=0.05)
    assert np.corrcoef(predicted, mean)[0, 1] > 0.95
    simulated = fit.sample(X, 20, offset=offset, random_state=0)
    assert simulated.mean() == pytest.approx(predicted.mean(), rel=0.02)
    with pytest.warns(UserWarning, match="fitted with an offset"):
        fit.predict(X)


def test_one_huge_count_does_not_blow_up_the_mean():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((120, 2)), np.r_[10**6, rng.poisson(3, 119)]
    assert MixedMSSL("count", random_state=0).fit(X, y).predict(X).mean() < 4 * y.mean()


class Rounded(Link):
    """A user's own link: values recorded to the nearest multiple of a width."""

    def __init__(self, width):
        self.width = width

    def observe(self, latent):
        return torch.round(latent / self.width) * self.width

    def interval(self, outcome):
        return outcome - self.width / 2, outcome + self.width / 2


def test_a_link_of_the_users_own_fits_predicts_and_saves(problem, tmp_path):
    X, latent = problem
    y = np.round(latent / 1.5) * 1.5
    fit = unpenalized(Rounded(1.5)).fit(X, y)
    np.testing.assert_allclose(
        estimates(fit), interval_regression(X, y - 0.75, y + 0.75), atol=0.002
    )
    fit.save(tmp_path / "model")
    np.testing.assert_allclose(
        MixedMSSL.load(tmp_path / "model").predict(X), fit.intercept_ + X @ fit.coef_, atol=0.01
    )
    with pytest.raises(ValueError, match=r"column 'y0' of Y holds 0\.2"):
        fit.log_likelihood(X[:1], [0.2])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("level", [1.0, 14.0])
def test_a_learned_transformation_is_not_the_marginal_one(level, dtype):
    """A strong group effect makes the counts bimodal, though given the group they are lognormal."""
    rng = np.random.default_rng(0)
    X = np.c_[rng.integers(2, size=3000), rng.standard_normal(3000)]
    mean = level + X @ [2.5, 0.3]
    y = np.floor(np.exp(mean + 0.5 * rng.standard_normal(3000)))
    fit = unpenalized("count", dtype=dtype).fit(X, y)
    np.testing.assert_allclose(fit.coef_, [5, 0.6], rtol=0.06)
    np.testing.assert_allclose(
        np.median(fit.predict(X) / (np.exp(mean + 0.125) - 0.5)), 1, atol=0.03
    )
    assert np.isfinite(fit.log_likelihood(X[:1], [100 * y.max()])).all()
