import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.nn import PyroModule

from tests.helpers import MIXED, direct_search_gain, small_problem
from torch_mixed_mssl import MCECM
from torch_mixed_mssl.distributions import (
    LatentGaussian,
    LatentRegression,
    SpikeSlabLaplace,
    SpikeSlabPrecision,
)

UNIT = [False, True, True]


def beta(X, *shape):
    return dist.Beta(X.new_tensor(1.0), 3.0).expand(shape).to_event()


def flat(X):
    return dist.Normal(X.new_zeros(3), 1).mask(False).to_event(1)


def program(X, Y, weight=None, spike=25.0, offset=None, prior=flat, unit=UNIT, use=lambda B: B):
    """A user's model. ``weight`` and ``offset`` are functions, which may declare sites."""
    weight = X.new_tensor(0.2) if weight is None else weight()
    B = pyro.sample("B", SpikeSlabLaplace(spike, 1.0, weight).expand((X.shape[1], 3)).to_event(2))
    level = pyro.sample("level", prior(X))
    network = pyro.sample("network", SpikeSlabPrecision(8.0, 1.0, X.new_tensor(0.5), 1.0, unit))
    extra = None if offset is None else offset()
    with pyro.plate("patients", len(X)):
        pyro.sample(
            "seen",
            LatentRegression(X, use(B), network, MIXED, intercept=level, offset=extra),
            obs=Y,
        )


@pytest.fixture
def data():
    return small_problem(n=150, p=4)[1:]


@pytest.mark.parametrize("shape", [(), (3,), (4, 1), (4, 3)])
def test_slab_weights_and_penalties_may_vary(data, shape):
    X, Y = data
    options = {
        "weight": lambda: pyro.sample("share", beta(X, *shape)),
        "spike": torch.linspace(10, 40, 12).double().view(4, 3),
    }
    values = MCECM(program, seed=0).fit(X, Y, **options).values
    assert set(values) == {"share", "B", "level", "network"}
    assert values["share"].shape == shape
    assert direct_search_gain(program, values, X, Y, **options) < 0.1


def test_slab_weights_may_be_shared_through_an_index(data):
    X, Y = data
    options = {"weight": lambda: pyro.sample("share", beta(X, 2))[[1, 0, 0, 1], None]}
    values = MCECM(program, seed=0).fit(X, Y, **options).values
    assert direct_search_gain(program, values, X, Y, **options) < 0.1


def test_conditioned_sites_are_held():
    model, X, Y = small_problem()
    covariance = torch.full((3, 3), 0.4).double().fill_diagonal_(1)
    held = poutine.condition(model, {"Omega": covariance.inverse(), "theta": X.new_tensor(0.3)})
    values = MCECM(held, seed=0).fit(X, Y).values
    assert set(values) == {"B", "intercept", "eta"}
    assert direct_search_gain(held, values, X, Y) < 0.1


def test_scale_and_mask_are_row_weights():
    model, X, Y = small_problem(["continuous", "binary"])
    counts = torch.arange(200) % 3

    def weighted(X, Y):
        with poutine.block(hide=["Y", "rows"]):
            outcomes = poutine.trace(model).get_trace(X, Y).nodes["Y"]["fn"]
        with (
            pyro.plate("own rows", 200),
            poutine.scale(scale=counts.clamp(min=1)),
            poutine.mask(mask=counts > 0),
        ):
            pyro.sample("seen", outcomes, obs=Y)

    repeated = MCECM(model, seed=0).fit(
        X.repeat_interleave(counts, 0), Y.repeat_interleave(counts, 0)
    )
    for fit in (MCECM(weighted, seed=0).fit(X, Y), MCECM(model, seed=0).fit(X, Y, weights=counts)):
        torch.testing.assert_close(fit.values, repeated.values)


def test_group_effects_are_recovered_and_zeros_stay_exact():
    _, X, _ = small_problem(n=600, p=4)
    group, truth = torch.arange(600) % 6, torch.randn(6, 3).double()
    truth -= truth.mean(0)
    latent = X[:, :1] + truth[group] + torch.randn(600, 3)
    Y = torch.cat([latent[:, :1], latent[:, 1:] > 0], 1)

    def effects():
        with pyro.plate("studies", 6):
            return pyro.sample("study", dist.Normal(X.new_zeros(3), 1).to_event(1))[group]

    options = {"offset": effects, "spike": 90.0}
    values = MCECM(program, seed=0).fit(X, Y, **options).values
    assert (values["study"] - truth).square().mean().sqrt() < 0.2
    assert (values["B"] != 0).tolist() == [[True] * 3] + [[False] * 3] * 3
    assert direct_search_gain(program, values, X, Y, **options) < 0.1


def test_an_intercept_may_have_a_proper_prior(data):
    X, Y = data
    options = {"prior": lambda X: dist.Normal(X.new_ones(3), 0.1).to_event(1)}
    values = MCECM(program, seed=0).fit(X + 1, Y, **options).values
    assert direct_search_gain(program, values, X + 1, Y, **options) < 0.1


def test_a_module_learns_a_curve(data):
    X, Y = data
    age = torch.linspace(-2, 2, 150).double()[:, None]
    Y[:, :1] += 2 * age.square()
    net = PyroModule[torch.nn.Linear](2, 3, bias=False).double()
    MCECM(program, seed=0).fit(X, Y, offset=lambda: net(torch.cat([age, age.square()], 1)))
    torch.testing.assert_close(net.weight[0], X.new_tensor([0, 2]), atol=0.2, rtol=0)


def site(name, distribution):
    return lambda: pyro.sample(name, distribution)


def subsampled():
    with pyro.plate("minibatch", 10, subsample_size=2):
        return None


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"weight": lambda: pyro.sample("share", dist.Beta(1.0, 1.0)).double() / 2}, "share"),
        ({"weight": lambda: pyro.sample("logit", dist.Normal(0.0, 1)).double().sigmoid()}, "logit"),
        ({"weight": lambda: pyro.sample("share", dist.Beta(0.5, 1.0)).double()}, "share"),
        ({"offset": site("coin", dist.Bernoulli(0.5))}, "coin"),
        ({"offset": site("second", SpikeSlabLaplace(9.0, 1.0, 0.5))}, "second"),
        ({"offset": lambda: pyro.param("unused", torch.ones(1)).detach()}, "unused"),
        ({"offset": subsampled}, "minibatch"),
        ({"use": lambda B: 2 * B}, "B"),
        ({"use": lambda B: pyro.factor("ridge", -B.square().sum()) or B}, "B"),
        ({"unit": [False, False, True]}, "network"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(data, options, name):
    with pytest.raises(ValueError, match=f"cannot fit site '{name}'"):
        MCECM(program).fit(*data, **options)


def test_programs_of_another_kind_are_refused(data):
    X, Y = data

    def learned_spike(X, Y):
        program(X, Y, spike=20 + pyro.sample("sharpness", dist.Exponential(X.new_ones(()))))

    def plain_mean(X, Y):
        pyro.sample("y", LatentGaussian(0 * Y, torch.eye(3), MIXED).to_event(1), obs=Y)

    for model, message in (
        (learned_spike, "'sharpness': it feeds the rates"),
        (plain_mean, "'y': use LatentRegression"),
        (poutine.scale(program, 2.0), "'B': its prior is scaled"),
        (lambda X, Y: pyro.sample("x", dist.Normal(0, 1.0)), "needs an observed site"),
    ):
        with pytest.raises(ValueError, match=message):
            MCECM(model).fit(X, Y)
