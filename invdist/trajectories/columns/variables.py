"""Which columns of a table are its variables, once its clock and its labels are known."""

import re
from collections.abc import Sequence

import numpy as np

from invdist.errors import InputError
from invdist.trajectories.columns import bias, patterns, vocabulary
from invdist.trajectories.columns.patterns import Succession
from invdist.trajectories.read_options import Ambiguities, ReadOptions, as_list, listed
from invdist.trajectories.table import DataTable

TEXT, ROW_NUMBERS, CLOCKS, IDENTIFIERS = "of text", "of row numbers", "of clocks or counters", "of identifiers"
FEWEST_STEPS = 4  # Fewer may be even, or all zero, by chance.
RISING_STEPS = 20  # A noisy variable goes one way so many times running once in half a million.
FEW = 3  # So many variables or points are taken together; more are likelier a menu than a state.
CALLS_SHOWN = 5
LOW_LIKELIHOOD = 0.6  # The likelihood below which DeepLabCut, by default, leaves a point out of its own plots.
ROUNDING = 0.05  # Of a step: as uneven as the times of a video are, written to a thousandth of a second.


def possible_variables(
    table: DataTable, free: Sequence[int], rows: Succession, timed: bool
) -> tuple[list[int], dict[str, list[int]]]:
    """The columns that could be variables, and the others under what they are. `timed`: a clock is known."""
    auxiliary = {*table.auxiliary, *bias.bias_columns(table), *bias.energy_columns(table), *likelihood_columns(table)}
    calendar = table.where(vocabulary.is_calendar_part)
    others: dict[str, list[int]] = {}
    kept: list[int] = []
    steps = {}
    for column in free:
        if column in table.text_columns:
            kind = TEXT
        elif column in table.date_columns:
            kind = CLOCKS
        elif column in auxiliary:
            kind = "of energies, forces, flags or likelihoods"
        elif (values := table.numbers_if_any(column)) is None:
            kind = None
        elif column in calendar and len(calendar) > 1 and patterns.are_whole(values):
            kind = CLOCKS
        else:
            steps[column] = rows.steps(values)
            kind = _by_name(table.names[column], values, steps[column])
        (others.setdefault(kind, []) if kind else kept).append(column)
    measured = [i for i in kept if i in steps]
    noisy = any(not patterns.is_mostly_monotonic(steps[i]) and _is_rough(steps[i]) for i in measured)
    unplaced = table.where(lambda name: not (table.headed and vocabulary.axis_of(name)), measured)
    ticking = [
        i for i in unplaced if _ticks(table.numbers(i), steps[i], noisy, i == 0) or _counts(table.numbers(i), rows)
    ]
    if timed and not noisy and (phases := [i for i in ticking if not patterns.are_whole(table.numbers(i))]):
        # Without noise, a variable may move evenly too, as a phase does.
        table.notes.append(f"Kept {table.listed(phases)}, which moves as evenly as a clock. columns= can leave it out.")
        ticking = [i for i in ticking if i not in phases]
    for kind, columns in (
        ("with no values", [i for i in measured if np.isnan(table.numbers(i)).all()]),
        (
            "with no change along a trajectory",
            [i for i in measured if len(steps[i]) >= FEWEST_STEPS and not steps[i].any()],
        ),
        (CLOCKS, ticking),
        (IDENTIFIERS, [i for i in unplaced if i not in ticking and _never_repeats(table.numbers(i))]),
    ):
        if len(columns) < len(kept):
            others.setdefault(kind, []).extend(columns)
            kept = [i for i in kept if i not in columns]
        elif kind == CLOCKS and columns and not timed:
            table.notes.append(
                f"Kept {table.listed(columns)}, which moves as a clock does, for want of other variables."
            )
    return kept, {kind: columns for kind, columns in others.items() if columns}


def _by_name(name: str, values: np.ndarray, steps: np.ndarray) -> str | None:
    """What a column is, if its name says that it is no variable and its values agree."""
    if not name or name.startswith("Unnamed: "):
        return ROW_NUMBERS if patterns.are_whole(values) else None
    if name.casefold() in ("index", "row", "#", "level_0") and 2 * (np.diff(values) == 1).sum() > len(steps):
        return ROW_NUMBERS
    if (vocabulary.is_identifier(name) or vocabulary.is_frame(name)) and patterns.are_whole(values):
        return CLOCKS if vocabulary.hints_frame(name) else IDENTIFIERS
    if vocabulary.is_calendar_part(name) and patterns.are_whole(values) and patterns.is_mostly_monotonic(steps):
        return CLOCKS
    # A variable called s or age may rise all along, too, but it then has no even steps.
    hinted = vocabulary.hints_time(name) or vocabulary.hints_frame(name)
    if hinted and steps.any() and ((steps >= 0).all() or (steps <= 0).all()):
        even = patterns.tick(np.abs(steps[steps != 0])) is not None
        return CLOCKS if even or {"time", "timestamp", "date"} & {*vocabulary.words(name)} else None
    return None


def _is_rough(steps: np.ndarray) -> bool:
    """Whether it turns round as often as noise makes it, which is at every other step."""
    return len(steps) >= RISING_STEPS and (steps[1:] * steps[:-1] < 0).mean() > 0.25


def _ticks(values: np.ndarray, steps: np.ndarray, noisy: bool, leading: bool) -> bool:
    """Whether a column moves as only a clock does: evenly, or always one way while other columns are noisy."""
    if len(steps) < FEWEST_STEPS:
        return False
    jitter = ROUNDING if noisy or leading else 1e-6  # A slow variable with no noise is nearly even.
    onward = steps * np.sign(np.median(steps[: 10 * RISING_STEPS]))
    if (onward > 0).all():
        return (noisy and len(steps) >= RISING_STEPS) or patterns.tick(onward, jitter) is not None
    # It may start again, from where it began, with each run.
    ahead, back = onward[onward > 0], onward[onward <= 0]
    if len(ahead) < max(patterns.MOSTLY * len(steps), 2 * FEWEST_STEPS) or (back == 0).any():
        return False
    again = values[1:][np.diff(values) * np.sign(np.median(steps)) < 0]
    return bool((again == values[0]).all()) and patterns.tick(ahead, jitter) is not None


def _counts(values: np.ndarray, rows: Succession) -> bool:
    """Whether each trajectory has a stretch of whole numbers, each once, in whatever order."""
    if len(values) < RISING_STEPS or not patterns.are_whole(values):
        return False
    values = values[rows.order]
    steps = patterns.succession(len(values), np.append(0, np.cumsum(~rows.joined)), values).steps(values)
    return len(steps) >= RISING_STEPS and bool(steps.all()) and (steps == 1).mean() >= patterns.MOSTLY


def _never_repeats(values: np.ndarray) -> bool:
    """Whether no whole number comes twice, though in so narrow a range ten pairs would meet by chance."""
    if len(values) < RISING_STEPS or not patterns.are_whole(values) or not np.ptp(values) < len(values) ** 2 / 20:
        return False
    return len(np.unique(values)) == len(values)


def has_columns(table: DataTable, options: ReadOptions) -> bool:
    """Whether `columns` is given, and names only columns and points of this table."""
    points = vocabulary.points_among(dict(enumerate(table.names)))
    names = as_list(options.columns)
    return bool(names) and all(table.find(name) or vocabulary.point_named(str(name)) in points for name in names)


def picked_columns(table: DataTable, options: ReadOptions) -> dict[int, str]:
    """Those that `columns` names, with their names. A point, such as a body part, stands for its coordinates."""
    picked: dict[int, str] = {}
    points = vocabulary.points_among(dict(enumerate(table.names))) if options.columns is not None else {}
    for name in as_list(options.columns):
        if isinstance(name, str) and table.find(name) is None and name and vocabulary.point_named(name) in points:
            found = [(i, table.names[i]) for i in points[vocabulary.point_named(name)]]
        elif isinstance(name, str) and table.find(name) is None and len(points) > 1:
            raise InputError(f"columns= names {name!r}, but that is no column, and the points are {_listed(points)}.")
        else:
            found = [table.named(name, "columns")]
        if any(column in picked for column, _ in found):
            raise InputError(f"columns= names {name!r} twice. The variables need different names.")
        picked.update(found)
    return picked


def choose_state(
    table: DataTable, candidates: list[int], plain: bool, tracked: bool, ambiguities: Ambiguities
) -> list[int]:
    """The variables among the candidates.

    Args:
        plain: Whether the table has only a time, a trajectory and these. It is then taken whole.
        tracked: Whether it has a column of trajectories.
    """
    points = vocabulary.points_among({i: table.names[i] for i in candidates})
    position = points.get("", []) if len(points) != 1 else next(iter(points.values()))
    extras = [i for i in candidates if i not in position]
    measures = table.where(vocabulary.is_measure, extras)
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
        ambiguities.add(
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
        ambiguities.add(
            f"Any of {table.listed(candidates, 40)} could be the state. List its variables with columns=; "
            "log=True takes their logarithms.",
            *({"columns": choice} for choice in menu[: CALLS_SHOWN if len(menu) <= CALLS_SHOWN else 1]),
        )
    return candidates


def _measured_apart(table: DataTable, columns: Sequence[int]) -> bool:
    """Whether the columns have their gaps in different rows, so that each further one costs data."""
    gaps = [np.isnan(values) for i in columns if (values := table.numbers_if_any(i)) is not None]
    return any((gap != gaps[0]).any() for gap in gaps)


def _listed(points: dict[str, list[int]]) -> str:
    return listed(list(points), 40)


def likelihood_columns(table: DataTable) -> dict[int, str]:
    """Each column that rates the tracking of a point, with that point."""
    points = vocabulary.points_among(dict(enumerate(table.names)))
    rated = {i: vocabulary.confidence_of(name) for i, name in enumerate(table.names)} if points else {}
    return {i: point for i, point in rated.items() if point is not None and point in points}


def ratings_of(table: DataTable, state: Sequence[int]) -> dict[int, int]:
    """For each column of the state that has one, the column of its likelihood."""
    rating = {point: i for i, point in likelihood_columns(table).items()}
    places = {i: vocabulary.axis_of(table.names[i]) for i in state} if rating else {}
    return {i: rating[place[0]] for i, place in places.items() if place and place[0] in rating}


def mask_unlikely(table: DataTable, options: ReadOptions, state: Sequence[int], values: np.ndarray) -> None:
    """Blank the values whose likelihood is below the user's threshold, or else say if many are low."""
    ratings = ratings_of(table, state)
    if options.likelihood is not None and not ratings:
        raise InputError(f"likelihood= was given, but no column rates the tracking of {table.listed(state)}.")
    least = LOW_LIKELIHOOD if options.likelihood is None else options.likelihood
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
