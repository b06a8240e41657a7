import numpy as np
import pytest
import statsmodels.api as sm
import torch

from tests.helpers import PENALTIES
from torch_mixed_mssl import MCECM, MixedOutcomeModel
from torch_mixed_mssl.infer.steps import newton_step
from torch_mixed_mssl.simulation import simulate

FLAT = {"lambda0": 2e-6, "lambda1": 1e-6, "xi0": 2, "xi1": 1, "diagonal": True}


def rare_outcome(n=3000):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 4)) + rng.normal(size=(n, 1)) + 3
    return X, 1.0 * ((X - 3) @ [1.0, -0.5, 0.5, 0] + rng.normal(size=n) > 4.4)


def test_an_outcome_in_one_row_of_a_hundred_reaches_the_probit_estimate_in_few_steps(dtype, device):
    X, y = rare_outcome()
    assert y.mean() < 0.015
    data = (torch.tensor(x, dtype=dtype, device=device) for x in (X, y[:, None]))
    fit = MCECM(MixedOutcomeModel(["binary"], **FLAT), seed=0, max_iterations=16).fit(*data)
    expected = sm.Probit(y, sm.add_constant(X)).fit(disp=0)
    found = torch.cat([fit.values["intercept"], fit.values["B"][:, 0]]).cpu().numpy()
    assert (abs(found - expected.params) < 0.02 * expected.bse).all()


@pytest.mark.parametrize("kinds", [["continuous", "binary"], ["ordinal", "binary"]])
def test_it_ends_where_the_step_with_the_average_curvature_does(kinds, monkeypatch):
    data = simulate(300, 8, kinds, signal=(0.7, 1), density=0.3, seed=1)
    X, Y = torch.tensor(data.X), torch.tensor(data.Y)
    X[:, 3], Y[::7, 0] = 2.0, torch.nan
    model, calls = MixedOutcomeModel(kinds, **PENALTIES, diagonal=True), []
    module = "torch_mixed_mssl.infer.solving.iteration"
    monkeypatch.setattr(f"{module}.newton_step", lambda *x: calls.append(1) or newton_step(*x))
    exact = MCECM(model, seed=0, tolerance=1e-4).fit(X, Y).values
    assert calls
    monkeypatch.setattr(f"{module}.suits_newton", lambda _: False)
    average = MCECM(model, seed=0, tolerance=1e-4).fit(X, Y).values
    torch.testing.assert_close(exact, average, atol=1e-3, rtol=0)


@pytest.mark.parametrize("layout", [torch.Tensor.to_dense, torch.Tensor.to_sparse])
def test_an_outcome_recorded_in_only_one_group_is_fitted_in_float32(layout):
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=5000), rng.integers(5, 7, 5000)]
    y = np.where(X[:, 1] == 6, X[:, 0] + rng.normal(size=5000), np.nan)
    model = MixedOutcomeModel(["continuous"], **PENALTIES, diagonal=True)
    fit = MCECM(model, seed=0).fit(
        layout(torch.tensor(X).float()), torch.tensor(y[:, None]).float()
    )
    slope = np.polyfit(X[X[:, 1] == 6, 0], y[X[:, 1] == 6], 1)[0]
    np.testing.assert_allclose(fit.values["B"][:, 0], [slope, 0], atol=2e-3)
