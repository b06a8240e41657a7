"""Hidden factors in the chains, against importance sampling from the program's own prior."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Predictive

from benchmarks.calibration import with_priors
from torch_mixed_mssl import MCECM, HierarchicalOutcomeModel, MixedOutcomeModel
from torch_mixed_mssl.distributions import LatentRegression
from torch_mixed_mssl.ops.factors import total_covariance

pytestmark = pytest.mark.filterwarnings("ignore:the chains disagree")
KINDS = ["continuous", "continuous", "binary"]
KNOWN = torch.tensor([[0.8], [0.0], [0.5]], dtype=torch.float64)
RATES = {"lambda0": 2, "lambda1": 1, "xi0": 4, "xi1": 1}
MODELS = {
    "a network": HierarchicalOutcomeModel(KINDS, num_factors=1, eta_prior=(50, 50)),
    "diagonal": HierarchicalOutcomeModel(KINDS, num_factors=2, known_loadings=KNOWN, diagonal=True),
    "given rates": MixedOutcomeModel(KINDS, known_loadings=KNOWN, diagonal=True, **RATES),
}


def summaries(values, known):
    """``(draws, m)``, which no rotation of the factors changes."""
    Omega = values["Omega"].reshape(-1, 3, 3)
    parts = [x.reshape(len(Omega), 3, -1) for name, x in values.items() if name == "loadings"]
    loadings = torch.cat(
        [*parts, known.expand(len(Omega), 3, 1)] if known is not None else parts, 2
    )
    total = total_covariance(Omega.inverse(), loadings, torch.tensor([False, False, True]))
    columns = total.flatten(1).asinh(), Omega.flatten(1).asinh(), loadings.norm(dim=2)
    return Omega, loadings, torch.cat(columns, 1)


@pytest.mark.parametrize("name", MODELS)
def test_the_covariance_is_that_of_importance_sampling(name):
    torch.manual_seed(0)
    X, weights = torch.zeros(4, 0).double(), torch.tensor([2.0, 1, 1, 1]).double()
    Y = X.new_tensor([[1, torch.nan, 1], [-1.5, -0.4, 0], [0.2, 1.4, 1], [0.6, -0.9, 0]])
    model, known = MODELS[name], MODELS[name].known_loadings
    program = with_priors(model, {"intercept": dist.Normal(X.new_zeros(3), 1e-3).to_event(1)})
    program = pyro.condition(program, {"intercept_variance": X.new_ones(3)})
    sites = ["Omega", "loadings"]
    prior = Predictive(program, num_samples=40_000, parallel=True, return_sites=sites)(X)
    Omega, loadings, wanted = summaries(prior, known)
    outcomes = LatentRegression(X, X.new_zeros(0, 3), Omega, KINDS, loadings=loadings)
    shares = (outcomes.log_prob(Y) @ weights).softmax(0)

    draws = MCECM(program, seed=0).posterior(X, Y, weights=weights, num_chains=64, num_draws=180)
    found, mean = summaries(draws.values, known)[2].unflatten(0, (64, -1)).mean(1), shares @ wanted
    error = (found.var(0) / 64 + shares.square() @ (wanted - mean).square()).sqrt()
    assert error.max() < 0.1
    assert ((found.mean(0) - mean).abs() < 4 * error + 1e-9).all()


def test_the_mean_of_the_loadings_survives_their_rotation():
    """No start is given, and the chains' own rotations differ."""
    torch.manual_seed(0)
    truth = torch.randn(10, 2).double()
    Y = torch.randn(400, 2).double() @ truth.mT + torch.randn(400, 10)
    model = HierarchicalOutcomeModel(["continuous"] * 10, num_factors=2, diagonal=True)
    draws = MCECM(model, seed=0).posterior(Y[:, :0], Y, num_chains=4, num_draws=150)
    mean, kept = draws.mean["loadings"], draws.values["loadings"]
    assert mean @ mean.mT == pytest.approx((kept @ kept.mT).mean(0), abs=0.05)
    assert (mean @ mean.mT - truth @ truth.mT).norm() < 0.25 * (truth @ truth.mT).norm()
    assert draws.monitored["residual_dependence"].shape[1:] == (10, 6 + 5)
