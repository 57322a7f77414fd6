"""Imports point one way, and the tests mirror the source."""

import ast
import sys

import pytest

from tests.support.running import ROOT

PACKAGE = ROOT / "gadgets/exact_grappa"
LAYERS = [
    "common",
    *("core.kspace", "core.epi", "core.multiband", "core.coils", "core.covariance"),
    *("core.grappa", "core.propagation"),
    *("mrd", "formats", "assembly", "calibration", "gadgets", "hosts", "api", "tools", "cli"),
]


def imports(layer):
    for path in (PACKAGE / layer.replace(".", "/")).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


def folders(root):
    return {path.parent.relative_to(root).as_posix() for path in root.rglob("*.py")}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_below(layer):
    above = tuple(f"exact_grappa.{name}." for name in LAYERS[LAYERS.index(layer) + 1 :])
    assert [name for name in imports(layer) if name.startswith(above)] == []


def test_every_folder_is_in_a_layer():
    names = {name.replace("/", ".") for name in folders(PACKAGE)} - {".", "core"}
    assert [name for name in names if not name.startswith(tuple(LAYERS))] == []


def test_core_needs_only_numerical_libraries():
    used = {name.split(".")[0] for name in imports("core")} - sys.stdlib_module_names
    assert used == {"exact_grappa", "numpy", "scipy", "pywt"}


def test_the_tests_mirror_the_source():
    assert folders(ROOT / "tests") - folders(PACKAGE) == {
        "fuzz",
        "integration",
        "released",
        "support",
    }
