"""Imports point one way."""

import ast
import sys
from importlib.util import resolve_name

import pytest

from tests.support.running import ROOT

PACKAGE = ROOT / "gadgets/exact_grappa"
RANKS = {"core": 0, "mrd": 1, "stages": 2, "hosts": 3, "study": 3, "cli": 4}


def imports(layer):
    for path in (PACKAGE / layer).rglob("*.py"):
        package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield resolve_name("." * node.level + (node.module or ""), package)


@pytest.mark.parametrize("layer", RANKS)
def test_a_layer_imports_only_those_below(layer):
    used = {name.split(".")[1] for name in imports(layer) if name.startswith("exact_grappa.")}
    assert all(RANKS[other] < RANKS[layer] for other in used & RANKS.keys() - {layer})


def test_core_needs_only_numerical_libraries():
    used = {name.split(".")[0] for name in imports("core")} - sys.stdlib_module_names
    assert used == {"exact_grappa", "numpy", "scipy", "pywt", "threadpoolctl"}
