"""Every public method, the manual's examples and the tutorials' models, beside the CPU's results.

Run them with ``pytest --device simulated tests/devices``, or ``--device cuda`` on a GPU. On the
CPU they run under a default device that holds no data, so that any tensor made there fails.
"""

import contextlib
import dataclasses
import functools
import re

import matplotlib as mpl
import nbformat
import numpy as np
import pandas as pd
import pytest
import torch

from tests.estimator.conftest import clinic
from tests.helpers import PENALTIES, ROOT, small_data
from tests.test_docs import PAGES, python_blocks
from torch_mixed_mssl import MCECM, MixedMSSL, MixedOutcomeModel
from torch_mixed_mssl.distributions import Basis
from torch_mixed_mssl.random_effects import Community, Factors, Groups, Spatial

pytestmark = pytest.mark.filterwarnings("ignore:the chains disagree")
KINDS = ["continuous", "binary", "ordinal"]


def elsewhere(device):
    """A default device that is not the data's."""
    return torch.device("meta") if device == "cpu" else contextlib.nullcontext()


def assert_same(found, expected, device):
    # A GPU has random numbers of its own, so it agrees only within Monte Carlo error.
    tolerance = 0.25 if device.startswith("cuda") else 1e-4
    assert len(found) == len(expected) > 0
    for ours, theirs in zip(found, expected, strict=True):
        ours, theirs = (
            np.array(x.cpu() if torch.is_tensor(x) else x, float) for x in (ours, theirs)
        )
        np.testing.assert_allclose(ours, theirs, atol=tolerance, rtol=tolerance)


def program(device, dtype=torch.float64, kinds=KINDS, **options):
    data = small_data(kinds, n=80, p=3)
    X, Y = (torch.tensor(x, dtype=dtype, device=device) for x in (data.X, data.Y))
    return MixedOutcomeModel(kinds, **PENALTIES | options), X, Y


def stepped(optimizer, X, Y):
    optimizer.step(X, Y)
    return optimizer


def in_groups(X):
    return {"bases": {"g": Basis.groups(torch.arange(len(X), device=X.device) % 8)}}


METHODS = {
    "fit": lambda o, X, Y: o.fit(X, Y, offset=X[:, 0], weights=X[:, 1].abs()),
    "step": stepped,
    "path": lambda o, X, Y: o.path(X, Y, lambda0=[X.new_full((3, 1), 9), 30.0]),
    "bootstrap": lambda o, X, Y: o.bootstrap(X, Y, num_draws=2),
    "tune": lambda o, X, Y: o.tune(X, Y, selection="predictive", cv=2),
    "posterior": lambda o, X, Y: o.posterior(X, Y, num_draws=12, learn_prior=True),
    "tune with groups": lambda o, X, Y: o.tune(X, Y, cv=2, **in_groups(X)),
    "posterior with groups": lambda o, X, Y: o.posterior(X, Y, num_draws=12, **in_groups(X)),
}


@pytest.mark.parametrize("method", METHODS)
def test_the_optimizer(method, device):
    def run(device):
        model, X, Y = program(device)
        with elsewhere(device):
            return METHODS[method](MCECM(model, seed=0, tolerance=0.05), X, Y)

    result, expected = run(device), run("cpu")
    tensors = [*result.values.values(), *filter(torch.is_tensor, vars(result).values())]
    assert {tensor.device.type for tensor in tensors} == {torch.device(device).type}
    if "posterior" in method and device.startswith("cuda"):
        assert_same([result.mean["B"]], [expected.mean["B"]], device)
    else:
        assert_same(list(result.values.values()), list(expected.values.values()), device)


@pytest.mark.parametrize("method", ["tune with groups", "posterior with groups"])
def test_prediction_from_the_optimizer(method, device):
    def run(device):
        model, X, Y = program(device)
        optimizer, given = MCECM(model, seed=0, tolerance=0.05), Y[:6].clone()
        given[:, 0] = torch.nan
        bases = {"g": Basis.groups(2 * torch.arange(6, device=device))}
        with elsewhere(device):
            result, found = METHODS[method](optimizer, X, Y), []
            for outcomes in (None, given):
                predictive = optimizer.predictive(result, X[:6], outcomes, bases=bases, num_draws=5)
                generator = torch.Generator(device).manual_seed(0)
                found += [
                    predictive.mean,
                    predictive.interval()[0][:, 0],
                    predictive.log_prob(Y[:6]),
                ]
                found.append(predictive.residuals(Y[:6])[:, 0])
                found.append(predictive.sample((2000,), generator=generator).mean(0))
        assert {tensor.device.type for tensor in found} == {torch.device(device).type}
        return found

    assert_same(run(device), run("cpu"), device)


TRAITS = pd.DataFrame({"cost": [1, 3, 2, 5]}, ["pressure", "sick", "stage", "visits"])
TREE = "((pressure,sick),(stage,visits));"
ESTIMATORS = {
    "sparse": {"cv": 2},
    "heavy tails": {"lambda0": 30, "xi0": 10, "df": 4},
    "factors": {"cv": 2, "random_effects": [Factors(1)]},
    "ladders": {"lambda0": [10, 30], "xi0": 10},
    "posterior": {"selection": "posterior", "num_draws": 12},
    "posterior with a community": {
        "selection": "posterior",
        "num_draws": 12,
        "random_effects": [Community(TRAITS, TREE), Factors(1)],
    },
    "terms": {"cv": 2, "random_effects": [Groups("ward"), Spatial("day", num_knots=5)]},
    "community": {"random_effects": [Community(TRAITS, TREE), Groups("ward")]},
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_estimator(name, device, tmp_path):
    def run(device):
        X, Y = clinic(n=80)
        if name in ("terms", "community"):
            X = X.assign(ward=np.arange(80) % 8, day=np.arange(80) // 4)
        with elsewhere(device):
            options = {"device": device, "random_state": 0, "tol": 0.05} | ESTIMATORS[name]
            MixedMSSL({"visits": "count"}, **options).fit(X, Y).save(tmp_path / "model")
            model, new, seen = MixedMSSL.load(tmp_path / "model", device=device), X[:6], Y[:6]
            assert "pressure" in model.summary()
            results = [
                model.predict(new, given=seen[["sick", "pressure"]]),
                model.predict_probabilities(new)["stage"],
                model.predict_labels(new)["visits"],
                model.predict_interval(new)[0][:, 0],
                model.sample(new, 2000, random_state=0).mean(0),
                model.log_likelihood(new, seen),
                model.residuals(new, seen),
                model.score(X, Y),
                model.score_table(X, Y).log_likelihood,
                model.marginal_effects(new).marginal_effect.sum(),
                model.effects_table(True).coefficient,
                model.edges_table(True).partial_correlation,
            ]
            if name.startswith("posterior"):
                return [*results, *model.credible_interval(), len(model.credible_sets())]
            return [*results, model.sure_screening(), model.bootstrap(X, Y, num_draws=2).coef]

    assert_same(run(device), run("cpu"), device)


def tutorial_models(path):
    """A tutorial's code up to its first fit, without what it prints or plots."""
    cells = [cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    last = next(k for k, cell in enumerate(cells) if re.search(r"\.(fit|tune)\(", cell))
    return "\n".join(cells[: last + 1])


# Dask would have to send the simulated device's tensors to its workers.
BLOCKS = {page.name: [x for x in python_blocks(page) if "Client(" not in x] for page in PAGES}
EXAMPLES = {name: "\n".join(blocks) for name, blocks in BLOCKS.items() if blocks}
EXAMPLES |= {path.name: tutorial_models(path) for path in sorted(ROOT.glob("tutorials/[2-478]_*"))}


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example(name, device, tmp_path, monkeypatch):
    if device == "cpu":
        pytest.skip("compares a device with the CPU: pass --device")
    mpl.use("agg")
    monkeypatch.chdir(tmp_path)
    fit = MixedMSSL.fit

    def run(device):
        """The example is as written. Its estimators and the tensors that it fits are moved."""
        found = []

        def moved(value):
            return value.to(device) if torch.is_tensor(value) else value

        def on_device(method):
            def call(optimizer, *args, **kwargs):
                result = method(
                    optimizer, *map(moved, args), **{k: moved(x) for k, x in kwargs.items()}
                )
                values = {name: value.cpu() for name, value in result.values.items()}
                found.extend(values.values())
                return dataclasses.replace(result, _values=values)

            return call

        originals = {method: getattr(MCECM, method) for method in ("fit", "tune")}

        @functools.wraps(fit)
        def fit_on_device(model, *args, **kwargs):
            seed = 0 if model.random_state is None else model.random_state
            with monkeypatch.context() as patch:  # the estimator's values stay on the device
                for method, original in originals.items():
                    patch.setattr(MCECM, method, original)
                return fit(model.set_params(device=device, random_state=seed), *args, **kwargs)

        with monkeypatch.context() as patch:
            patch.setattr(MixedMSSL, "fit", fit_on_device)
            for method, original in originals.items():
                patch.setattr(MCECM, method, on_device(original))
            torch.manual_seed(0)
            exec(compile(EXAMPLES[name], name, "exec"), names := {"__name__": "example"})
        return [*found, *(x.coef_ for x in names.values() if isinstance(x, MixedMSSL))]

    assert_same(run(device), run("cpu"), device)


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


def test_reduced_precision_is_kept_out_of_a_fit_and_left_as_found(device, request):
    model, X, Y = program(device, torch.float32, ["continuous", "binary"])
    expected = MCECM(model, seed=0).fit(X, Y).values
    request.getfixturevalue("tf32")
    with torch.autocast(X.device.type, torch.bfloat16):
        values = MCECM(model, seed=0).fit(X, Y).values
        assert torch.is_autocast_enabled(X.device.type)
    assert torch.get_float32_matmul_precision() == "high"
    torch.testing.assert_close(
        {k: x.cpu() for k, x in values.items()}, {k: x.cpu() for k, x in expected.items()}
    )


def test_deterministic_mode_repeats_a_fit(device, request):
    X, Y = clinic(n=60)
    torch.use_deterministic_algorithms(True)
    request.addfinalizer(lambda: torch.use_deterministic_algorithms(False))
    options = {"device": device, "random_state": 0, "cv": 2, "num_draws": 12}
    for selection in ("sparse", "posterior"):
        first, second = (
            MixedMSSL(selection=selection, **options).fit(X, Y.iloc[:, :3]) for _ in "12"
        )
        given = pd.DataFrame({"sick": Y.sick})
        np.testing.assert_array_equal(first.predict(X, given=given), second.predict(X, given=given))


def test_the_devices_global_random_state_is_left_alone(device):
    model, X, Y = program(device, kinds=["continuous"])
    torch.manual_seed(0)
    expected = torch.rand(3, device=device).tolist()
    torch.manual_seed(0)
    MCECM(lambda X, Y: model(X + 0 * torch.rand_like(X), Y), seed=0).fit(X, Y)
    assert torch.rand(3, device=device).tolist() == expected


def test_the_simulated_device_is_strict(device, tf32):
    if device != "simulated":
        pytest.skip("needs --device simulated")
    ours = torch.full((2, 2), 1 + 2**-14, device=device)
    assert (ours @ ours).tolist() == [[2, 2], [2, 2]]
    for misuse in (
        lambda: ours + torch.ones(2),
        ours.numpy,
        lambda: ours.normal_(generator=torch.Generator()),
        lambda: torch.rand(2, generator=torch.Generator(), device=device),
    ):
        with pytest.raises((RuntimeError, TypeError)):
            misuse()
