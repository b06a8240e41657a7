import arviz
import numpy as np
import pandas as pd
import pytest
import torch
from pyro.infer import Predictive

from tests.estimator.conftest import clinic
from tests.helpers import PENALTIES
from torch_mixed_mssl import MixedOutcomeModel


@pytest.fixture(scope="module")
def draws(fitted):
    return fitted.bootstrap(*clinic(), num_draws=60)


def test_intervals_are_in_the_users_units(draws):
    assert draws.coef.shape == (60, 4, 6)
    assert draws.num_unconverged == 0
    table = draws.effects_table().set_index(["outcome", "covariate"])
    age, noise = table.loc["pressure", "age"], table.loc["pressure", "noise"]
    assert age.lower < age.coefficient < age.upper
    assert (
        0.05 < age.upper - age.lower < 2 * 1.96 * 6 / (10 * 300**0.5) * 1.3
    )  # least squares, or better
    assert noise.lower < 0 < noise.upper
    assert age.selection_frequency == 1
    assert noise.selection_frequency < 0.2
    edge = draws.edges_table().iloc[0]
    assert edge.lower < edge.partial_correlation < edge.upper


def test_predictive_and_arviz_take_the_draws(draws, fitted, frames):
    X = pd.get_dummies(frames[0], drop_first=True).iloc[:, [0, 1, 3, 4, 5, 2]]
    model = MixedOutcomeModel(fitted.links_, **PENALTIES)
    simulated = Predictive(model, draws.values, parallel=True)(torch.tensor(X.to_numpy(float)))["Y"]
    np.testing.assert_allclose(simulated.mean((0, 1)), fitted.predict(frames[0]).mean(0), rtol=0.06)
    summary = arviz.summary(draws.to_arviz(), kind="stats")
    assert summary.loc["coef[pressure, age]", "mean"] == pytest.approx(
        draws.coef[:, 0, 0].mean(), abs=1e-2
    )
