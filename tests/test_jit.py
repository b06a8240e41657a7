"""Traced programs agree with eager ones, away from the values at which they were traced."""

import pyro
import pytest
import torch
from pyro.infer import MCMC, NUTS, JitTrace_ELBO, Trace_ELBO
from pyro.infer.autoguide import AutoDelta, init_to_value
from pyro.infer.mcmc.util import initialize_model

from tests.helpers import small_problem
from torch_mixed_mssl import MCECM

pytestmark = pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit")
KINDS = [["continuous", "binary"], ["binary", "ordinal", "count", "proportion"]]


def problem(kinds):
    """With a start whose precision is diagonal, where the likelihood takes a short cut."""
    model, X, Y = small_problem(kinds, n=30, p=2)
    Y[0, 0] = torch.nan
    start = MCECM(model, seed=0).fit(X, Y).values | {"Omega": torch.eye(len(kinds)).double()}
    return model, X, Y, init_to_value(values=start)


@pytest.mark.parametrize("kinds", KINDS, ids=str)
def test_a_traced_elbo_agrees_with_the_eager_one(kinds):
    model, X, Y, start = problem(kinds)
    guide, traced = AutoDelta(model, start), JitTrace_ELBO(ignore_jit_warnings=True)
    traced.loss_and_grads(model, guide, X, Y)
    parameters, results = list(guide.parameters()), []
    for parameter in parameters:
        parameter.data += 0.3 * torch.randn_like(parameter)
    for elbo in (traced, Trace_ELBO()):
        guide.zero_grad()
        loss = elbo.loss_and_grads(model, guide, X.flip(0), Y.flip(0))
        results.append([loss, *(parameter.grad for parameter in parameters)])
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("kinds", KINDS, ids=str)
def test_a_traced_potential_agrees_with_the_eager_one(kinds):
    model, X, Y, start = problem(kinds)
    results = []
    for flag in (True, False):
        point, potential, *_ = initialize_model(
            model, (X, Y), jit_compile=flag, init_strategy=start
        )
        potential(point)
        pyro.set_rng_seed(1)
        moved = {
            k: (x.detach() + 0.3 * torch.randn_like(x)).requires_grad_() for k, x in point.items()
        }
        energy = potential(moved)
        results.append([energy, *torch.autograd.grad(energy, list(moved.values()))])
    torch.testing.assert_close(*results)


def test_nuts_runs_traced():
    model, X, Y, start = problem(KINDS[0])
    kernel = NUTS(
        model, jit_compile=True, ignore_jit_warnings=True, init_strategy=start, max_tree_depth=3
    )
    chain = MCMC(kernel, num_samples=10, warmup_steps=10, disable_progbar=True)
    chain.run(X, Y)
    assert (chain.get_samples()["intercept"].std(0) > 0).all()
