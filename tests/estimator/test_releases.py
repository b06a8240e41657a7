"""Files and pickles that releases wrote, with their outputs. Never regenerate them."""

import gzip
import json
import pickle

import pandas as pd
import pytest
import torch
from sklearn.base import clone

from tests.estimator.outputs import assert_holds, outputs, plain
from tests.helpers import ROOT
from torch_mixed_mssl import MixedMSSL

FOLDER = ROOT / "tests/data/release_2"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
X, Y = pd.DataFrame(EXPECTED["X"]), pd.DataFrame(EXPECTED["Y"])
# These come from a quasi-Monte Carlo rule.
INTEGRATED = ("given", "log_likelihood")


@pytest.fixture(scope="module")
def pickled():
    pytest.importorskip("pandas", "3", reason="pandas 2 cannot read the frames of pandas 3")
    return pickle.loads(gzip.decompress((FOLDER / "objects.pickle.gz").read_bytes()))


def assert_as_released(model, name):
    found = outputs(model, X, Y)
    if model.df:  # the release took the squared scale of a t for its variance
        table = found["variance_table"]
        table["residual"] = [x * (model.df - 2) / model.df for x in table["residual"]]
    for output, expected in EXPECTED["models"][name].items():
        assert_holds(found[output], expected, output, 2e-3 if output in INTEGRATED else 1e-7)
    assert model.summary().startswith("MixedMSSL")
    assert model.sample(X, 3).shape == (3, *Y.shape)


@pytest.mark.parametrize("name", EXPECTED["models"])
def test_a_saved_model_gives_the_releases_outputs(name):
    assert_as_released(MixedMSSL.load(FOLDER / f"{name}.npz"), name)


@pytest.mark.parametrize("name", EXPECTED["models"])
def test_a_pickled_model_gives_them_and_keeps_them_when_saved(name, pickled, tmp_path):
    model = pickled["estimators"][name]
    assert_as_released(model, name)
    assert clone(model).selection == model.selection
    model.save(tmp_path / "model.npz")
    assert_as_released(MixedMSSL.load(tmp_path / "model.npz"), name)


@pytest.mark.parametrize("name", ["mode", "mode_terms"])
def test_a_saved_mode_can_be_bootstrapped(name, pickled):
    model = MixedMSSL.load(FOLDER / f"{name}.npz")
    draws = model.bootstrap(*map(pd.DataFrame, pickled["training"]), num_draws=4)
    assert abs(draws.coef[:, 0, 0].mean() - model.coef_[0, 0]) < 0.3 * model.coef_[0, 0]


def test_a_pickled_bootstrap_gives_its_tables(pickled):
    draws = pickled["bootstrap"]
    found = {"effects_table": draws.effects_table(), "edges_table": draws.edges_table()}
    assert_holds(plain(found | {"values": draws.values}), EXPECTED["bootstrap"])


@pytest.mark.parametrize("name", EXPECTED["results"])
def test_a_pickled_result_of_the_optimiser_is_whole(name, pickled):
    result, expected = pickled["results"][name], EXPECTED["results"][name]
    assert_holds(plain({field: getattr(result, field) for field in expected}), expected)
    assert repr(result).startswith(type(result).__name__)


def test_pickled_results_keep_their_methods(pickled):
    results = pickled["results"]
    assert results["posterior"].by_chain()["effects_pen"].shape == (2, 10, 5, 3)
    assert results["learned"].selected.shape == (20, 3, 3)
    assert results["draws"].by_chain()["B"].shape == (1, 3, 3, 3)
    assert results["path"].last.values["B"].equal(results["path"].values["B"][-1, -1])
    assert results["tuned"].path.coefficients.shape[1:] == (3, 3)


def test_a_pickled_optimiser_finds_its_mode_again(pickled):
    again = pickled["optimizer"].fit(pickled["X"], pickled["Y"], bases=pickled["bases"])
    before = pickled["results"]["fit"].values
    for site in ("B", "intercept", "effects_pen"):
        torch.testing.assert_close(again.values[site], before[site], atol=0.1, rtol=0)


@pytest.mark.parametrize("name", EXPECTED["log_prob"])
def test_a_pickled_distribution_scores_and_samples(name, pickled):
    distribution, value = pickled["distributions"][name]
    assert_holds(plain(distribution.log_prob(value)), EXPECTED["log_prob"][name], atol=1e-5)
    assert distribution.sample().shape == value.shape


@pytest.mark.parametrize("name", ["mode", "posterior"])
def test_format_version_3_still_opens(name):
    expected = json.loads((ROOT / "tests/data/format_3.json").read_text())
    model = MixedMSSL.load(ROOT / f"tests/data/format_3_{name}.npz")
    found = outputs(model, pd.DataFrame(expected["X"]), pd.DataFrame(expected["Y"]))
    for output, values in expected[name].items():
        assert_holds(found[output], values, output, 2e-3 if output in INTEGRATED else 1e-7)
    assert str(model.random_effects_["day"].index[0].date()) == expected["X"]["day"][0]


def test_format_version_3_still_opens_with_factors_a_community_and_a_composition():
    expected = json.loads((ROOT / "tests/data/format_3_community.json").read_text())
    model = MixedMSSL.load(ROOT / "tests/data/format_3_community.npz")
    found = outputs(model, pd.DataFrame(expected.pop("X")), pd.DataFrame(expected.pop("Y")))
    for output, values in expected.items():
        # Expected shares are averages over random draws, whose stream may change.
        assert_holds(found[output], values, output, 0.01 if output == "predict" else 1e-7)
