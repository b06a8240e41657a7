import numpy as np
import pytest

from tests.estimator.conftest import quick
from torch_mixed_mssl import MixedMSSL


def survey(seed=0, effect=0.0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((500, 40))
    latent = effect * X[:, :2] + rng.standard_normal((500, 2))
    return X, np.c_[latent[:, 0], latent[:, 1] > 0], rng.lognormal(10, 0.8, 500)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("effect", "support"), [(0, []), (0.8, [[0, 0], [1, 1]])])
def test_survey_weights_find_the_true_effects_only(seed, effect, support):
    assert (
        np.argwhere(MixedMSSL(random_state=0).fit(*survey(seed, effect)).coef_).tolist() == support
    )


def test_the_scale_of_sampling_weights_changes_nothing():
    X, Y, weights = survey(effect=0.8)
    fits = [MixedMSSL(random_state=0).fit(X, Y, w) for w in (weights, weights / weights.sum())]
    np.testing.assert_allclose(fits[0].coef_, fits[1].coef_, atol=1e-8)
    assert f"{weights.sum() ** 2 / (weights @ weights):.0f} effective rows" in fits[0].summary()


def test_large_whole_weights_are_frequencies_with_a_warning_unless_the_option_says():
    X, Y, weights = survey()
    with pytest.warns(UserWarning, match="whole numbers that average .*weight_kind='sampling'"):
        assert MixedMSSL(random_state=0).fit(X, Y, weights.round()).coef_.all()
    assert (
        not MixedMSSL(weight_kind="sampling", random_state=0).fit(X, Y, weights.round()).coef_.any()
    )


def test_given_penalties_take_weights_as_they_are():
    X, Y, _ = survey(effect=0.8)
    fit = quick().fit(X, Y, np.full(500, 1.5))
    expected = quick(weight_kind="frequency").fit(X, Y, np.full(500, 1.5))
    assert "750 rows" in fit.summary()
    np.testing.assert_array_equal(fit.coef_, expected.coef_)


def test_the_bootstrap_has_the_spread_of_the_sandwich_estimator():
    X, Y, _ = survey(effect=0.8)
    x, y, weights = X[:, :1], Y[:, 0], 1e3 * np.exp(-abs(X[:, 0]) * 2)
    fit = MixedMSSL(unpenalized=[0], random_state=0).fit(x, y, weights)
    centred = x[:, 0] - np.average(x[:, 0], weights=weights)
    error = np.linalg.norm(weights * centred * (y - fit.predict(x))) / (weights @ centred**2)
    draws = fit.bootstrap(x, y, weights, num_draws=300).coef
    assert draws.std() == pytest.approx(error, rel=0.15)
