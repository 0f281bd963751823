"""Imports point one way: up the list of layers, and never in a circle."""

import ast
import graphlib
from collections import Counter
from pathlib import Path

import invdist

LAYERS = [
    *("errors", "version", "seeds", "atomic", "text", "notation", "tabular", "progress"),
    *("arrays", "checks", "estimate", "compiling", "undisturbed", "stage", "settings", "angles", "box"),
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
FORWARDING = {"verdict.assessment"}  # They only pass on a name that a release documented.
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
        return LAYERS.index("solvers" if module in FORWARDING else module.partition(".")[0])

    assert [(name, other) for name, others in IMPORTS.items() for other in others if rank(other) > rank(name)] == []


def test_no_modules_import_each_other_in_a_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(IMPORTS)


def test_no_answer_depends_on_where_a_landscape_came_from():
    """Only its file records the mode and the route."""
    asking = {
        name
        for name, path in MODULES.items()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if name.startswith(("density.", "wells.", "passage.", "landscape."))
        if isinstance(node, ast.Attribute)
        and node.attr in ("mode", "route")
        and ast.unparse(node.value) in ("land", "self")
    }
    assert asking == {"landscape.storage"}


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in MODULES.values())
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
