"""What Pyro expects of any distribution."""

import pickle

import pyro
import pytest
import torch
from torch.distributions import biject_to, transform_to

from torch_mixed_mssl import distributions as d
from torch_mixed_mssl.links import Count, Ordinal

LINKS = ["continuous", "binary", Count("log"), Ordinal(3)]
UNIT = [False, True, False, True]


def precision(x):
    return (torch.eye(4).to(x) + 0.2) * x[..., None, None]


# Each maps a positive tensor of shape (2,) to a distribution with that batch shape.
PRIORS = {
    "laplace": lambda x: d.SpikeSlabLaplace(10 * x, 1.0, x / 4),
    "truncated": lambda x: d.TruncatedNormal(x, x, x.new_tensor([0.0, -torch.inf]), 3.0),
    "precision": lambda x: d.SpikeSlabPrecision(10 * x[:, None, None], 2.0, 0.3, 1.0, UNIT),
    "effects": lambda x: d.GaussianEffects(
        x.new_ones(5, 3).detach(), x[:, None] * x.new_ones(4), precision(x.new_ones(())) / 1.2
    ),
    "factored effects": lambda x: d.GaussianEffects(
        x.new_ones(5, 3).detach(), x[:, None] * x.new_ones(4), loadings=x.new_ones(4, 2), scale=x[0]
    ),
    "community": lambda x: d.CommunityEffects(
        x.new_ones(5, 4), precision(x), x.new_ones(4, 1), x[:, None], precision(x[0]) / 1.2, x / 2
    ),
    "community precision": lambda x: d.CommunityPrecision(3, 8, x[:, None] * x.new_ones(2)),
    "loadings": lambda x: d.FactorLoadings(x[:, None] * x.new_ones(3), precision(x.new_ones(()))),
    "normal": lambda x: d.SpikeSlabNormal(x / 10, 1.0, x / 4, x),
    "partial": lambda x: d.PartialCorrelationPrecision(
        d.SpikeSlabNormal(x[:, None, None] / 20, 0.3, 0.3), x[:, None], UNIT
    ),
    "diagonal": lambda x: d.DiagonalPrecision(x[:, None], UNIT),
}
BUILDERS = PRIORS | {
    "gaussian": lambda x: d.LatentGaussian(x[:, None] * x.new_ones(4), precision(x), LINKS),
    "regression": lambda x: d.LatentRegression(
        x[:, None], x.new_ones(1, 4), precision(x[0]), LINKS
    ),
}


@pytest.fixture(params=BUILDERS)
def build(request):
    return BUILDERS[request.param]


@pytest.fixture
def parameter(dtype, device):
    return torch.tensor([1.0, 1.5], dtype=dtype, device=device, requires_grad=True)


def test_samples_have_the_shape_dtype_and_support_and_a_gradient(build, parameter):
    distribution = build(parameter)
    draws = distribution.sample((3,))
    assert draws.shape == (3, 2, *distribution.event_shape)
    assert distribution.support.check(draws).all()
    log_prob = distribution.log_prob(draws)
    assert log_prob.shape == (3, 2)
    assert draws.dtype == log_prob.dtype == parameter.dtype
    (gradient,) = torch.autograd.grad(log_prob.sum(), parameter)
    assert gradient.isfinite().all()
    assert gradient.all()


def test_plates_expand_it_and_keep_its_type(build, parameter):
    distribution = build(parameter)

    def program():
        with pyro.plate("outer", 3, dim=-2), pyro.plate("inner", 2, dim=-1):
            pyro.sample("x", distribution)

    site = pyro.poutine.trace(program).get_trace().nodes["x"]
    assert type(site["fn"]) is type(distribution)
    assert site["fn"].batch_shape == (3, 2)
    assert not torch.equal(site["value"][0], site["value"][1])
    torch.testing.assert_close(
        site["fn"].log_prob(site["value"]), distribution.log_prob(site["value"])
    )
    assert site["fn"].log_prob(site["value"][0]).shape == (3, 2)
    with pytest.raises(ValueError, match="cannot expand"):
        distribution.expand((1,))


def test_masks_events_and_pickling(build, parameter):
    distribution = build(parameter.detach())
    value, mask = distribution.sample(), parameter > 1.2
    log_prob = distribution.log_prob(value)
    torch.testing.assert_close(distribution.mask(mask).log_prob(value), log_prob * mask)
    torch.testing.assert_close(distribution.to_event(1).log_prob(value), log_prob.sum())
    torch.testing.assert_close(pickle.loads(pickle.dumps(distribution)).log_prob(value), log_prob)
    assert repr(distribution).startswith(type(distribution).__name__)


def test_bad_parameters_are_refused(build, parameter):
    with pytest.raises(ValueError, match=r"rate|scale|variance|positive definite"):
        build(-parameter)


@pytest.mark.parametrize("name", PRIORS)
@pytest.mark.parametrize("registry", [biject_to, transform_to])
def test_the_support_has_a_bijection(name, registry, parameter):
    distribution = PRIORS[name](parameter)
    transform = registry(distribution.support)
    free = torch.randn(transform.inverse_shape(distribution.shape())).to(parameter) / 2
    value = transform(free)
    assert distribution.support.check(value).all()
    torch.testing.assert_close(transform.inv(value), free, atol=1e-4, rtol=1e-4)
