"""The README, the manual and the tutorials run as they are written."""

import re
import runpy
import shutil

import matplotlib as mpl
import nbformat
import pytest
from nbclient import NotebookClient
from sklearn.inspection import partial_dependence

import torch_mixed_mssl
from tests.helpers import ROOT
from torch_mixed_mssl import (
    distributions,
    estimator,
    infer,
    links,
    metrics,
    plots,
    random_effects,
    simulation,
)

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if python_blocks(page)], ids=lambda page: page.name
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    mpl.use("agg")
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(python_blocks(page)), page.name, "exec"), {"__name__": "page"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_is_in_the_reference():
    modules = [torch_mixed_mssl, distributions, estimator, infer, links, metrics, plots, simulation]
    modules.append(random_effects)
    text = (ROOT / "docs/api.md").read_text()
    assert [
        name for module in modules for name in module.__all__ if not re.search(rf"\b{name}\b", text)
    ] == []


def test_the_response_curves_on_their_page_are_the_true_ones():
    mpl.use("agg")
    exec("\n".join(python_blocks(ROOT / "docs/curves.md")), page := {"__name__": "page"})
    for model in (page["curved"], page["interacting"]):
        found = partial_dependence(model, page["X"], ["heat"], grid_resolution=9)
        error = found["average"][0] + ((found["grid_values"][0] - 15) / 8) ** 2
        assert error.std() < 0.15  # the curve itself has 1.1
    effects = page["interacting"][-1].effects_table()
    assert effects.covariate.tolist() == ["poly(heat, 2)[2]", "rain:soil[peat]"] * 2
    rows = page["X"][:9]
    whole, alone = (page["interacting"].predict(x)[:9] for x in (page["X"], rows))
    assert alone == pytest.approx(whole)


def test_the_first_command_prints_a_useful_fit(capsys):
    runpy.run_path(str(ROOT / "tutorials/breast_cancer.py"))
    printed = capsys.readouterr().out
    assert "binary (1 = malignant, 0 = benign)" in printed
    assert int(re.search(r"right for (\d+)%", printed)[1]) >= 90


@pytest.mark.notebook
@pytest.mark.parametrize(
    "path", sorted((ROOT / "tutorials").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_a_tutorial_runs(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    assert any(cell.get("outputs") for cell in notebook.cells), "commit it with its outputs"
    shutil.copy(ROOT / "tutorials/sharded_fit.py", tmp_path)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
