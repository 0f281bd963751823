"""Tables that hold their runs side by side, one in each row or in each column."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from invdist.errors import InputError
from invdist.trajectories.columns import patterns, vocabulary
from invdist.trajectories.read_options import ReadOptions, listed
from invdist.trajectories.rows import Recording
from invdist.trajectories.table import Columns, DataTable, Texts

MANY_COLUMNS = 10  # Up to so many, a short table is as likely a few rows of one state.


def looks_wide(table: DataTable, columns: Sequence[int]) -> bool:
    """Whether unnamed columns outnumber the rows, or many rows end early, as padded runs do."""
    if table.headed or len(columns) <= MANY_COLUMNS:
        return False
    first, last = table.numbers(columns[0]), table.numbers(columns[-1])
    return len(columns) > len(first) or (np.isnan(last) & ~np.isnan(first)).mean() > 0.25


def runs_in_rows(table: DataTable, options: ReadOptions, picked: Sequence[int]) -> Recording:
    """Each row is a run of one variable. The times may head the columns, and labels may lead the rows."""
    if options.time is not None:
        raise InputError('With runs="rows", no column holds the time. Give step=, or head each column with its time.')
    labelling = [] if options.trajectory is None else [table.named(options.trajectory, "trajectory")[0]]
    columns = list(picked) or [i for i in range(len(table.names)) if i not in labelling]
    table.fetch(i for i in columns if i not in table.text_columns)
    if not picked and (skipped := [i for i in columns if _labels_rows(table, i, i == columns[0])]):
        table.notes.append(f"Skipped the column(s) of labels {table.listed(skipped)}.")
        columns = [i for i in columns if i not in skipped]
    if len(columns) < 2:
        raise InputError(f'With runs="rows", each row needs two values or more, and these have {len(columns)}.')
    values = np.stack([table.numbers(i) for i in columns], 1)
    times, top = None, 0
    if table.headed:
        try:
            times = np.array([float(table.names[i]) for i in columns])
        except ValueError:
            times = None
    elif len(values) > 1 and _is_clock(values[0]) and not _is_clock(values[1]):
        table.notes.append(f"Took {table.place(0)}, which rises evenly, for the times.")
        times, top = values[0], 1
    if times is None and options.step is None:
        raise options.error("Give the time between a run's values with step=, in place of the 1 here.", {"step": 1})
    count = len(columns)
    recording = Recording(
        ("x",),
        values[top:].reshape(-1, 1),
        None if options.step is not None or times is None else np.tile(times, len(values) - top),
        options.step,
        np.arange(len(values) - top).repeat(count),
        lambda row: f"{table.place(top + row // count)}, column {columns[row % count] + 1}",
        table.notes,
        backwards=bool(options.backwards),
        tabular=True,
    )
    return _without_padding(recording, count)


def runs_in_columns(recording: Recording) -> Recording:
    """Each column is a run of one variable; or each point, such as x1 and y1, is a run of its coordinates."""
    points = list(vocabulary.points_among(dict(enumerate(recording.names))).values())
    whole = sum(map(len, points)) == len(recording.names) and len({*map(len, points)}) == 1 < len(points)
    runs = points if whole else [[j] for j in range(len(recording.names))]
    count = len(recording.states)
    # Rows that were apart, by a label or by a clock that starts again, stay so.
    clock = recording.times if recording.ticks is None else recording.ticks
    labels = recording.labels
    if labels is None:
        joined = patterns.succession(count, None, clock).joined
        if clock is None and recording.apart is not None:
            joined = ~recording.apart
        labels = np.append(0, np.cumsum(~joined))
    stacked = replace(
        recording,
        names=tuple("xyz"[: len(runs[0])]),
        states=np.concatenate([recording.states[:, run] for run in runs]),
        times=None if recording.times is None else np.tile(recording.times, len(runs)),
        ticks=None if recording.ticks is None else np.tile(recording.ticks, len(runs)),
        labels=np.concatenate([labels + k * (labels.max() + 1) for k in range(len(runs))]),
        place=lambda row: f"{recording.place(row % count)} of {recording.names[runs[row // count][0]]!r}",
        apart=None,
        periods={
            axis: recording.periods[name]
            for axis, j in zip("xyz", runs[0], strict=False)
            if (name := recording.names[j]) in recording.periods
        },
    )
    return _without_padding(stacked, count)


def run_for_each_individual(table: DataTable) -> DataTable:
    """DeepLabCut's table of several animals side by side, as one with the animals below one another."""
    columns: dict[str, dict[str, int]] = {}
    for i, individual in table.individuals.items():
        if i not in table.text_columns:
            columns.setdefault(individual, {})[table.names[i].removeprefix(f"{individual}_")] = i
    if len(columns) > 1 and (landmarks := columns.pop("single", None)):  # DeepLabCut's name for what is no animal's.
        table.notes.append(f"Skipped the landmarks {table.listed(landmarks.values(), 6)}.")
    if len(columns) > 1:
        table.notes.append(f"Took each of {listed(list(columns))} for a trajectory.")
    parts, count = list(dict.fromkeys(part for own in columns.values() for part in own)), table.length()

    def stacked(sources: list[int | None]) -> np.ndarray:
        return np.concatenate([np.full(count, np.nan) if i is None else table.numbers(i) for i in sources])

    def load(numeric: Sequence[int], worded: Sequence[int]) -> Columns:
        sources = {j: [own.get(parts[j - 1]) if j else 0 for own in columns.values()] for j in (*numeric, *worded)}
        table.fetch(i for found in sources.values() for i in found if i is not None)
        kinds = {j: np.unique(stacked(sources[j]), return_inverse=True) for j in worded}
        return Columns(
            {j: stacked(sources[j]) for j in numeric},
            {j: Texts(codes, values.astype(str).tolist()) for j, (values, codes) in kinds.items()},
            lambda row: f"{table.place(row % count)} of {list(columns)[row // count]!r}",
        )

    labels = np.arange(len(columns)).repeat(count)
    return DataTable([table.names[0], *parts], load, [], [], table.notes, clock=0, labels=labels)


def _without_padding(recording: Recording, length: int) -> Recording:
    """Empty cells after a run's end are no gap in it."""
    filled = ~np.isnan(recording.states).all(1).reshape(-1, length)
    return recording.only(np.logical_or.accumulate(filled[:, ::-1], 1)[:, ::-1].ravel())


def _labels_rows(table: DataTable, column: int, leading: bool) -> bool:
    name = table.names[column]
    if column in table.text_columns or column in table.date_columns:
        return True
    values = table.numbers(column)
    if table.headed and (not name or name.startswith("Unnamed: ") or vocabulary.hints_individual(name)):
        return patterns.are_whole(values)
    counts = leading and len(values) > 2 and values[1] in (0, 1, 2) and (np.diff(values[1:]) == 1).all()
    return bool(counts) and not all(patterns.are_whole(table.numbers_if_any(i)) for i in range(len(table.names)))


def _is_clock(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return len(steps) > 1 and bool((steps > 0).all()) and np.ptp(steps) < 0.05 * steps.mean()
