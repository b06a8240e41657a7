import joblib
import pytest
import torch
from distributed import Client
from pyro.infer import Predictive

from tests.helpers import small_problem
from torch_mixed_mssl import MCECM, ConvergenceWarning


def test_the_spread_of_a_linear_regression_is_the_sandwich_one(device):
    model, X, Y = small_problem(["continuous"], device, n=500, p=2, density=1)
    Y = X.sum(1, keepdim=True) + X[:, :1] * torch.randn_like(Y)
    draws = MCECM(model, seed=0).bootstrap(X, Y, num_draws=400)
    design = torch.cat([X, X[:, :1] ** 0], 1)
    influence = torch.linalg.pinv(design) * (Y - design @ torch.linalg.lstsq(design, Y).solution).T
    torch.testing.assert_close(
        draws.values["B"][..., 0].std(0), influence.norm(dim=1)[:2], rtol=0.15, atol=0
    )


def test_draws_cover_every_site_and_feed_predictive():
    model, X, Y = small_problem(
        ["continuous", "binary", "ordinal", "count"], penalties={"lambda0": 60.0}
    )
    draws = MCECM(model, seed=0).bootstrap(X, Y, num_draws=30)
    assert set(draws.values) == {"theta", "B", "intercept", "eta", "Omega", "gaps_2", "gaps_3"}
    assert draws.converged.all()
    assert (draws.values["gaps_2"].std(0) > 0).all()
    # A coefficient that is not selected sits at its draw from the spike.
    assert draws.values["B"][~draws.selected].abs().mean() == pytest.approx(1 / 60, rel=0.2)
    assert Predictive(model, draws.values, parallel=True)(X)["Y"].shape == (30, 200, 4)
    assert draws.by_chain()["B"].shape == (1, 30, 5, 4)


def test_draws_do_not_depend_on_the_workers():
    model, X, Y = small_problem(n=100)

    def draw(**options):
        return MCECM(model, seed=0).bootstrap(X, Y, num_draws=8, batch_size=3, **options).values

    expected = draw()
    torch.testing.assert_close(draw(n_jobs=2), expected)
    cluster = {"processes": False, "n_workers": 2, "threads_per_worker": 1}
    with Client(dashboard_address=None, **cluster), joblib.parallel_config("dask"):
        torch.testing.assert_close(draw(n_jobs=2), expected)


def test_draws_that_do_not_converge_are_counted_and_kept():
    model, X, Y = small_problem()
    with pytest.warns(ConvergenceWarning) as caught:
        draws = MCECM(model, seed=0, max_iterations=2).bootstrap(X, Y, num_draws=5)
    assert "5 of 5 bootstrap draws" in str(caught[-1].message)
    assert len(draws.values["B"]) == 5
    assert not draws.converged.any()


@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_backends_of_every_kind_give_the_same_draws(backend):
    model, X, Y = small_problem(n=60)
    optimizer, options = MCECM(model, seed=0), {"num_draws": 4, "batch_size": 2}
    with joblib.parallel_config(backend):
        draws = optimizer.bootstrap(X, Y, n_jobs=2, **options)
    torch.testing.assert_close(draws.values, optimizer.bootstrap(X, Y, **options).values)
