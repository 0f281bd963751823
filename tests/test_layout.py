"""Imports point one way: up the list of layers, and never in a circle."""

import ast
import graphlib
from pathlib import Path

import invdist

LAYERS = [
    *("errors", "version", "seeds", "atomic", "text", "notation", "tabular", "progress"),
    *("checks", "estimate", "compiling", "undisturbed", "stage", "settings", "angles", "box"),
    *(
        "markov",
        "sampling",
        "trajectories",
        "snapshots",
        "simulation",
        "systems",
        "dynamics",
        "meshes",
        "networks",
        "series",
        "optimisers",
        "datamodules",
    ),
    *("objectives", "density", "wells", "passage", "landscape", "verdict", "solvers", "reference", "fitting"),
    *("scans", "report", "cli", "run"),
]
FORMER_HOMES = {"verdict.assessment"}  # They only pass on a name that a release documented.
PACKAGE = Path(invdist.__file__).parent
MODULES = {".".join(path.relative_to(PACKAGE).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}


def imported_by(path):
    """Every import counts: those inside functions, and those for type checkers too."""
    names = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        elif isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
    return {name.removeprefix("invdist.") for name in names if name.startswith("invdist.")} & MODULES.keys()


IMPORTS = {name: imported_by(path) for name, path in MODULES.items() if name != "__init__"}


def test_no_layer_imports_a_later_one():
    def rank(module):
        return LAYERS.index("solvers" if module in FORMER_HOMES else module.partition(".")[0])

    assert [(name, other) for name, others in IMPORTS.items() for other in others if rank(other) > rank(name)] == []


def test_no_modules_import_each_other_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(IMPORTS)
