"""Which column of a table keeps the time."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from invdist.errors import InputError
from invdist.trajectories.columns import patterns, vocabulary
from invdist.trajectories.formats import dates
from invdist.trajectories.read_options import Ambiguities, ReadOptions
from invdist.trajectories.table import DataTable

WEEKENDS = 0.1  # Working days skip at a fifth of their steps, and are meant to be even; lost days are rarer.


class Clock(NamedTuple):
    column: int
    values: np.ndarray
    unit: str | None = None  # "frames", or that which dates were converted to.
    date_column: int | None = None  # Where the date stands apart from the time of day.


def clock_columns(table: DataTable, options: ReadOptions, free: Sequence[int]) -> list[int]:
    """The columns that could be the clock, going by their names, the likeliest first."""
    if options.time is not None:
        return [table.named(options.time, "time")[0]]
    if table.clock is not None and table.clock in free:
        return [table.clock]
    usual = table.where(lambda name: vocabulary.bare_name(name) in vocabulary.TIME_NAMES, free)
    # Beside a column called time, T is a variable.
    usual = table.where(lambda name: len(vocabulary.bare_name(name)) > 2, usual) or usual
    if len(usual) > 1 and options.step is None:
        cause = f"Each of the columns {table.listed(usual)} could be the time. Name the right one with time=."
        raise options.error(cause, *({"time": table.names[i]} for i in usual))
    parts = table.where(vocabulary.is_calendar_part, free)
    hinted = [i for i in table.where(vocabulary.hints_time, free) if len(parts) < 2 or i not in parts]
    times = [*usual, *(i for i in table.date_columns if i in free), *hinted]
    frames = table.where(vocabulary.hints_frame, free)
    return list(dict.fromkeys([*times, *frames] if options.step is None else [*frames, *times]))


def find_clock(
    table: DataTable, options: ReadOptions, candidates: Sequence[int], labels: np.ndarray | None
) -> Clock | None:
    """The first candidate whose values bear its name out. One with a usual name is believed, unless `step` is given."""
    for column in candidates:
        name = table.names[column]
        usual = (
            column == table.clock or column in table.date_columns or vocabulary.bare_name(name) in vocabulary.TIME_NAMES
        )
        if options.time is not None or (usual and options.step is None):
            return read_clock(table, options, column, labels)
        try:
            clock = read_clock(table, options, column, labels)
        except InputError:
            continue
        if (clock.unit == "frames" and vocabulary.is_frame(name)) or patterns.is_clock(clock.values, labels):
            return clock
    return None


def finer_clock(table: DataTable, clock: Clock, free: Sequence[int], labels: np.ndarray | None) -> Clock:
    """A column of frames in place of a clock that is rounded so coarsely that its times repeat."""
    steps = patterns.succession(len(clock.values), labels, clock.values).steps(clock.values)
    for column in table.where(vocabulary.hints_frame, free) if (steps == 0).any() else ():
        frames = table.numbers_if_any(column)
        if frames is None or not patterns.are_whole(frames):
            continue
        rows = patterns.succession(len(frames), labels, frames)
        counts, lapses = rows.steps(frames), rows.steps(clock.values)
        if counts.all() and (lapses >= 0).all() and (labels is not None or vocabulary.is_frame(table.names[column])):
            table.notes.append(
                f"{table.names[clock.column]!r} is rounded, and repeats, so {table.names[column]!r} is the clock. "
                f"A frame lasts about {lapses.sum() / counts.sum():.3g} {clock.unit or 'of its units'}."
            )
            return Clock(column, frames, "frames")
    return clock


def read_clock(table: DataTable, options: ReadOptions, column: int, labels: np.ndarray | None) -> Clock:
    name = table.names[column]
    if column not in table.date_columns:
        values = table.numbers(column)
        whole = patterns.are_whole(values)
        if not (whole and "date" in vocabulary.words(name) and 10**7 < np.nanmin(values) <= np.nanmax(values) < 10**8):
            return Clock(column, values, "frames" if whole and vocabulary.hints_frame(name) else None)
    # A date may stand in one column, and the time of day in another.
    others = [i for i in table.date_columns if i != column and _is_dated(table, i) != _is_dated(table, column)]
    other = others[0] if others else None
    day, hour = (column, other) if _is_dated(table, column) else (other, column)
    counts = None if day is None else _microseconds(table, options, day)
    if hour is not None and (counts is None or not (counts % dates.DAY > 0).any()):
        of_day = _microseconds(table, options, hour)
        if counts is not None:
            return Clock(hour, *dates.elapsed(counts + of_day), day)
        counts = of_day
        for rows in _rows_of_each(labels):
            counts[rows] = dates.over_midnight(counts[rows])
        if re.fullmatch(r"\d+:\d\d", example := max(table.texts(hour).spellings)):
            table.notes.append(f"Took times such as {example!r} for hours and minutes.")
    assert counts is not None
    return Clock(column, *dates.elapsed(counts))


def _rows_of_each(labels: np.ndarray | None) -> Sequence[np.ndarray | slice]:
    if labels is None:
        return [slice(None)]
    order = labels.argsort(kind="stable")
    return np.split(order, 1 + np.flatnonzero(np.diff(labels[order])))


def _is_dated(table: DataTable, column: int) -> bool:
    first = next((text for text in table.texts(column).spellings if text[:1].isalnum()), "")
    return not re.match(r"\d+(:| day)", first)


def _microseconds(table: DataTable, options: ReadOptions, column: int) -> np.ndarray:
    codes, spellings = table.texts(column)
    name = table.names[column]
    texts = ["" if vocabulary.is_missing(text) else text for text in spellings]
    try:
        return dates.microseconds(texts, options.dayfirst)[codes]
    except dates.AmbiguousDates:
        cause = f"Dates such as {spellings[0]!r} in column {name!r} may have the day or the month first. Say which."
        raise options.error(cause, {"dayfirst": True}, {"dayfirst": False}) from None
    except dates.InvalidDate as error:
        place = table.place(int((codes == error.args[0]).argmax())).capitalize()
        raise InputError(
            f"{place}: {spellings[error.args[0]][:40]!r} in column {name!r} is no date or time like the others. "
            "Write it as 2024-02-29 13:05:00."
        ) from None


def runs_backwards(table: DataTable, options: ReadOptions, clock: Clock, ambiguities: Ambiguities) -> bool:
    name = table.names[clock.column]
    if options.backwards is not None:
        return bool(options.backwards)
    if vocabulary.counts_back(name):
        table.notes.append(f"Took {name!r} to count back from the present, so its largest value comes first.")
    elif vocabulary.is_age(name):
        cause = f"{name!r} may grow with time, as an animal's age does, or count back, as that of a sediment does."
        if options.time is None and options.step is None:
            ambiguities.add(cause, {"backwards": False}, {"backwards": True})
        else:
            table.notes.append(f"{cause} Took it to grow; if not, give backwards=True.")
    return vocabulary.counts_back(name)


def ticks_for_step(
    table: DataTable, options: ReadOptions, clock: Clock, labels: np.ndarray | None
) -> np.ndarray | None:
    """With `step` given, the clock only orders the rows and shows which are missing, if it is fine enough."""
    name, values = table.names[clock.column], clock.values
    if options.time is not None and not patterns.are_whole(values):
        raise InputError(f"Both time= and step= were given, and {name!r} does not count frames. Give one.")
    steps = np.abs(patterns.succession(len(values), labels, values).steps(values))
    restarts = 0 if table.loaded.apart is None else table.loaded.apart.sum()
    unit = patterns.tick(steps[steps > 0])
    coarse = (steps == 0).sum() > restarts and not vocabulary.is_frame(name) and options.time is None
    if coarse or (clock.unit == "days" and unit and (steps > 1.5 * unit).mean() > WEEKENDS):
        table.notes.append(
            f"Ignored the column {name!r}, since step= was given, though it {'repeats' if coarse else 'skips days'}."
        )
        return None
    if unit is None:
        table.notes.append(f"The column {name!r} is an uneven clock. Since step= was given, it only orders the rows.")
    elif clock.unit != "frames" or unit != 1:
        table.notes.append(f"The column {name!r} is a clock. Took each {unit:.6g} of it for step={options.step:g}.")
    return values


def note_clock(table: DataTable, options: ReadOptions, clock: Clock) -> None:
    """Say which column gives the times, and in which unit, unless that is plain."""
    name = table.names[clock.column]
    if clock.unit == "frames" and options.time is None:
        table.notes.append(f"Time is counted in {name!r}. For another unit, give the time between rows with step=.")
    elif clock.unit not in (None, "frames"):
        columns = [i for i in (clock.date_column, clock.column) if i is not None]
        table.notes.append(f"Time is in {clock.unit}, from {table.listed(columns)}.")
    elif (
        options.time is None and clock.column != table.clock and vocabulary.bare_name(name) not in vocabulary.TIME_NAMES
    ):
        table.notes.append(f"Took the column {name!r} for the clock.")
