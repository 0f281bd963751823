"""The settings `sensitivity` and `sensitivity_parameters`: what they ask, and what is saved of the answers."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from invdist.errors import InputError, UntrustedWarning
from invdist.landscape.landscape import Landscape
from invdist.landscape.metrics import finite
from invdist.landscape.sensitivity.question import EPS
from invdist.landscape.sensitivity.result import Sensitivities
from invdist.snapshots.snapshots import Snapshots
from invdist.systems.factors import Factors
from invdist.systems.system import System
from invdist.tabular import Table
from invdist.trajectories.trajectories import Trajectories

MOST_MEANS = 3  # That `sensitivity=true` asks for, where there is one well.

Asked = tuple[Any, ...]  # The arguments of `Landscape.sensitivity`.


def check_request(status: Mapping[str, Any], source: System | Trajectories | Snapshots) -> None:
    """Refuse before the fit what could not be answered after it."""
    if not _wanted(status):
        return
    if not isinstance(source, System):
        raise InputError("A recording has no parameters. Leave sensitivity out, or give the model's equations.")
    parameters = _parameters(status)
    if parameters is None or (parameters := [name for name in parameters if name != EPS]):
        Factors(source, parameters)


def requested(status: Mapping[str, Any], land: Landscape) -> tuple[list[Asked], list[str] | None]:
    """The questions and their parameters. A model that names no parameters has its terms ranked."""
    asked, parameters = _wanted(status), _parameters(status)
    if asked and parameters is None and land.definition is not None and not land.definition.model.values():
        parameters = ["terms"]
    if asked not in (True, "terms"):
        words = [str(question).split(":") for question in ([asked] if isinstance(asked, str) else asked or [])]
        return [tuple(int(word) if word.isdecimal() else word for word in each) for each in words], parameters
    if len(land.wells()) == 1:
        plain = [name for name, is_angle in zip(land.names, land.box.periodic, strict=True) if not is_angle]
        return [("mean", name) for name in plain[:MOST_MEANS]], parameters
    joined = any((barrier.source, barrier.target) == (0, 1) for barrier in land.barriers())
    quantities = ["passage_time", "barrier"] if joined else ["passage_time"]
    return [("probability", 1), *((each, *pair) for each in quantities for pair in ((0, 1), (1, 0)))], parameters


def answer(land: Landscape, question: Asked, parameters: list[str] | None) -> Sensitivities:
    with warnings.catch_warnings(action="ignore", category=UntrustedWarning):  # Its notes say the same.
        return land.sensitivity(*question, parameters=parameters)


def as_metrics(found: Sensitivities) -> dict[str, Any]:
    rows = [
        {"parameter": name, "value": finite(value), "error": finite(error), "mark": found.marks.get(name)}
        for name, (value, error) in found.items()
    ]
    return {"quantity": found.quantity, "notes": found.notes, "rows": rows}


def joined_table(found: Sequence[Sensitivities]) -> Table:
    rows = [[one.quantity, *row] for one in found for row in one.table().rows]
    return Table(["quantity", *found[0].table().header], rows)


def _wanted(status: Mapping[str, Any]) -> Any:
    """Naming the parameters is asking too."""
    return status.get("sensitivity", bool(status.get("sensitivity_parameters")))


def _parameters(status: Mapping[str, Any]) -> list[str] | None:
    given = "terms" if status.get("sensitivity") == "terms" else None
    given = status.get("sensitivity_parameters") or given
    return None if given is None else list(map(str, given)) if isinstance(given, list) else [str(given)]
