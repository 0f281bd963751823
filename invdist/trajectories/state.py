"""Which columns of a table are the state, once its clock and its labels are known."""

import re
from collections.abc import Sequence

import numpy as np

from invdist.errors import InputError
from invdist.trajectories import bias, names, patterns
from invdist.trajectories.options import Doubts, Options, as_list, listed
from invdist.trajectories.patterns import Succession
from invdist.trajectories.tables import Table

FEWEST_STEPS = 4  # Fewer may be even, or all zero, by chance.
RISING_STEPS = 20  # A noisy variable goes one way so many times running once in half a million.
ROUNDING = 0.05  # Of a step: as uneven as the times of a video are, written to a thousandth of a second.
FEW = 3  # So many variables or points are taken together; more are likelier a menu than a state.
CALLS_SHOWN = 5
DOUBTFUL = 0.6  # The likelihood below which DeepLabCut, by default, leaves a point out of its own plots.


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


def likelihood_columns(table: Table) -> dict[int, str]:
    """Each column that rates the tracking of a point, with that point."""
    points = names.points_among(dict(enumerate(table.names)))
    rated = {i: names.confidence_of(name) for i, name in enumerate(table.names)} if points else {}
    return {i: point for i, point in rated.items() if point is not None and point in points}


def ratings_of(table: Table, state: Sequence[int]) -> dict[int, int]:
    """For each column of the state that has one, the column of its likelihood."""
    rating = {point: i for i, point in likelihood_columns(table).items()}
    places = {i: names.axis_of(table.names[i]) for i in state} if rating else {}
    return {i: rating[place[0]] for i, place in places.items() if place and place[0] in rating}


def without_unlikely(table: Table, options: Options, state: Sequence[int], values: np.ndarray) -> None:
    """Blank the values whose likelihood is below the user's threshold, or else say if many are low."""
    ratings = ratings_of(table, state)
    if options.likelihood is not None and not ratings:
        raise InputError(f"likelihood= was given, but no column rates the tracking of {table.listed(state)}.")
    least = DOUBTFUL if options.likelihood is None else options.likelihood
    low = np.zeros(values.shape, bool) if ratings else None
    for j, column in enumerate(state):
        if low is not None and column in ratings:
            low[:, j] = (table.numbers(ratings[column]) < least) & ~np.isnan(values[:, j])
    if low is not None and (count := low.any(1).sum()):
        if options.likelihood is None:
            table.notes.append(f"Kept {count} row(s) with a likelihood below {least}. likelihood={least} drops them.")
        else:
            table.notes.append(f"Took {count} row(s) with a likelihood below {least:g} as missing.")
            values[low] = np.nan


def possible_variables(table: Table, free: Sequence[int], rows: Succession) -> tuple[list[int], dict[str, list[int]]]:
    """The columns that could be variables, and the others under what they are instead."""
    beside = {*table.beside, *bias.bias_columns(table), *bias.energy_columns(table), *likelihood_columns(table)}
    calendar = table.where(names.is_calendar_part)
    others: dict[str, list[int]] = {}
    kept: list[int] = []
    steps = {}
    for column in free:
        if column in table.text_columns:
            kind = "of text"
        elif column in table.date_columns:
            kind = "of clocks or counters"
        elif column in beside:
            kind = "of energies, forces or likelihoods"
        elif (values := table.numbers_if_any(column)) is None:
            kind = None
        elif column in calendar and len(calendar) > 1 and patterns.are_whole(values):
            kind = "of clocks or counters"
        else:
            steps[column] = rows.steps(values)
            kind = _by_name(table.names[column], values, steps[column])
        (others.setdefault(kind, []) if kind else kept).append(column)
    measured = [i for i in kept if i in steps]
    noisy = any(not patterns.goes_one_way(steps[i]) and _is_rough(steps[i]) for i in measured)
    for kind, columns in (
        ("with no change along a trajectory", [i for i in measured if _is_still(table.numbers(i), steps[i])]),
        ("of clocks or counters", [i for i in measured if _ticks(table, i, steps[i], noisy)]),
    ):
        if len(columns) < len(kept):
            others.setdefault(kind, []).extend(columns)
            kept = [i for i in kept if i not in columns]
    return kept, {kind: columns for kind, columns in others.items() if columns}


def _by_name(name: str, values: np.ndarray, steps: np.ndarray) -> str | None:
    """What a column is, if its name says that it is no variable and its values agree."""
    if not name or name.startswith("Unnamed: "):
        return "of row numbers" if patterns.are_whole(values) else None
    if name.casefold() in ("index", "row", "n", "no", "#", "level_0") and 2 * (np.diff(values) == 1).sum() > len(steps):
        return "of row numbers"
    if (names.is_identifier(name) or names.is_frame(name)) and patterns.are_whole(values):
        return "of clocks or counters" if names.hints_frame(name) else "of identifiers"
    if names.is_calendar_part(name) and patterns.are_whole(values) and patterns.goes_one_way(steps):
        return "of clocks or counters"
    # A variable called s or age may rise all along, too, but it then has no even steps.
    hinted = names.hints_time(name) or names.hints_frame(name)
    if hinted and steps.any() and ((steps >= 0).all() or (steps <= 0).all()):
        even = patterns.tick(np.abs(steps[steps != 0])) is not None
        return "of clocks or counters" if even or {"time", "timestamp", "date"} & {*names.words(name)} else None
    return None


def _is_still(values: np.ndarray, steps: np.ndarray) -> bool:
    return (len(steps) >= FEWEST_STEPS and not steps.any()) or bool(np.isnan(values).all())


def _is_rough(steps: np.ndarray) -> bool:
    """Whether it turns round as often as noise makes it, which is at every other step."""
    return len(steps) >= RISING_STEPS and (steps[1:] * steps[:-1] < 0).mean() > 0.25


def _ticks(table: Table, column: int, steps: np.ndarray, noisy: bool) -> bool:
    """Whether a column moves as only a clock does: evenly, or always one way while other columns are noisy."""
    place = names.axis_of(table.names[column])
    if len(steps) < FEWEST_STEPS or (place and table.headed):
        return False
    onward = steps * np.sign(np.median(steps[: 10 * RISING_STEPS]))
    if (onward > 0).all():
        return (noisy and len(steps) >= RISING_STEPS) or patterns.tick(onward, ROUNDING) is not None
    # It may start again, from where it began, with each run.
    ahead, back = onward[onward > 0], onward[onward <= 0]
    if len(ahead) < max(patterns.MOSTLY * len(steps), 2 * FEWEST_STEPS) or (back == 0).any():
        return False
    values = table.numbers(column)
    again = values[1:][np.diff(values) * np.sign(np.median(steps)) < 0]
    return bool((again == values[0]).all()) and patterns.tick(ahead, ROUNDING) is not None


def choose_state(table: Table, candidates: list[int], plain: bool, tracked: bool, doubts: Doubts) -> list[int]:
    """The variables among the candidates.

    Args:
        plain: Whether the table has only a time, a trajectory and these. It is then taken whole.
        tracked: Whether it has a column of trajectories.
    """
    points = names.points_among({i: table.names[i] for i in candidates})
    position = points.get("", [])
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
