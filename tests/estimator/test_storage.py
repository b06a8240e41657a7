import contextlib
import io
import json
import pickle
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.model_selection import RepeatedKFold

from tests.estimator.conftest import quick
from tests.helpers import ROOT
from torch_mixed_mssl import MixedMSSL
from torch_mixed_mssl.links import Censored


@pytest.fixture
def saved(fitted, tmp_path):
    fitted.save(tmp_path / "model.npz")
    return tmp_path / "model.npz"


def test_a_loaded_model_is_whole(fitted, saved, frames, device):
    loaded, (X, Y) = MixedMSSL.load(saved, device=device), frames
    assert loaded.get_params() == fitted.get_params() | {"device": device}
    assert loaded.summary() == fitted.summary()
    np.testing.assert_array_equal(loaded.path_.criterion, fitted.path_.criterion)
    np.testing.assert_allclose(
        loaded.log_likelihood(X[:20], Y[:20]), fitted.log_likelihood(X[:20], Y[:20])
    )
    loaded.set_params(device=None)
    np.testing.assert_array_equal(*(m.bootstrap(X, Y, num_draws=2).coef for m in (loaded, fitted)))


def test_parameters_that_are_objects_survive(frames, tmp_path):
    fit = quick(
        [Censored(0)], cv=RepeatedKFold(n_splits=3), lambda0=np.array([9, 20]), dtype=torch.float32
    )
    fit.fit(frames[0], frames[1].pressure).save(tmp_path / "model")
    loaded = MixedMSSL.load(tmp_path / "model")
    assert repr((loaded.cv, loaded.outcome_types)) == repr((fit.cv, fit.outcome_types))
    np.testing.assert_array_equal(loaded.fit(frames[0], frames[1].pressure).coef_, fit.coef_)


def released_pickle():
    return pickle.loads((ROOT / "tests/data/release_1.pickle").read_bytes())


@pytest.mark.parametrize(
    "opened",
    [
        lambda: MixedMSSL.load(ROOT / "tests/data/format_1.npz"),
        lambda: released_pickle()["estimator"],
    ],
    ids=["saved", "pickled"],
)
def test_format_version_1_still_opens(opened):
    """The expected values were written down when the file was made. Never regenerate either."""
    expected = json.loads((ROOT / "tests/data/format_1.json").read_text())
    model = opened()
    X, Y = pd.DataFrame(expected["X"]), pd.DataFrame(expected["Y"])
    np.testing.assert_allclose(model.coef_, expected["coef"])
    np.testing.assert_allclose(model.predict(X), expected["predict"], rtol=1e-6)
    np.testing.assert_allclose(model.log_likelihood(X, Y), expected["log_likelihood"], atol=0.01)
    assert model.outcome_types_ == expected["outcome_types"]
    assert model.summary().startswith("MixedMSSL")


def test_other_objects_that_a_release_pickled_still_work():
    old = released_pickle()
    X, table = old["X"], old["bootstrap"].effects_table()
    again = old["optimizer"].fit(X, X[:, :1] + X[:, 1:] ** 2)
    torch.testing.assert_close(again.values, old["fit"].values, atol=1e-3, rtol=0)
    np.testing.assert_allclose(table.coefficient[0], 0.8, atol=0.1)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: path.write_bytes(path.read_bytes()[:2000]),
        lambda path: path.write_bytes(
            path.read_bytes()[:300] + bytes(400) + path.read_bytes()[700:]
        ),
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(pickle.dumps({})),
        lambda path: np.savez(path, other=np.ones(2)),
        lambda path: torch.save({}, path),
    ],
)
def test_a_damaged_or_foreign_file_is_refused(saved, spoil):
    spoil(saved)
    with pytest.raises(ValueError, match="truncated, damaged or not a saved MixedMSSL"):
        MixedMSSL.load(saved)


def test_a_newer_file_is_refused(saved):
    arrays = dict(np.load(saved))
    document = json.loads(arrays["document"].tobytes()) | {"version": 99}
    np.savez(saved, **arrays | {"document": np.frombuffer(json.dumps(document).encode(), np.uint8)})
    with pytest.raises(ValueError, match="version 99, which is newer"):
        MixedMSSL.load(saved)


def test_a_failed_save_leaves_the_old_file(fitted, saved, monkeypatch):
    def fail_half_way(file, **arrays):
        file.write(b"PK")
        raise OSError("disk full")

    before = saved.read_bytes()
    monkeypatch.setattr(np, "savez_compressed", fail_half_way)
    with pytest.raises(OSError, match="disk full"):
        fitted.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("name", ["terms", "posterior"])
def test_format_version_2_still_opens(name):
    """The expected values were written down when the files were made. Never regenerate them."""
    expected = json.loads((ROOT / "tests/data/format_2.json").read_text())
    model = MixedMSSL.load(ROOT / f"tests/data/format_2_{name}.npz")
    X, Y, expected = pd.DataFrame(expected["X"]), pd.DataFrame(expected["Y"]), expected[name]
    np.testing.assert_allclose(model.predict(X), expected["predict"], rtol=1e-6)
    np.testing.assert_allclose(model.log_likelihood(X, Y), expected["log_likelihood"], atol=0.01)
    np.testing.assert_allclose(model.effects_table(True).iloc[:, 4], expected["probability"])
    assert sorted(model.random_effects_) == expected["terms"]


def rewritten(path, change=lambda document: None, text=None, **members):
    """The file with its document changed, and with other members as bytes."""
    with zipfile.ZipFile(path) as archive:
        found = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
    document = json.loads(np.load(path)["document"].tobytes())
    change(document)
    found["document"] = as_member(np.frombuffer((text or json.dumps(document)).encode(), np.uint8))
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in (found | members).items():
            archive.writestr(f"{name}.npy", content)
    return path


def as_member(array, shape=None):
    header = {"descr": array.dtype.str, "fortran_order": False, "shape": shape or array.shape}
    np.lib.format.write_array_header_1_0(stream := io.BytesIO(), header)
    return stream.getvalue() + array.tobytes()


@contextlib.contextmanager
def little_memory():
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < 1e7
    finally:
        tracemalloc.stop()


def test_a_member_that_the_document_does_not_name_is_not_read(saved, fitted):
    rewritten(saved, unused=as_member(np.zeros(5_000_000)))
    with little_memory():
        np.testing.assert_array_equal(MixedMSSL.load(saved).coef_, fitted.coef_)


def parameter(**values):
    return {"change": lambda document: document["params"].update(values)}


def field(**values):
    return {"change": lambda document: document["record"]["record"][1].update(values)}


LABELS = list(range(9000))
SPOILED = {
    "one for each pair": parameter(cv={"frame": [1.0, LABELS, LABELS]}),
    "nested more than 32": parameter(cv=json.loads("[" * 200 + "]" * 200)),
    "RecursionError": {"text": "[" * 100_000 + "]" * 100_000},
    "its version is inf": {"change": lambda document: document.update(version=np.inf)},
    "its version is 0": {"change": lambda document: document.update(version=0)},
    "unexpected keyword argument 'colour'": parameter(colour=1),
    r"claims \(125000000000,\)": {"array_0": as_member(np.zeros(3), (125_000_000_000,))},
    "past this file's limit": {"array_0": as_member(np.zeros(0), (10**12, 0))},
    "its document has 20,000": {"text": " " * 20_000_000},
    "names 'array_0' twice": parameter(cv={"array": "array_0"}),
    "has shape": field(indicators={"array": "long"}) | {"long": as_member(np.zeros(99))},
    "KeyError": field(indicators={"array": "absent"}),
    "holds no fit": {"change": lambda document: document.update(record=[])},
}


@pytest.mark.parametrize("message", SPOILED)
def test_a_file_beyond_the_limits_is_refused_cheaply(saved, message):
    rewritten(saved, **SPOILED[message])
    with little_memory(), pytest.raises(ValueError, match=f"not a saved MixedMSSL: .*{message}"):
        MixedMSSL.load(saved)


def test_a_wide_model_with_long_names_is_within_the_limits(tmp_path):
    rng = np.random.default_rng(0)
    names = [
        f"k__Bacteria|p__Firmicutes|c__Clostridia|{'o__Unclassified|' * 9}{j}" for j in range(8000)
    ]
    X = pd.DataFrame(rng.normal(size=(20, 8000)), columns=names)
    quick().fit(X, rng.normal(size=20)).save(tmp_path / "model")
    assert MixedMSSL.load(tmp_path / "model").covariate_names_ == names
