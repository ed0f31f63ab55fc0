"""Imports point one way. Every import counts: lazy ones, and those for type checkers too."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import wmlmc

ROOT = Path(wmlmc.__file__).parent
MAY_IMPORT = {
    "multilevel": set(),
    "expressions": set(),
    "process": {"multilevel", "expressions"},
    "_kernels": {"multilevel", "expressions", "process"},
    "simulators": {"multilevel", "_kernels"},
    "reference": {"multilevel", "expressions", "process", "_kernels", "simulators"},
    "pricing": {"multilevel", "expressions", "process", "_kernels", "reference"},
    "diagnostics": {"multilevel"},
    "problems": {"multilevel", "_kernels", "simulators", "reference", "pricing"},
    "config": {"_kernels"},
    **{
        name: set()
        for name in ("_checks", "_labels", "_lazy", "_pyinstaller", "_warnings", "_version")
    },
}
EVERYONE_MAY_IMPORT = {"_checks", "_labels", "_lazy", "_warnings", "_version"}
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py*")
    if path.suffix in (".py", ".pyi") and path.parent / path.stem != ROOT / "__init__"
}


def imports_in(source):
    """Our own modules, without the package's name."""
    named = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            named |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "a relative import would hide from this test"
            for alias in node.names:
                member = f"{node.module}.{alias.name}"
                named.add(member if member.removeprefix("wmlmc.") in SOURCES else node.module)
    return {name.removeprefix("wmlmc.") for name in named if name.split(".")[0] == "wmlmc"}


GRAPH = {name: imports_in(path.read_text("utf-8")) for name, path in SOURCES.items()}


def test_hidden_imports_are_seen():
    source = "def f():\n    from wmlmc.pricing import path\nif X:\n    import wmlmc.config"
    assert imports_in(source) == {"pricing.path", "config"}


@pytest.mark.parametrize("layer", sorted({name.split(".")[0] for name in SOURCES}))
def test_a_layer_imports_only_those_below_it(layer):
    allowed = MAY_IMPORT[layer] | EVERYONE_MAY_IMPORT | {layer}
    assert not [
        (name, imported)
        for name, imports in GRAPH.items()
        for imported in imports
        if name.split(".")[0] == layer and imported.split(".")[0] not in allowed
    ]


def test_there_is_no_circle():
    try:
        order = list(TopologicalSorter(GRAPH).static_order())
    except CycleError as error:
        pytest.fail(" <- ".join(error.args[1]))
    assert order.index("multilevel.moments") < order.index("multilevel.estimator")
