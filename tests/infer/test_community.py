"""A community in a program, against dense algebra, quadrature and the program's own density."""

import numpy as np
import pyro
import pytest
import torch
from pyro import poutine
from scipy import stats
from torch.distributions import MultivariateNormal, biject_to

from torch_mixed_mssl import MCECM, CommunityPrior, MixedOutcomeModel
from torch_mixed_mssl.distributions import Basis, CommunityEffects, CommunityPrecision
from torch_mixed_mssl.infer.reading import community_sites
from torch_mixed_mssl.links import Censored, Ordinal

CLOSED = {"lambda0": 2e6, "lambda1": 1e6, "xi0": 2, "xi1": 1, "diagonal": True}
DOUBLE = {"dtype": torch.float64}


def problem(n=25, p=2, q=8, kind="continuous", **options):
    """Outcomes in two clades, whose slopes follow one trait."""
    X, traits = torch.randn(n, p, **DOUBLE), torch.randn(q, 1, **DOUBLE)
    clade = torch.arange(q) % 2
    phylogeny = (0.7 * (clade[:, None] == clade).double()).fill_diagonal_(1)
    slopes = 0.5 + 0.4 * traits.mT + 0.6 * clade + 0.4 * torch.randn(p, q, **DOUBLE)
    latent = X @ slopes + torch.randn(q, **DOUBLE) + torch.randn(n, q, **DOUBLE)
    prior = CommunityPrior(traits, phylogeny, torch.linspace(0.8, 1.2, q, **DOUBLE))
    model = MixedOutcomeModel([kind] * q, community=prior, **CLOSED | options)
    return model, X, model.links[0].observe(latent)


def nodes(model, values, X, Y):
    return poutine.trace(poutine.condition(model, data=values)).get_trace(X, Y).nodes


def dense_covariance(prior):
    """Of the site's entries, flattened."""
    unit = prior.outcome_scale
    rows = prior.precision_matrix.inverse().contiguous()
    return torch.kron(rows, prior.outcome_covariance * unit.outer(unit))


def test_the_densities_are_scipys():
    model, X, Y = problem()
    values = {
        name: x["value"]
        for name, x in poutine.trace(model).get_trace(X, Y).nodes.items()
        if x["type"] == "sample"
    }
    prior = nodes(model, values, X, Y)["community"]["fn"]
    expected = stats.multivariate_normal(cov=dense_covariance(prior)).logpdf(
        values["community"].flatten()
    )
    assert prior.log_prob(values["community"]) == pytest.approx(expected)
    wishart = CommunityPrecision(3, 8, torch.tensor([2, 0.5], **DOUBLE))
    draws, reference = wishart.sample((20_000,)), stats.wishart(8, wishart.mean.numpy() / 8)
    assert wishart.log_prob(draws[0]) == pytest.approx(reference.logpdf(draws[0]))
    np.testing.assert_allclose(draws.var(0), reference.var(), rtol=0.08)
    np.testing.assert_allclose(draws.mean(0), reference.mean(), atol=0.06)
    prior = CommunityEffects(X, draws[0, :2, :2], torch.ones(3, 1, **DOUBLE), X.new_ones(1))
    found = prior.sample((40_000,)).flatten(1).mT.cov()
    torch.testing.assert_close(found, dense_covariance(prior), atol=0.04 * found.max(), rtol=0)


def test_the_precisions_bijection_has_its_jacobian():
    transform, free = biject_to(CommunityPrecision.support), torch.randn(6, **DOUBLE)
    lower = torch.tril_indices(3, 3)
    jacobian = torch.autograd.functional.jacobian(lambda x: transform(x)[lower[0], lower[1]], free)
    found = transform.log_abs_det_jacobian(free, transform(free))
    torch.testing.assert_close(found, jacobian.slogdet().logabsdet)


@pytest.mark.parametrize("sparse", [False, True])
def test_for_normal_outcomes_it_is_the_exact_mode_and_posterior(sparse):
    model, X, Y = problem(**{"lambda0": 1.5, "lambda1": 1.0} if sparse else {})
    Y[:, 0], Y[3, 1] = Y[:, 0] - 4 * X[:, 0], torch.nan
    optimizer = MCECM(model, seed=0, tolerance=1e-4)
    fit, seen = optimizer.fit(X, Y), Y.isfinite().flatten()
    assert fit.values["B"].any() == sparse
    assert 0 < fit.values["phylogenetic_signal"] < 1 or sparse
    values = {name: x.requires_grad_() for name, x in fit.values.items()}
    sites = nodes(model, values, X, Y)
    prior, identity = sites["community"]["fn"], torch.eye(Y.shape[1], **DOUBLE)
    design, covariance = torch.kron(prior.design, identity), dense_covariance(prior)
    noise = values["Omega"].diagonal().reciprocal().repeat(len(X))
    total = (design @ covariance @ design.mT + noise.diag())[seen][:, seen]
    residual, cross = (Y - X @ values["B"]).flatten()[seen], covariance @ design[seen].mT

    torch.testing.assert_close(
        (cross @ total.inverse() @ residual).view_as(values["community"]),
        values["community"],
        atol=1e-3,
        rtol=0,
    )
    variance = (design @ (covariance - cross @ total.inverse() @ cross.mT) @ design.mT).diagonal()
    lower, upper = optimizer.predictive(fit, X).interval(stats.norm.cdf(1) * 2 - 1)
    torch.testing.assert_close(
        (upper - lower).flatten() / 2, (variance + noise).sqrt(), atol=1e-3, rtol=0
    )

    # Scales are at their mode on the log scale, and the precision under the invariant measure.
    names = ["community_scale", "trait_scale", "community_precision", "Omega", "B"]
    height = MultivariateNormal(0 * residual, total).log_prob(residual)
    height = height + sum(sites[name]["fn"].log_prob(values[name]) for name in names)
    height = height + sum(values[name].log().sum() for name in names[:2])
    height = height + (X.shape[1] + 2) / 2 * values["community_precision"].logdet()
    height.backward()
    for name in names:
        assert (values[name].grad * values[name]).abs().max() < 0.01, name
    signal = values["phylogenetic_signal"]
    assert ((signal + 1e-3 * signal.grad).clamp(0, 1) - signal).abs() < 1e-5


@pytest.mark.parametrize("kind", ["binary", Ordinal(3), Censored(0)], ids=repr)
def test_rare_outcomes_get_the_posterior_of_quadrature(kind):
    X = torch.randn(40, 1, **DOUBLE)
    links = [kind] * 2
    model = MixedOutcomeModel(links, community=CommunityPrior(), **CLOSED)
    Y = model.links[0].observe(X - torch.tensor([2.0, 1.0]) + torch.randn(40, 2, **DOUBLE))
    held = {
        "community_precision": torch.tensor([[1.0, 0.3], [0.3, 3.0]], **DOUBLE),
        "trait_scale": X.new_zeros(1),
        "community_scale": X.new_ones(2),
        "Omega": torch.eye(2, **DOUBLE),
    }
    fit = MCECM(poutine.condition(model, data=held), seed=0).fit(X, Y)
    grid = torch.cartesian_prod(*[torch.linspace(-4, 4, 121, **DOUBLE)] * 2)
    prior = MultivariateNormal(0 * grid[0], precision_matrix=held["community_precision"])
    links = nodes(model, fit.values | held, X, Y)["Y"]["fn"].links
    for k, link in enumerate(links):
        lower, upper = (x - grid[:, :1] - grid[:, 1:] * X[:, 0] for x in link.interval(Y[:, k]))
        mass = stats.norm.cdf(upper) - stats.norm.cdf(lower)
        rows = np.where(lower == upper, stats.norm.pdf(lower), mass).clip(min=1e-300)
        weights = (prior.log_prob(grid) + torch.from_numpy(np.log(rows).sum(1))).softmax(0)
        torch.testing.assert_close(fit.values["community"][:, k], weights @ grid, atol=0.01, rtol=0)


def test_a_terms_pooled_variances_are_at_their_marginal_mode():
    model, X, Y = problem(n=60, q=4)
    groups = torch.arange(60) // 5
    Y = Y + (torch.randn(12, 4, **DOUBLE) * torch.tensor([0.1, 0.5, 1, 2]))[groups]
    bases = {"plot": Basis.groups(groups)}
    # With the community's coefficients held near 0, the integral over the groups is exact.
    held = {"community_precision": 1e8 * torch.eye(3, **DOUBLE), "community_scale": X.new_ones(2)}
    model = poutine.condition(model, data=held)
    values = MCECM(model, seed=0, tolerance=1e-4).fit(X, Y, bases=bases).values
    variance = values["variance_plot"].requires_grad_()
    sites = poutine.trace(poutine.condition(model, data=values)).get_trace(X, Y, bases=bases).nodes
    residual = Y - sites["community"]["fn"].design @ values["community"]
    between = values["correlation_plot"] * variance.outer(variance).sqrt()
    total = torch.kron((groups[:, None] == groups).double(), between.contiguous())
    total = total + values["Omega"].diagonal().reciprocal().repeat(60).diag()
    height = MultivariateNormal(0 * total[0], total).log_prob(residual.flatten())
    height = height + sites["variance_plot"]["fn"].log_prob(variance) + variance.log().sum()
    assert (torch.autograd.grad(height, variance)[0] * variance).abs().max() < 0.01


def test_a_large_phylogeny_is_close_to_its_leading_eigenvectors(monkeypatch):
    model, X, Y = problem(q=30)
    exact = MCECM(model, seed=0).fit(X, Y).values["community"]
    monkeypatch.setattr(community_sites, "_MAX_FACTORS", 6)
    torch.testing.assert_close(
        MCECM(model, seed=0).fit(X, Y).values["community"], exact, atol=0.02, rtol=0
    )


def test_steps_paths_and_restarts_reach_the_same_mode():
    model, X, Y = problem(n=60, kind="binary", lambda0=40, lambda1=1)
    fit, stepping = MCECM(model, seed=0).fit(X, Y), MCECM(model, seed=0)
    for _ in range(60):
        stepping.step(X, Y)
    others = [
        stepping.values,
        MCECM(model, seed=0).path(X, Y, lambda0=[20, 40]).last.values,
        MCECM(model, seed=0, init=fit.values).fit(X, Y).values,
    ]
    for values in others:
        torch.testing.assert_close(values["community"], fit.values["community"], atol=0.02, rtol=0)


def test_what_the_mode_cannot_honour_is_refused():
    model, X, Y = problem()

    def with_further_site(X, Y):
        return model(
            X, Y, offset=pyro.sample("tilt", pyro.distributions.Normal(0.0, 1.0)) * X[:, 0]
        )

    def with_other_prior(site):
        def change(message):
            if message["name"] == site:
                message["fn"] = pyro.distributions.Beta(X.new_tensor(2), 2)

        class Changed(poutine.messenger.Messenger):
            _pyro_sample = staticmethod(change)

        return Changed()(model)

    distances = CommunityPrior(phylogeny=1 - model.community.phylogeny)
    for program, message in [
        (with_further_site, "'tilt'.*no further sites"),
        (with_other_prior("phylogenetic_signal"), "Uniform"),
        (problem(df=4)[0], "heavy tails"),
        (MixedOutcomeModel(model.links, community=distances, **CLOSED), "correlation matrix"),
        (MixedOutcomeModel(model.links, community=CommunityPrior(X), **CLOSED), r"shape \(8, t\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            MCECM(program).fit(X, Y)
