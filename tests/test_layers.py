"""The design, as rules about imports. docs/architecture.md gives it in words."""

import ast
import subprocess
import sys
from importlib.util import resolve_name

import pytest

from tests.helpers import ROOT

PACKAGE = "torch_mixed_mssl"
# From the bottom up. A folder in these lists is entered through its __init__.
LAYERS = [
    "ops", "links", "distributions", "community", "model", "hierarchical", "infer", "tables",
    "random_effects", "results", "estimator", "metrics", "simulation", "plots",
]  # fmt: skip
SUBPACKAGES = [
    "problem", "effects", "community",
    "factors", "reading", "steps", "solving", "tuning", "uncertainty",
    "posterior", "progress", "results", "predictive", "diagnostics", "sampling", "mcecm",
]  # fmt: skip
FILES = [path.relative_to(ROOT) for path in sorted((ROOT / PACKAGE).rglob("*.py"))]
FILES = [path for path in FILES if path.parts[1] != "__init__.py"]


def place(path):
    return [part for part in path.with_suffix("").parts[1:] if part != "__init__"]


def imports(path):
    """The modules that a file imports from, each as a list of names."""
    for node in ast.walk(ast.parse((ROOT / path).read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            name = "." * node.level + (node.module or "")
            module = resolve_name(name, ".".join(path.parts[:-1])).split(".")
            yield from [module] if node.module else ([*module, x.name] for x in node.names)


def faults(own, target):
    """What is wrong with an import of ``target`` from ``own``, both within the package."""
    depth, order = (1, SUBPACKAGES) if own[:1] == target[:1] == ["infer"] else (0, LAYERS)
    if len(own) <= depth or own[: depth + 1] == target[: depth + 1]:
        return []
    if len(target) <= depth or order.index(target[depth]) > order.index(own[depth]):
        return ["points up"]
    # ops is a library of separate modules, and is entered by module.
    return ["reaches past the __init__"] * (len(target) > depth + 1 and target[0] != "ops")


@pytest.mark.parametrize("path", FILES, ids=lambda path: "/".join(place(path)))
def test_imports_point_down_and_enter_through_init_files(path):
    own, targets = place(path), list(imports(path))
    assert {tuple(t): f for t in targets if t[0] == PACKAGE and (f := faults(own, t[1:]))} == {}
    height, libraries = LAYERS.index(own[0]), {target[0] for target in targets}
    assert "pyro" not in libraries or height > LAYERS.index("links")
    assert not libraries & {"pandas", "sklearn", "scipy"} or height > LAYERS.index("infer")


@pytest.mark.parametrize(
    ("own", "target", "fault"),
    [
        ("tables.rows", "results", "points up"),
        ("infer.steps.e_step", "infer.solving", "points up"),
        ("estimator.estimator", "infer.solving", "reaches past the __init__"),
        ("infer.tuning.tuner", "infer.solving.solver", "reaches past the __init__"),
    ],
)
def test_the_rules_can_be_broken(own, target, fault):
    assert faults(own.split("."), target.split(".")) == [fault]


def test_tuning_a_program_loads_neither_pandas_nor_scikit_learn():
    code = """
import sys, torch
from torch_mixed_mssl import MCECM, MixedOutcomeModel
X = torch.randn(60, 3)
model = MixedOutcomeModel(["continuous"] * 2, lambda0=2, lambda1=1, xi0=2, xi1=1)
MCECM(model).tune(X, X[:, :2] + torch.randn(60, 2))
print([name for name in ("pandas", "sklearn") if name in sys.modules])
"""
    run = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert run.stdout == "[]\n", run.stderr
