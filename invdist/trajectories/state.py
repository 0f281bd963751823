"""Which columns of a table are the state, once its clock and its labels are known."""

import re
from collections.abc import Sequence

import numpy as np

from invdist.errors import InputError
from invdist.trajectories import names
from invdist.trajectories.likelihoods import likelihood_columns
from invdist.trajectories.options import Doubts, Options, as_list, listed
from invdist.trajectories.tables import Table

FEW = 3  # So many variables or points are taken together; more are likelier a menu than a state.
CALLS_SHOWN = 5


def picked_columns(table: Table, options: Options) -> dict[int, str]:
    """Those that `columns` names, with their names. A point, such as a body part, stands for its coordinates."""
    picked: dict[int, str] = {}
    points = names.points_among(dict(enumerate(table.names))) if options.columns is not None else {}
    for name in as_list(options.columns):
        if isinstance(name, str) and table.find(name) is None and name and names.point_named(name) in points:
            found = [(i, table.names[i]) for i in points[names.point_named(name)]]
        elif isinstance(name, str) and table.find(name) is None and len(points) > 1:
            raise InputError(f"columns= names {name!r}, but that is no column, and the points are {_listed(points)}.")
        else:
            found = [table.named(name, "columns")]
        if any(column in picked for column, _ in found):
            raise InputError(f"columns= names {name!r} twice. The variables need different names.")
        picked.update(found)
    return picked


def choose_state(table: Table, candidates: list[int], plain: bool, tracked: bool, doubts: Doubts) -> list[int]:
    """The variables among the candidates.

    Args:
        plain: Whether the table has only a time, a trajectory and these. It is then taken whole.
        tracked: Whether it has a column of trajectories.
    """
    points = names.points_among({i: table.names[i] for i in candidates})
    position = points.get("", []) if len(points) != 1 else next(iter(points.values()))
    extras = [i for i in candidates if i not in position]
    measures = table.where(names.is_measure, extras)
    if position and (len(measures) >= FEW or (not plain and (measures or not extras))):
        if extras:
            table.notes.append(
                f"Took the position {table.listed(position)} for the state. "
                f"To have any of {table.listed(extras, 6)}, list the variables with columns=."
            )
        return position
    if plain:
        return candidates
    if len(points) > FEW:
        central = [p for hint in ("body", "thorax|torso", "cent") for p in points if re.search(hint, p)]
        doubts.add(
            f"The table tracks {len(points)} points: {_listed(points)}. Pick those that make the state with columns=.",
            {"columns": [(central or [*filter(None, points)])[0]]},
        )
    elif points and likelihood_columns(table):
        coordinates = [i for columns in points.values() for i in columns]
        if extras := [i for i in candidates if i not in coordinates]:
            table.notes.append(f"Took the tracked points for the state, and skipped {table.listed(extras, 6)}.")
        return coordinates
    elif len(candidates) > FEW and table.clock is None and (tracked or _measured_apart(table, candidates)):
        menu = [[table.names[i] for i in position]] if position else [[table.names[i]] for i in candidates]
        doubts.add(
            f"Any of {table.listed(candidates, 40)} could be the state. List its variables with columns=; "
            "log=True takes their logarithms.",
            *({"columns": choice} for choice in menu[: CALLS_SHOWN if len(menu) <= CALLS_SHOWN else 1]),
        )
    return candidates


def _measured_apart(table: Table, columns: Sequence[int]) -> bool:
    """Whether the columns have their gaps in different rows, so that each further one costs data."""
    gaps = [np.isnan(values) for i in columns if (values := table.numbers_if_any(i)) is not None]
    return any((gap != gaps[0]).any() for gap in gaps)


def _listed(points: dict[str, list[int]]) -> str:
    return listed(list(points), 40)
