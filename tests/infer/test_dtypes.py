"""Priors that are built from numbers follow the dtype of the data."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Predictive, Trace_ELBO, autoguide

from torch_mixed_mssl import MCECM
from torch_mixed_mssl.distributions import (
    LKJ,
    Basis,
    DiagonalPrecision,
    GaussianEffects,
    LatentRegression,
    SpikeSlabLaplace,
    SpikeSlabPrecision,
    TruncatedNormal,
)
from torch_mixed_mssl.links import Ordinal


def program(number, further=True):
    """With every number passed through ``number``."""

    def model(X, Y):
        share = pyro.sample("share", dist.Beta(number(1.0), 3.0))
        B = pyro.sample("B", SpikeSlabLaplace(number(20.0), 1.0, 0.5).expand([2, 2]).to_event(2))
        level = pyro.sample(
            "level", dist.Normal(number(0.0), 1).expand([2]).mask(False).to_event(1)
        )
        weight = share[..., None, None]
        Omega = pyro.sample("Omega", SpikeSlabPrecision(8.0, 1.0, weight, 1.0, [False, True]))
        gaps = pyro.sample("gaps", dist.Gamma(number(2.0), 1.0).expand([1]).to_event(1))
        basis = Basis.groups(torch.arange(len(X)) % 6)
        variance = pyro.sample("variance", dist.Exponential(number(0.5)).expand([2]).to_event(1))
        correlation = pyro.sample("correlation", LKJ(2, number(2.0)))
        offset = basis @ pyro.sample("U", GaussianEffects(basis, variance, correlation))
        if further:
            curve = TruncatedNormal(number(0.5), 1.0, 0.0).expand([2, 2]).to_event(2)
            offset = offset + X.square() @ pyro.sample("curve", curve)
        links = ["continuous", Ordinal(3).with_gaps(gaps)]
        outcomes = LatentRegression(X, B, Omega, links, intercept=level, offset=offset)
        with pyro.plate("rows", len(X)):
            pyro.sample("Y", outcomes, obs=Y)

    return model


def data(dtype):
    X = torch.randn(90, 2, dtype=dtype)
    latent = X + X.square() / 2 + torch.randn(6, 2)[torch.arange(90) % 6] + torch.randn(90, 2)
    latent[:, 1] = latent[:, 1].floor().clamp(0, 2)
    return X, latent.to(dtype)


@pytest.fixture(params=[torch.float32, torch.float64])
def default_dtype(request):
    torch.set_default_dtype(request.param)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.mark.usefixtures("default_dtype")
def test_a_fit_is_that_of_priors_built_from_tensors(dtype):
    X, Y = data(dtype)
    fits = [MCECM(program(x), seed=0, tolerance=0.1).fit(X, Y) for x in (float, X.new_tensor)]
    assert {value.dtype for value in fits[0].values.values()} == {dtype}
    torch.testing.assert_close(fits[0].values, fits[1].values, atol=0.01, rtol=0.01)


def test_the_data_may_be_out_of_the_optimisers_sight():
    X, Y = data(torch.float64)
    model = program(float, further=False)
    assert MCECM(lambda: model(X, Y), seed=0).fit().values["B"].dtype == torch.float64


def test_a_program_that_mixes_dtypes_on_purpose_still_fits():
    X, Y = data(torch.float64)

    def model(X, Y):
        B = pyro.sample("B", SpikeSlabLaplace(20.0, 1.0, 0.5).expand([2, 1]).to_event(2))
        curve = pyro.sample("curve", dist.MultivariateNormal(torch.zeros(2), torch.eye(2)))
        offset = (X.float().square() @ curve)[:, None]
        outcomes = LatentRegression(X, B, torch.eye(1), ["continuous"], offset=offset)
        pyro.sample("Y", outcomes, obs=Y)

    values = MCECM(model, seed=0).fit(X, Y[:, :1]).values
    assert (values["B"].dtype, values["curve"].dtype) == (torch.float64, torch.float32)


def test_pyros_own_tools_take_such_a_program():
    (X, Y), model = data(torch.float64), program(float, further=False)
    assert Predictive(model, num_samples=2)(X, None)["Y"].dtype == torch.float64
    guide = autoguide.AutoNormal(model, init_loc_fn=autoguide.init_to_feasible)
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.05}), Trace_ELBO())
    losses = [svi.step(X, Y) for _ in range(30)]
    assert losses[-1] < losses[0]


@pytest.mark.parametrize(
    "make",
    [
        lambda x: SpikeSlabLaplace(x(20.0), 3.0, 0.25),
        lambda x: SpikeSlabPrecision(x(20.0), 3.0, 0.25, 3.0, [False, False]),
        lambda x: DiagonalPrecision(x(3.0), [False, True]),
        lambda x: TruncatedNormal(x(0.0), 3.0, 1.0),
    ],
)
def test_a_density_keeps_the_precision_of_its_value(make):
    exact = make(lambda x: torch.tensor(x, dtype=torch.float64))
    value = exact.sample((5,))
    torch.testing.assert_close(
        make(float).log_prob(value), exact.log_prob(value), atol=1e-12, rtol=0
    )
