import ast
from importlib.util import resolve_name

import pytest

from tests.helpers import ROOT

LAYERS = [
    "ops",
    "links",
    "distributions",
    "model",
    "infer",
    "estimator",
    "metrics",
    "simulation",
    "plots",
]
FILES = [path.relative_to(ROOT) for path in sorted((ROOT / "torch_mixed_mssl").rglob("*.py"))]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    forbidden = {f"torch_mixed_mssl.{above}" for above in LAYERS[LAYERS.index(layer) + 1 :]}
    forbidden |= {"pyro"} if layer in ("ops", "links") else set()
    files = [path for path in FILES if path.parts[1].removesuffix(".py") == layer]
    assert files
    for path in files:
        for node in ast.walk(ast.parse((ROOT / path).read_text())):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            if isinstance(node, ast.ImportFrom):
                module = resolve_name(
                    "." * node.level + (node.module or ""), ".".join(path.parts[:-1])
                )
                names = [f"{module}.{alias.name}" for alias in node.names]
            assert not [name for name in names if name.startswith(tuple(forbidden))], path
