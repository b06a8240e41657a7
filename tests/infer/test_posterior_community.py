"""A community in the chains, against importance sampling from the program's own prior."""

import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Predictive

from benchmarks.calibration import with_priors
from torch_mixed_mssl import MCECM, HierarchicalOutcomeModel, MixedOutcomeModel
from torch_mixed_mssl.community import CommunityPrior
from torch_mixed_mssl.distributions import LatentRegression

pytestmark = pytest.mark.filterwarnings("ignore:the chains disagree")
TREE = [[1, 0.9, 0.2], [0.9, 1, 0.2], [0.2, 0.2, 1]]


def summaries(values, size):
    sites = "B", "intercept", "community_precision", "community_scale", "trait_scale", "theta"
    parts = [values[name] for name in (*sites, "phylogenetic_signal") if name in values]
    flat = torch.cat([x.reshape(size, -1).asinh() for x in parts], 1)
    return torch.cat([flat, flat.square()], 1)


@pytest.mark.parametrize(("phylogeny", "diagonal"), [(TREE, False), (None, True)])
def test_the_moments_are_those_of_importance_sampling(phylogeny, diagonal):
    torch.manual_seed(0)
    X, kinds = (
        torch.tensor([[-1.2], [-0.4], [0.5], [1.1]]).double(),
        ["binary"] * 2 + ["continuous"],
    )
    Y = X.new_tensor([[0, 0, -0.8], [0, 0, torch.nan], [1, torch.nan, 0.1], [1, 1, 1.5]])
    community = CommunityPrior([[1.0], [0.0], [-1.0]], phylogeny, [1, 1, 0.7])
    model = HierarchicalOutcomeModel(kinds, community=community, diagonal=diagonal)
    sizes = {"community_scale": 2, "trait_scale": 3}
    priors = {n: dist.LogNormal(X.new_full((k,), -0.5), 0.6).to_event(1) for n, k in sizes.items()}
    program, count = with_priors(model, priors), 100_000
    prior = Predictive(program, num_samples=count, parallel=True)(X)
    B, Omega, level = (prior[name].squeeze(1) for name in ("B", "Omega", "intercept"))
    shares = LatentRegression(X, B, Omega, kinds, intercept=level).log_prob(Y).sum(1).softmax(0)
    wanted = summaries(prior, count)

    draws = MCECM(program, seed=0).posterior(X, Y, num_chains=64, num_draws=210).values
    found, mean = summaries(draws, 64 * 210).unflatten(0, (64, -1)).mean(1), shares @ wanted
    error = (found.var(0) / 64 + shares.square() @ (wanted - mean).square()).sqrt()
    assert error.median() < 0.03
    assert ((found.mean(0) - mean).abs() < 4 * error).all()


def test_many_outcomes_share_a_mean_by_themselves():
    """So the slope of an outcome that was never recorded is that of the others, in any units."""
    torch.manual_seed(0)
    X = 50 + 10 * torch.randn(100, 1).double()
    Y = ((X - 55) / 10 + torch.randn(100, 12) > 0).double()
    Y[:, 0] = torch.nan
    model = HierarchicalOutcomeModel(["binary"] * 12, diagonal=True)
    draws = MCECM(model, seed=0).posterior(X, Y, num_chains=4, num_draws=90)
    mean, chance = draws.mean, MCECM(model).predictive(draws, X.new_full((1, 1), 65)).mean
    assert chance[0, 0] == pytest.approx(0.84, abs=0.07)
    assert mean["B"][0, 0] == pytest.approx(0.1, abs=0.025)
    assert mean["intercept"][0] + 55 * mean["B"][0, 0] == pytest.approx(0, abs=0.25)


def test_a_community_in_the_offset_is_refused_with_the_way_out():
    rates = {"lambda0": 2, "lambda1": 1, "xi0": 2, "xi1": 1}
    model = MixedOutcomeModel(["continuous"] * 2, community=CommunityPrior(), **rates)
    with pytest.raises(ValueError, match="as HierarchicalOutcomeModel has it"):
        MCECM(model).posterior(torch.randn(9, 1), torch.randn(9, 2))
