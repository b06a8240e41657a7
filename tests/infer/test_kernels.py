import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import optimize, stats

from torch_mixed_mssl import MCECM, MixedMSSL
from torch_mixed_mssl.distributions import (
    Basis,
    DiagonalPrecision,
    GaussianEffects,
    LatentRegression,
    SpikeSlabLaplace,
)
from torch_mixed_mssl.random_effects import Spatial

RANGE = 0.15


def in_space(n, q, seed=0):
    rng = np.random.default_rng(seed)
    places, X = torch.tensor(rng.random((n, 2))), torch.tensor(rng.normal(size=(n, 2)))
    root = torch.linalg.cholesky((-torch.cdist(places, places) / RANGE).exp())
    field, noise = torch.tensor(rng.normal(size=(2, n, q)))
    return places, X, X[:, :1] + root @ field + noise / 2


def program(X, Y, places, rows, leak=0.0):
    q, one = Y.shape[1], X.new_ones(())
    reach = pyro.sample("range", dist.LogNormal(0 * one, 2.0))
    basis = Basis.from_kernel((-torch.cdist(places, places) / reach).exp(), rows)
    variance = pyro.sample("variance", dist.Exponential(0.01 * one).expand([q]).to_event(1))
    offset = basis @ pyro.sample("field", GaussianEffects(basis, variance)) + leak * reach
    B = pyro.sample("B", SpikeSlabLaplace(40.0, 1.0, 0.5).expand([2, q]).to_event(2))
    level = pyro.sample("level", dist.Normal(X.new_zeros(q), 1).mask(False).to_event(1))
    Omega = pyro.sample("Omega", DiagonalPrecision(0 * one, [False] * q))
    with pyro.plate("rows", len(X)):
        links = ["continuous"] * q
        pyro.sample(
            "Y", LatentRegression(X, B, Omega, links, intercept=level, offset=offset), obs=Y
        )


def test_the_range_is_the_mode_of_the_marginal_posterior():
    places, X, Y = in_space(150, 1)
    values = MCECM(program, seed=0).fit(X, Y, places, torch.arange(150)).values
    residual, gaps = (Y - X @ values["B"])[:, 0].numpy(), torch.cdist(places, places).numpy()

    def loss(point):
        (reach, variance, noise), level = np.exp(point[:3]), point[3]
        covariance = variance * np.exp(-gaps / reach) + noise * np.eye(150)
        prior = stats.lognorm(2.0).logpdf(reach) - 0.01 * variance
        return -stats.multivariate_normal(cov=covariance).logpdf(residual - level) - prior

    best = optimize.minimize(loss, [-2, 0, -1, 0])
    assert float(values["range"]) == pytest.approx(np.exp(best.x[0]), rel=0.15)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_program_finds_its_range_and_predicts_new_places_as_well_as_spatial(seed):
    (places, X, Y), train, test = in_space(300, 4, seed), torch.arange(200), torch.arange(200, 300)
    optimizer = MCECM(program, seed=0)
    fit = optimizer.tune(X[train], Y[train], places, train)
    assert RANGE / 1.5 < fit.values["range"] < RANGE * 1.5
    ours = optimizer.predictive(fit, X[test], Y[test] * torch.nan, places, test).mean

    table = torch.cat([X, places], 1).numpy()
    spatial = MixedMSSL(random_effects=[Spatial([2, 3])], diagonal=True, random_state=0)
    theirs = torch.tensor(spatial.fit(table[train], Y[train].numpy()).predict(table[test]))
    errors = [(x - Y[test]).square().mean() for x in (ours, theirs, X[test, :1])]
    assert errors[0] < 1.03 * errors[1] < 0.7 * errors[2]


def test_a_start_gives_the_range_with_its_effects():
    places, X, Y = in_space(80, 2)
    arguments = X, Y, places, torch.arange(80)
    first = MCECM(program, seed=0).fit(*arguments).values
    again = MCECM(program, seed=0, init=first).fit(*arguments).values
    torch.testing.assert_close(again["range"], first["range"], rtol=0.15, atol=0)
    with pytest.raises(ValueError, match=r"init\['range'\] must lie in its support"):
        MCECM(program, init={"range": torch.tensor(-1.0)}).fit(*arguments)


def test_a_range_that_also_feeds_the_mean_is_refused():
    places, X, Y = in_space(40, 1)
    with pytest.raises(ValueError, match="'range': it feeds a basis, so it cannot also feed"):
        MCECM(program).fit(X, Y, places, torch.arange(40), leak=1.0)
