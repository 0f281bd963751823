"""Which columns of a table cannot be variables: text, clocks, identifiers and constants."""

from collections.abc import Sequence

import numpy as np

from invdist.trajectories import bias, names, patterns
from invdist.trajectories.likelihoods import likelihood_columns
from invdist.trajectories.patterns import Succession
from invdist.trajectories.tables import Table

TEXT, ROW_NUMBERS, CLOCKS, IDENTIFIERS = "of text", "of row numbers", "of clocks or counters", "of identifiers"
FEWEST_STEPS = 4  # Fewer may be even, or all zero, by chance.
RISING_STEPS = 20  # A noisy variable goes one way so many times running once in half a million.
ROUNDING = 0.05  # Of a step: as uneven as the times of a video are, written to a thousandth of a second.


def possible_variables(
    table: Table, free: Sequence[int], rows: Succession, timed: bool
) -> tuple[list[int], dict[str, list[int]]]:
    """The columns that could be variables, and the others under what they are. `timed`: a clock is known."""
    beside = {*table.beside, *bias.bias_columns(table), *bias.energy_columns(table), *likelihood_columns(table)}
    calendar = table.where(names.is_calendar_part)
    others: dict[str, list[int]] = {}
    kept: list[int] = []
    steps = {}
    for column in free:
        if column in table.text_columns:
            kind = TEXT
        elif column in table.date_columns:
            kind = CLOCKS
        elif column in beside:
            kind = "of energies, forces or likelihoods"
        elif (values := table.numbers_if_any(column)) is None:
            kind = None
        elif column in calendar and len(calendar) > 1 and patterns.are_whole(values):
            kind = CLOCKS
        else:
            steps[column] = rows.steps(values)
            kind = _by_name(table.names[column], values, steps[column])
        (others.setdefault(kind, []) if kind else kept).append(column)
    measured = [i for i in kept if i in steps]
    noisy = any(not patterns.goes_one_way(steps[i]) and _is_rough(steps[i]) for i in measured)
    unplaced = table.where(lambda name: not (table.headed and names.axis_of(name)), measured)
    ticking = [
        i for i in unplaced if _ticks(table.numbers(i), steps[i], noisy, i == 0) or _counts(table.numbers(i), rows)
    ]
    if timed and not noisy and (phases := [i for i in ticking if not patterns.are_whole(table.numbers(i))]):
        # Without noise, a variable may move evenly too, as a phase does.
        table.notes.append(f"Kept {table.listed(phases)}, which moves as evenly as a clock. columns= can leave it out.")
        ticking = [i for i in ticking if i not in phases]
    for kind, columns in (
        ("with no change along a trajectory", [i for i in measured if _is_still(table.numbers(i), steps[i])]),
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
    if (names.is_identifier(name) or names.is_frame(name)) and patterns.are_whole(values):
        return CLOCKS if names.hints_frame(name) else IDENTIFIERS
    if names.is_calendar_part(name) and patterns.are_whole(values) and patterns.goes_one_way(steps):
        return CLOCKS
    # A variable called s or age may rise all along, too, but it then has no even steps.
    hinted = names.hints_time(name) or names.hints_frame(name)
    if hinted and steps.any() and ((steps >= 0).all() or (steps <= 0).all()):
        even = patterns.tick(np.abs(steps[steps != 0])) is not None
        return CLOCKS if even or {"time", "timestamp", "date"} & {*names.words(name)} else None
    return None


def _is_still(values: np.ndarray, steps: np.ndarray) -> bool:
    return (len(steps) >= FEWEST_STEPS and not steps.any()) or bool(np.isnan(values).all())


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
