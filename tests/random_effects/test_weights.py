"""Sampling weights must change whom a fit describes, and not how its variance is shared."""

import numpy as np
import pandas as pd
import pytest

from tests.random_effects.conftest import estimator
from torch_mixed_mssl.random_effects import Groups


def panel(people=1500, seed=0):
    """Four rows a person, and both variances 1."""
    rng, person = np.random.default_rng(seed), np.arange(4 * people) // 4
    X = pd.DataFrame({"x": rng.normal(size=len(person)), "person": person})
    effect = rng.normal(size=people)[person]
    return X, X.x + effect + rng.normal(size=len(X)), effect, rng


def unrelated(by, X, rng):
    weights = rng.lognormal(0, 1, len(X))
    return weights if by == "row" else weights[X.person]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("by", ["person", "row"])
def test_unrelated_weights_leave_the_variances(by):
    X, y, _, rng = panel()
    model = estimator(Groups("person")).fit(X, y, unrelated(by, X, rng))
    # Their standard errors are about 0.08 and 0.04.
    assert model.variance_table(False).person.item() == pytest.approx(1, abs=0.2)
    assert model.variance_table(False).residual.item() == pytest.approx(1, abs=0.1)


def test_they_leave_those_of_a_binary_outcome():
    X, y, _, rng = panel(3000)
    model = estimator(Groups("person")).fit(X, y > 0, unrelated("person", X, rng))
    assert model.variance_table(False).person.item() == pytest.approx(1, abs=0.25)
    assert model.coef_[0] == pytest.approx(1, abs=0.1)


def test_informative_weights_give_back_the_population():
    X, y, effect, rng = panel(4000)
    chance = np.where(effect > 0, 0.9, 0.18)
    kept = rng.random(4000)[X.person] < chance
    model = estimator(Groups("person")).fit(X[kept], y[kept], 1 / chance[kept])
    assert y[kept].mean() > 0.45
    assert model.intercept_ == pytest.approx(0, abs=0.08)
    assert model.variance_table(False).person.item() == pytest.approx(1, abs=0.15)
    draws = model.bootstrap(X[kept], y[kept], 1 / chance[kept], num_draws=40)
    assert draws.intercept.mean() == pytest.approx(model.intercept_, abs=0.03)


@pytest.mark.filterwarnings("ignore::torch_mixed_mssl.ConvergenceWarning")
@pytest.mark.parametrize("case", ["posterior", "crossed"])
def test_where_clusters_cannot_be_weighted_the_variances_hold_and_the_user_is_told(case):
    X, y, _, rng = panel(600)
    model = estimator(Groups("person"), selection="posterior", num_draws=60)
    if case == "crossed":
        X, model = X.assign(wave=X.index % 4), estimator(Groups("person"), Groups("wave"))
    with pytest.warns(UserWarning, match="sample_weight is used only within the levels"):
        model.fit(X, y, unrelated("person", X, rng))
    np.testing.assert_allclose(model.variance_table(False)[["person", "residual"]], 1, atol=0.2)
