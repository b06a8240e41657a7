"""The dense part of the coefficients in the chains."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Predictive

from benchmarks.calibration import enlarged, with_priors
from torch_mixed_mssl import MCECM, HierarchicalOutcomeModel
from torch_mixed_mssl.infer.posterior import columns, trade
from torch_mixed_mssl.infer.posterior.diagnostics import diagnose
from torch_mixed_mssl.infer.posterior.state import ChainState, Target
from torch_mixed_mssl.infer.reading import Call
from torch_mixed_mssl.infer.sampling import read_hierarchy

pytestmark = pytest.mark.filterwarnings("ignore:the chains disagree")
X = torch.tensor([[2.0, 0.4], [-2.0, -0.1], [0.0, -0.3]], dtype=torch.float64)
Y = X.new_tensor([[2.0, 1.2, -0.3], [-1.5, -0.9, 0.5], [0.2, -1.0, 0.1]])


def summaries(values):
    """``(draws, m)``: the coefficients, how their parts share them, and the dense part's scales."""
    B, dense = (values[name].reshape(-1, 2, 3) for name in ("B", "dense"))
    slab = B - dense / X.std(0, correction=0)[:, None]
    loadings = values["dense_loadings"].reshape(len(B), -1).norm(dim=1)
    scales = [values[f"dense_{name}"] for name in ("size", "unshared", "covariate_scale")]
    parts = [x.asinh() for x in (B, dense, slab.abs(), dense.abs(), dense * slab)]
    return torch.cat(
        [x.reshape(len(B), -1) for x in (*parts, *map(torch.log, [*scales, loadings]))], 1
    )


@pytest.mark.parametrize("num_turns", [2, 3])
def test_trades_leave_the_prior_as_it_is(num_turns, monkeypatch):
    monkeypatch.setattr(trade, "_MAX_TURNS", num_turns)
    torch.manual_seed(0)
    program, size = enlarged(HierarchicalOutcomeModel(["continuous"] * 3, dense=True)), 20_000
    target = Target.of(read_hierarchy(Call(program, (X, Y), {})))
    prior = Predictive(program, num_samples=size, parallel=True)(X)
    sites = {n: prior[n].reshape(size, *x.shape) for n, x in target.hierarchy.traced_values.items()}
    before, B = summaries(sites), torch.nn.functional.pad(sites.pop("B").mT, (0, 1))
    state = ChainState(B, sites.pop("Omega"), None, None, [sites.pop("dense").mT], None, sites, X)
    generator = torch.Generator().manual_seed(0)
    for _ in range(8):
        trade.trade_scale(target.terms[0].prior, state, generator)
        trade.trade_effects(target, state, 0, generator)
    change = summaries(state.values(target)) - before
    assert (change.std(0) > 0.1).sum() == 27  # all but B and the covariates' scales
    in_size, in_unshared, *_, in_loadings = change[:, -5:].mT  # the covariance has not changed
    assert (in_size + in_unshared).abs().max() < 1e-9
    assert (in_size + 2 * in_loadings).abs().max() < 1e-9
    assert (change.mean(0).abs() <= 4 * change.std(0) / size**0.5).all()


@pytest.mark.parametrize("few_columns", [0, 2])
def test_the_parts_are_those_of_importance_sampling(few_columns, monkeypatch):
    monkeypatch.setattr(columns, "_FEW_COLUMNS", few_columns)
    torch.manual_seed(0)
    model = HierarchicalOutcomeModel(["continuous"] * 3, dense=True)
    Omega = X.new_tensor([[0.7, -0.3, 0], [-0.3, 0.6, 0.1], [0, 0.1, 0.5]])
    level = dist.Normal(X.new_zeros(3), 1e-3).to_event(1)
    held = {"intercept_variance": X.new_ones(3), "Omega": Omega}
    held |= dict.fromkeys(["theta", "eta"], X.new_tensor(0.4))
    program = pyro.condition(with_priors(enlarged(model), {"intercept": level}), held)
    prior = Predictive(program, num_samples=200_000, parallel=True)(X)
    residuals = Y - X @ prior["B"].reshape(-1, 2, 3)
    shares = (-(residuals @ Omega * residuals).sum((1, 2)) / 2).softmax(0)
    wanted = summaries(prior)

    draws = MCECM(program, seed=0).posterior(X, Y, num_chains=128, num_draws=180)
    found, mean = summaries(draws.values).unflatten(0, (128, -1)).mean(1), shares @ wanted
    error = (found.var(0) / 128 + shares.square() @ (wanted - mean).square()).sqrt()
    assert error.max() < 0.03
    assert ((found.mean(0) - mean).abs() < 4 * error).all()


def test_many_rows_and_close_covariates_do_not_hold_the_parts_in_place():
    """Every effect is many standard errors large, so steps of one would take long to move it."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 16))
    X[:, 1] = X[:, 0] + 0.05 * X[:, 1]
    Y = X @ rng.normal(0, 0.3, (16, 4)) + rng.normal(size=(3000, 4))
    model = HierarchicalOutcomeModel(["continuous"] * 4, dense=True, diagonal=True)
    X, Y = torch.tensor(X), torch.tensor(Y)
    draws = MCECM(model, seed=0).posterior(X, Y, num_chains=4, num_draws=400).by_chain()
    assert diagnose(torch.as_tensor(draws["B"]))[1].min() > 150
    assert diagnose(torch.as_tensor(draws["dense"]))[1].median() > 60
