"""The hierarchical program: as any Pyro program, and as what the chains sample."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Predictive, Trace_ELBO, autoguide
from scipy import stats

from benchmarks import calibration
from torch_mixed_mssl import MCECM, HierarchicalOutcomeModel
from torch_mixed_mssl.distributions import (
    Basis,
    PartialCorrelationPrecision,
    SpikeSlabNormal,
    UnitVarianceTransform,
)
from torch_mixed_mssl.infer.posterior import precision
from torch_mixed_mssl.infer.reading import Call
from torch_mixed_mssl.infer.sampling import read_hierarchy

pytestmark = pytest.mark.filterwarnings("ignore:the chains disagree")
KINDS = ["continuous", "binary", "binary"]
RUN = {"num_chains": 32, "num_draws": 90}


def number(value):
    return torch.tensor(value, dtype=torch.float64)


@pytest.fixture
def data():
    torch.manual_seed(0)
    X = calibration.covariates(30, 3)
    Y = X @ number([[0.8, 0, 0], [0, 0.8, 0], [0, 0, 0]]) + torch.randn(30, 3) - 0.5
    return X, torch.cat([Y[:, :1], Y[:, 1:] > 0], 1)


def test_it_simulates_renders_and_runs_under_svi(data):
    model, (X, Y) = HierarchicalOutcomeModel(KINDS, dense=True), data
    assert Predictive(model, num_samples=3, parallel=True)(X)["Y"].shape == (3, 30, 3)
    assert "dense -> B" in pyro.render_model(model, (X, Y)).source
    with pyro.get_param_store().scope():
        guide = autoguide.AutoNormal(model, init_scale=0.01)
        svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.05}), Trace_ELBO())
        losses = number([svi.step(X, Y) for _ in range(40)])
    assert losses[-5:].mean() < losses[:5].mean()


def test_every_site_has_a_step_of_its_own(data):
    model = calibration.with_groups(HierarchicalOutcomeModel(KINDS, dense=True))
    assert read_hierarchy(Call(model, data, {})).further_sites == []


def test_the_density_of_partial_correlations_is_that_of_their_draws():
    """In the coordinates of NUTS, a density's gradient has mean 0 and covariance -1 with them."""
    torch.manual_seed(0)
    prior = PartialCorrelationPrecision(
        SpikeSlabNormal(number(0.15), 0.2, 0.5), number(2.0), [True, False, True]
    )
    transform = UnitVarianceTransform(prior.support)
    free = transform.inv(prior.sample((20_000,))).requires_grad_()
    value = transform(free)
    log_density = prior.log_prob(value) + transform.log_abs_det_jacobian(free, value)
    (score,) = torch.autograd.grad(log_density.sum(), free)
    assert (score * free.detach()).mean(0) == pytest.approx(-1, abs=0.06)


@pytest.mark.parametrize("planted", [False, True])
def test_ranks_are_uniform_unless_an_error_is_planted(planted, monkeypatch):
    if planted:  # the precision's step takes the residuals for smaller than they are

        def draw(prior, state, scatter, *rest):
            return precision.draw_precision(prior, state, scatter / 3, *rest)

        monkeypatch.setattr("torch_mixed_mssl.infer.posterior.sampler.draw_precision", draw)
    case = calibration.cases()["mixed, with gaps in Y"]
    found = [
        calibration.ranks(case, seed, num_draws=8, num_warmup=20, num_chains=16)
        for seed in range(16)
    ]
    assert (min(calibration.uniformity(found).values()) < 1e-3) == planted


def test_it_agrees_with_nuts_under_a_term():
    X = calibration.covariates(24, 1)
    torch.manual_seed(0)
    # NUTS is slow to cross the hyperparameters, and the benchmark leaves them free.
    held = {"theta": 0.5, "slab_scale": 0.5, "outcome_slab_scale": [1], "intercept_variance": [4]}
    model = calibration.with_groups(HierarchicalOutcomeModel(["continuous"], diagonal=True), 4)
    model = pyro.condition(model, {name: number(value) for name, value in held.items()})
    Y = X + torch.randn(4, 1).repeat(6, 1) + torch.randn(24, 1)
    gaps = calibration.against_nuts(calibration.Case(model, X), Y, 100, **RUN)
    assert max(site.gap for site in gaps.values()) < 4


@pytest.mark.parametrize("rate", [2.0, 200.0])
def test_the_prior_of_a_scale_is_read_from_the_program(rate, data):
    """Covariates that are constant say nothing, so the slab's scale keeps its prior."""
    prior = dist.Gamma(number(20.0), rate)
    model = calibration.with_priors(HierarchicalOutcomeModel(KINDS), {"slab_scale": prior})
    draws = MCECM(model, seed=0).posterior(0 * data[0], data[1], **RUN).by_chain()["slab_scale"]
    assert stats.kstest(draws[:, ::30].ravel(), stats.gamma(20, scale=1 / rate).cdf).pvalue > 1e-3


def test_a_narrow_slab_shrinks_the_effects(data):
    model = HierarchicalOutcomeModel(KINDS)
    narrow = pyro.condition(model, {"slab_scale": number(0.02)})
    sizes = [
        MCECM(x, seed=0).posterior(*data, **RUN).mean["B"].abs().max() for x in (model, narrow)
    ]
    assert sizes[1] < sizes[0] / 5


def test_a_kernels_range_is_drawn():
    torch.manual_seed(0)
    X, places = calibration.covariates(40, 1), torch.linspace(0, 1, 8).double()
    model, index = HierarchicalOutcomeModel(["continuous"]), torch.arange(40) % 8

    def program(X, Y):
        reach = pyro.sample("range", dist.LogNormal(number(-1.0), 0.5))
        root = torch.linalg.cholesky((-(places - places[:, None]).abs() / reach).exp())
        model(X, Y, bases={"line": Basis.dense(root, index)})

    Y = torch.randn(40, 1).double() + places[index, None]
    draws = MCECM(program, seed=0).posterior(X, Y, num_draws=60, num_chains=2)
    assert 0.3 < draws.values["range"].log().std() < 0.7
    assert "range" in draws.r_hat


def test_the_mode_is_refused_with_the_way_out(data):
    with pytest.raises(ValueError, match=r"'B'.*posterior\(\) takes this one"):
        MCECM(HierarchicalOutcomeModel(KINDS)).fit(*data)
    with pytest.raises(ValueError, match="outcome_scale must be"):
        HierarchicalOutcomeModel(KINDS, outcome_scale=[1, 0, 1])
