import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from sklearn.model_selection import KFold

from tests.helpers import direct_search_gain, small_problem
from torch_mixed_mssl import MCECM, MixedOutcomeModel
from torch_mixed_mssl.distributions import LatentRegression, SpikeSlabLaplace, SpikeSlabPrecision
from torch_mixed_mssl.infer.problem import Covariates
from torch_mixed_mssl.metrics import support_metrics
from torch_mixed_mssl.simulation import simulate

KINDS = ["continuous", "continuous", "binary", "binary"]


def by_hand(X, Y, spike=2.0, shift=None, weights=1.0, seen=True):
    p, q = X.shape[1], Y.shape[1]
    share = pyro.sample("share", dist.Beta(X.new_ones(()), p * q))
    slopes = pyro.sample("slopes", SpikeSlabLaplace(spike, 1.0, share).expand([p, q]).to_event(2))
    level = pyro.sample("level", dist.Normal(X.new_zeros(q), 1).mask(False).to_event(1))
    unit = [kind == "binary" for kind in KINDS]
    network = pyro.sample("network", SpikeSlabPrecision(2.0, 1.0, X.new_tensor(0.5), 1.0, unit))
    offset = None if shift is None else shift()
    outcomes = LatentRegression(X, slopes, network, KINDS, intercept=level, offset=offset)
    with pyro.plate("cases", len(X)), poutine.scale(scale=weights), poutine.mask(mask=seen):
        pyro.sample("seen", outcomes, obs=Y)


def problem(n=400, p=40, density=0.05, seed=0):
    data = simulate(n, p, KINDS, signal=(0.5, 1), density=density, seed=seed)
    return torch.tensor(data.X), torch.tensor(data.Y), data.B


def tune(model, *args, **kwargs):
    return MCECM(model, seed=0).tune(*args, **kwargs)


@pytest.mark.parametrize("selection", ["sparse", "predictive"])
def test_units_change_nothing_but_the_units(selection):
    X, Y, B = problem()
    x_unit, y_unit = torch.logspace(-2, 2, 40).double(), X.new_tensor([100, 0.01, 1, 1])
    plain = tune(by_hand, X, Y, selection=selection)
    moved = tune(
        by_hand, (X + 3) * x_unit, (Y + X.new_tensor([5, -5, 0, 0])) * y_unit, selection=selection
    )
    slopes = moved.values["slopes"] * x_unit[:, None] / y_unit
    torch.testing.assert_close(slopes, plain.values["slopes"], atol=5e-3, rtol=0)
    rates = moved.penalties["lambda0"] / x_unit[:, None] * y_unit
    torch.testing.assert_close(rates, plain.penalties["lambda0"], atol=0, rtol=0.01)
    assert (slopes[B != 0] != 0).all()
    assert selection == "predictive" or support_metrics(B, slopes).mcc == 1


def test_noise_gives_no_effects_even_if_outcomes_are_nearly_the_same():
    X = torch.randn(200, 300).double()
    Y = torch.randn(200, 1).double() + 0.2 * torch.randn(200, 4)
    model = MixedOutcomeModel(["continuous"] * 4, lambda0=2, lambda1=1, xi0=2, xi1=1)
    values = tune(model, X, Y).values
    assert values["Omega"].triu(1).any()
    assert not values["B"].any()


def test_the_result_is_a_mode_at_its_penalties():
    model, X, Y = small_problem(n=300, p=4)
    fit = tune(model, 10 * X, Y)
    assert fit.joint
    chosen = MixedOutcomeModel(model.links, **fit.penalties)
    assert direct_search_gain(chosen, fit.values, 10 * X, Y) < 0.1
    assert fit.path.coefficients.shape == (len(fit.path.lambda0), 4, 3)


def test_edges_do_not_move_effects_that_outcomes_share():
    """Many small effects, along the direction in which the residuals vary most."""
    X = torch.randn(300, 40).double()
    Y = X @ (0.15 * torch.randn(40, 1).double()) + torch.randn(300, 1) + 0.3 * torch.randn(300, 8)
    rates = {"lambda0": 2, "lambda1": 1, "xi0": 2, "xi1": 1}
    fit, apart = (
        tune(
            MixedOutcomeModel(["continuous"] * 8, diagonal=flag, **rates),
            X,
            Y,
            selection="predictive",
        )
        for flag in (False, True)
    )
    assert not fit.joint
    torch.testing.assert_close(fit.values["B"], apart.values["B"], atol=1e-3, rtol=0)
    assert fit.values["Omega"].inverse()[0, 1] > 0.8
    chosen = MixedOutcomeModel(["continuous"] * 8, **fit.penalties)
    again = MCECM(chosen, init=fit.values, joint=False).fit(X, Y)
    for name in ("B", "Omega"):
        torch.testing.assert_close(again.values[name], fit.values[name], atol=0.01, rtol=0.01)


def test_rates_that_vary_keep_their_ratios():
    X, Y, B = problem()
    X, strong = (X - X.mean(0)) / X.std(0), int(abs(B).max(1).argmax())
    spike = torch.linspace(2, 3, 40).double()[:, None]
    spike[strong] = 1e6
    fit = tune(by_hand, X, Y, spike=spike)
    ratios = fit.penalties["lambda0"] / spike
    torch.testing.assert_close(ratios, ratios[:1].expand(40, 4))


def test_masked_rows_and_offsets_are_honoured():
    X, Y, B = problem(n=500)
    offset, seen = torch.zeros_like(Y), torch.arange(500) < 400
    offset[:, 0] = 5 * X[:, 7]
    spoiled = Y + offset
    spoiled[400:, 1] += 50 * X[400:, 9]
    fit = tune(by_hand, X, spoiled, shift=lambda: offset, seen=seen)
    assert support_metrics(B, fit.values["slopes"]).mcc == 1


def test_weights_count_as_repeated_rows():
    X, Y, _ = problem(n=200, p=10, density=0.1)
    splits = list(KFold(3).split(X))
    twice = [[np.r_[rows, rows + 200] for rows in split] for split in splits]
    weighted = tune(by_hand, X, Y, weights=2.0, cv=splits)
    repeated = tune(by_hand, X.repeat(2, 1), Y.repeat(2, 1), cv=twice)
    torch.testing.assert_close(weighted.path.criterion, repeated.path.criterion, atol=1e-4, rtol=0)


def test_further_sites_are_fitted_along():
    X, Y, B = problem(p=10, density=0.1)
    age = torch.linspace(-2, 2, 400).double()[:, None].square()
    Y[:, :1] += 2 * age

    def curve():
        return age * pyro.sample("bend", dist.Normal(X.new_zeros(4), 5).to_event(1))

    values = tune(by_hand, X, Y, shift=curve, cv=2).values
    torch.testing.assert_close(values["bend"], X.new_tensor([2, 0, 0, 0]), atol=0.2, rtol=0)
    assert support_metrics(B, values["slopes"]).mcc == 1


def test_a_conditioned_precision_is_held():
    X, Y, B = problem()
    network = torch.linalg.inv(0.7 ** (torch.arange(4.0)[:, None] - torch.arange(4)).abs()).double()
    values = tune(poutine.condition(by_hand, {"network": network}), X, Y).values
    assert "network" not in values
    assert support_metrics(B, values["slopes"]).mcc == 1


def test_the_program_is_traced_once_and_each_row_enters_the_products_twice(monkeypatch):
    """Once for all the data, and once to be taken out for its own fold."""
    calls, rows, products = [], [], Covariates.products
    monkeypatch.setattr(
        Covariates, "products", lambda c, w: rows.append(int(w.count_nonzero())) or products(c, w)
    )
    tune(lambda *args: calls.append(1) or by_hand(*args), *problem()[:2])
    assert (len(calls), rows) == (1, [400, 400])


@pytest.mark.parametrize(
    "options",
    [
        {"selection": "best"},
        {"cv": 1},
        {"cv": 2.5},
        {"cv": []},
        {"cv": [([0], [999])]},
        {"cv": [([], [1])]},
    ],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        tune(by_hand, *problem(n=50, p=3)[:2], **options)


@pytest.mark.parametrize("layout", ["to_sparse_coo", "to_sparse_csr", "to_sparse_csc"])
@pytest.mark.filterwarnings("ignore:Sparse CS")
def test_a_sparse_design_gives_the_dense_fit(layout):
    model, X, Y = small_problem(["continuous", "binary"], n=150, p=300, density=0.01)
    X = X * (X.abs() > 1)
    dense, sparse = tune(model, X, Y), tune(model, getattr(X, layout)(), Y)
    assert dense.values["B"].any()
    torch.testing.assert_close(sparse.values, dense.values, atol=1e-6, rtol=0)
    scores = [
        poutine.trace(poutine.condition(model, dense.values)).get_trace(x, Y).log_prob_sum()
        for x in (X, getattr(X, layout)())
    ]
    torch.testing.assert_close(*scores)
