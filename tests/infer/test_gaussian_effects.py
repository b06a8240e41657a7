"""Gaussian effects in a program, against dense algebra and quadrature."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_value
from scipy import optimize, special, stats

from torch_mixed_mssl import MCECM, MixedOutcomeModel
from torch_mixed_mssl.distributions import (
    Basis,
    FactorLoadings,
    GaussianEffects,
    LatentRegression,
    SpikeSlabLaplace,
)

ROWS = torch.arange(120)


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def unpenalized(kinds, p=2, **options):
    rates = {"lambda0": 2, "lambda1": 1, "xi0": 2e-6, "xi1": 1e-6, "diagonal_penalty": 0}
    return MixedOutcomeModel(kinds, **rates, unpenalized=range(p), **options)


def kernel_of(basis):
    matrix = basis @ torch.eye(basis.size, dtype=torch.float64)
    return matrix @ matrix.mT


def maximize(function, start):
    """The maximiser and the maximum of a differentiable function of a vector."""

    def loss(vector):
        vector = torch.tensor(vector, requires_grad=True)
        value = -function(vector)
        return value.item(), torch.autograd.grad(value, vector)[0].numpy()

    found = optimize.minimize(loss, start, jac=True, tol=1e-7)
    return torch.tensor(found.x), -found.fun


def test_the_density_is_that_of_a_matrix_normal():
    variance, correlation = torch.tensor([0.5, 2.0]), torch.tensor([[1, -0.6], [-0.6, 1]])
    covariance = correlation * variance.outer(variance).sqrt()
    prior = GaussianEffects(Basis.groups(torch.arange(4000)), variance, correlation)
    draw = prior.sample()
    expected = stats.multivariate_normal(cov=covariance).logpdf(draw).sum()
    assert prior.log_prob(draw).item() == pytest.approx(expected, rel=1e-5)
    torch.testing.assert_close(draw.mT.cov(), covariance, atol=0.15, rtol=0)


BASES = {
    "unbalanced": lambda X: [Basis.groups((ROWS**1.5 / 110).long())],
    "nested": lambda X: [Basis.groups(ROWS // 12), Basis.groups(ROWS // 3)],
    "crossed": lambda X: [Basis.groups(ROWS // 12), Basis.groups(torch.randint(6, (120,)))],
    "slopes": lambda X: [Basis.groups(ROWS // 12), Basis.groups(ROWS // 12, slope=X[:, 0])],
    "kernel": lambda X: [
        Basis.groups(ROWS % 9),
        Basis.from_kernel((-(ROWS[:, None] - ROWS).abs().double() / 9).exp()),
    ],
}


@pytest.mark.parametrize("name", BASES)
def test_one_continuous_outcome_has_the_maximum_of_the_marginal_likelihood(name):
    X = torch.stack([normal(120), normal(10)[ROWS // 12]], 1)
    bases = dict(zip("ab", BASES[name](X), strict=False))
    Y = (
        X.sum(1, True)
        + sum(basis @ normal(basis.size, 1) for basis in bases.values())
        + normal(120, 1)
    )
    kernels = torch.stack([*map(kernel_of, bases.values()), torch.eye(120)])

    def marginal(vector):
        covariance = (vector[3:, None, None].exp() * kernels).sum(0)
        return dist.MultivariateNormal(vector[0] + X @ vector[1:3], covariance)

    best, height = maximize(lambda x: marginal(x).log_prob(Y[:, 0]), np.zeros(3 + len(kernels)))
    model = unpenalized(["continuous"], diagonal=True)
    values = MCECM(model, tolerance=1e-4).fit(X, Y, bases=bases).values
    variances = torch.cat([*(values[f"variance_{t}"] for t in bases), 1 / values["Omega"][0]])
    torch.testing.assert_close(variances, best[3:].exp(), rtol=0.005, atol=0)
    torch.testing.assert_close(values["B"][:, 0], best[1:3], rtol=0, atol=1e-3)
    score = marginal(best).precision_matrix @ (Y[:, 0] - marginal(best).mean)
    fitted = bases["a"] @ values["effects_a"]
    torch.testing.assert_close(fitted[:, 0], best[3].exp() * kernels[0] @ score, rtol=0, atol=0.003)
    optimizer = MCECM(model, init=values)
    assert [optimizer.step(X, Y, bases=bases) for _ in "123"][-1] == pytest.approx(
        -height, abs=0.01
    )


def test_the_covariance_across_outcomes_is_the_mode_of_the_marginal_posterior():
    X, basis = normal(120, 2), Basis.groups(ROWS // 4)
    Y = (
        basis @ (normal(30, 2) - normal(30, 1) * torch.tensor([1, -1]))
        + normal(120, 2)
        + normal(120, 1)
    )

    def covariances(vector):
        scales, correlations = vector[6:10].exp().view(2, 2, 1), vector[10:].tanh()[:, None, None]
        return (torch.eye(2) + correlations * (1 - torch.eye(2))) * scales * scales.mT

    def log_posterior(vector):
        between, within = covariances(vector)
        covariance = between.repeat(4, 4) + torch.block_diag(*[within] * 4)
        residuals = Y - vector[:2] - X @ vector[2:6].view(2, 2)
        prior = 0.5 * torch.log1p(-vector[10].tanh().square()) - 0.001 * between.trace()
        return (
            dist.MultivariateNormal(0 * covariance[0], covariance)
            .log_prob(residuals.reshape(30, 8))
            .sum()
            + prior
        )

    between, within = covariances(maximize(log_posterior, np.zeros(12))[0])
    values = (
        MCECM(unpenalized(["continuous"] * 2), tolerance=1e-4).fit(X, Y, bases={"g": basis}).values
    )
    scale = values["variance_g"].sqrt()
    torch.testing.assert_close(
        values["correlation_g"] * scale.outer(scale), between, rtol=0.002, atol=0
    )
    torch.testing.assert_close(values["Omega"].inverse(), within, rtol=0.002, atol=0)


def test_a_probit_agrees_with_quadrature():
    X, basis = normal(600, 1), Basis.groups(torch.arange(600) // 10)
    Y = (0.3 + X + basis @ normal(60, 1) + normal(600, 1) > 0).double()
    nodes, weights = map(torch.tensor, special.roots_hermitenorm(60))

    def log_likelihood(vector):
        latent = (2 * Y - 1) * (vector[0] + vector[1] * X + vector[2] * nodes)
        return (
            (torch.special.log_ndtr(latent).view(60, 10, -1).sum(1) + weights.log())
            .logsumexp(1)
            .sum()
        )

    best = maximize(log_likelihood, np.ones(3))[0]
    values = MCECM(unpenalized(["binary"], p=1, diagonal=True)).fit(X, Y, bases={"g": basis}).values
    assert values["variance_g"].item() == pytest.approx(best[2].item() ** 2, rel=0.02)
    assert values["B"].item() == pytest.approx(best[1].item(), rel=0.01)


def test_a_weight_is_a_number_of_copies():
    X, counts, group = normal(120, 2), torch.randint(3, (120,)), ROWS // 8
    Y = X + normal(15, 2)[group] + normal(120, 2)
    Y[:, 1] = Y[:, 1] > 0
    optimizer = MCECM(unpenalized(["continuous", "binary"], diagonal=True), tolerance=1e-5)
    weighted = optimizer.fit(X, Y, weights=counts.double(), bases={"g": Basis.groups(group, 15)})
    X, Y, group = (x.repeat_interleave(counts, 0) for x in (X, Y, group))
    repeated = optimizer.fit(X, Y, bases={"g": Basis.groups(group, 15)})
    torch.testing.assert_close(weighted.values, repeated.values, atol=2e-3, rtol=0)


def test_a_term_without_variance_vanishes_quickly(dtype):
    X, noise = normal(120, 2), normal(10, 12, 2)
    Y = X + (noise - 0.9 * noise.mean(1, True)).view(120, 2)
    bases = {"g": Basis.groups(ROWS // 12)}
    fit = MCECM(unpenalized(["continuous"] * 2)).fit(X.to(dtype), Y, bases=bases)
    assert fit.values["variance_g"].max() < 1e-3
    assert fit.num_iterations < 50


def program(X, Y, basis, variance=None, offset=lambda basis, U: basis @ U):
    B = pyro.sample("B", SpikeSlabLaplace(X.new_tensor(20), 1, 0.5).expand((2, 2)).to_event(2))
    variance = (
        variance() if variance else pyro.sample("v", dist.Exponential(X.new_ones(2)).to_event(1))
    )
    U = pyro.sample("U", GaussianEffects(basis, variance))
    outcomes = LatentRegression(
        X, B, torch.eye(2).to(X), ["continuous"] * 2, offset=offset(basis, U)
    )
    with pyro.plate("rows", len(X)):
        pyro.sample("Y", outcomes, obs=Y)


def test_a_plain_matrix_and_a_fixed_variance_give_a_ridge_regression():
    X, Y, basis = 0 * normal(120, 2), normal(120, 2), normal(120, 5)
    U = MCECM(program).fit(X, Y, basis, lambda: X.new_full((2,), 0.1)).values["U"]
    torch.testing.assert_close(
        U, torch.linalg.solve(basis.mT @ basis + 10 * torch.eye(5), basis.mT @ Y)
    )


def test_held_loadings_and_a_scale_give_the_covariance_that_they_declare():
    X, Y, basis, loadings = 0 * normal(120, 2), normal(120, 2), normal(120, 5), normal(2, 1)

    def factored(X, Y):
        prior = GaussianEffects(
            basis, X.new_ones(2), loadings=loadings, scale=X.new_full((1,), 0.2)
        )
        B = pyro.sample("B", SpikeSlabLaplace(20.0, 1.0, 0.5).expand([2, 2]).to_event(2))
        offset, links = basis @ pyro.sample("U", prior), ["continuous"] * 2
        with pyro.plate("rows", 120):
            pyro.sample(
                "Y", LatentRegression(X, B, torch.eye(2).double(), links, offset=offset), obs=Y
            )

    identity, G = torch.eye(5).double(), 0.04 * (torch.eye(2) + loadings @ loadings.T)
    system = (basis.T @ basis).kron(identity[:2, :2].contiguous()) + identity.kron(
        G.inverse().contiguous()
    )
    wanted = torch.linalg.solve(system, (basis.T @ Y).flatten()).view(5, 2)
    torch.testing.assert_close(MCECM(factored).fit(X, Y).values["U"], wanted)


def test_latent_loadings_are_the_mode_of_the_marginal_posterior():
    basis, X = Basis.groups(ROWS // 3), 0 * normal(120, 2)
    Y = basis @ (normal(40, 1) * torch.tensor([1.0, -1, 0.5]) + normal(40, 3) / 2) + normal(120, 3)
    identity, prior = torch.eye(3).double(), dist.LogNormal(X.new_full((3,), -1), 1)

    def factored(X, Y):
        loadings = pyro.sample("loadings", FactorLoadings(X.new_ones(1), identity))
        effects = GaussianEffects(basis, pyro.sample("own", prior.to_event(1)), loadings=loadings)
        B = pyro.sample("B", SpikeSlabLaplace(20.0, 1.0, 0.5).expand([2, 3]).to_event(2))
        offset = basis @ pyro.sample("U", effects)
        with pyro.plate("rows", 120):
            pyro.sample(
                "Y", LatentRegression(X, B, identity, ["continuous"] * 3, offset=offset), obs=Y
            )

    def log_posterior(vector):
        loadings, own = vector[:3], vector[3:].exp()
        means = basis.collect(Y.T).T / 3  # they are sufficient
        marginal = dist.MultivariateNormal(0 * own, loadings.outer(loadings) + (own + 1 / 3).diag())
        return marginal.log_prob(means).sum() + prior.log_prob(own).sum() - loadings @ loadings / 2

    best = maximize(log_posterior, np.array([1, -1, 0.5, -1, -1, -1]))[0]
    for fit in (MCECM(factored, seed=0).fit(X, Y), MCECM(factored, seed=0).tune(X, Y, cv=2)):
        found = fit.values["loadings"][:, 0]
        torch.testing.assert_close(found * found[0].sign(), best[:3], atol=0.01, rtol=0)
        torch.testing.assert_close(fit.values["own"], best[3:].exp(), atol=0.01, rtol=0)
    with pytest.raises(ValueError, match="holds the covariance of 'U', so condition"):
        MCECM(factored).bootstrap(X, Y)


def test_a_programs_basis_may_be_a_matrix_with_the_right_rows():
    X, Y, matrix = normal(120, 2), normal(120, 1), normal(120, 3)
    optimizer = MCECM(unpenalized(["continuous"]), seed=0)
    plain, wrapped = (optimizer.fit(X, Y, bases={"g": x}) for x in (matrix, Basis.dense(matrix)))
    torch.testing.assert_close(plain.values, wrapped.values)
    with pytest.raises(ValueError, match="basis of 'g' has 5 rows"):
        optimizer.fit(X, Y, bases={"g": matrix[:5]})


def log_normal(*shape):
    return pyro.sample("s", dist.LogNormal(torch.zeros(shape).double(), 1).to_event(len(shape)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"offset": lambda basis, U: None}, "'U': it must be added to the offset once"),
        ({"offset": lambda basis, U: 2 * (basis @ U)}, "'U': it must be added"),
        ({"offset": lambda basis, U: basis @ U.tanh()}, "'U': it must be added"),
        ({"offset": lambda basis, U: basis @ U * log_normal()}, "'U': it must be added"),
        ({"variance": lambda: log_normal(2)}, "'s': as the variance of 'U' it must be Exponential"),
        ({"variance": lambda: log_normal(2).square()}, "'s': it feeds a computed variance"),
    ],
)
def test_what_cannot_be_integrated_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        MCECM(program).fit(normal(120, 2), normal(120, 2), Basis.groups(ROWS % 6), **options)


def test_the_same_program_simulates_and_runs_under_svi_and_nuts():
    model = MixedOutcomeModel(["continuous", "binary"], lambda0=10, lambda1=1, xi0=5, xi1=1)
    X, truth, bases = normal(120, 2), 2 * normal(6, 2), {"g": Basis.groups(ROWS // 20)}
    sites = {"effects_g": truth, "B": torch.eye(2).double(), "Omega": torch.eye(2).double()}
    Y = pyro.condition(model, sites)(X, bases=bases)
    start = init_to_value(values=MCECM(model).fit(X, Y, bases=bases).values)
    guide = AutoNormal(model, init_loc_fn=start, init_scale=0.01)
    svi = SVI(
        model, guide, pyro.optim.Adam({"lr": 0.05}), Trace_ELBO(2, 1, vectorize_particles=True)
    )
    losses = [svi.step(X, Y, bases=bases) for _ in range(40)]
    assert np.mean(losses[-10:]) < losses[0]
    chain = MCMC(NUTS(model, init_strategy=start, max_tree_depth=3), 8, 8, disable_progbar=True)
    chain.run(X, Y, bases=bases)
    draws = chain.get_samples()
    assert np.corrcoef(draws["effects_g"].mean(0)[:, 0], truth[:, 0])[0, 1] > 0.95
    simulated = Predictive(model, draws, parallel=True)(X, bases=bases)["Y"]
    assert np.corrcoef(simulated.reshape(8, 120, 2).mean(0)[:, 0], Y[:, 0])[0, 1] > 0.7
