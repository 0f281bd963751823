"""Arrays and named columns as a recording: which column is the time, which the trajectory, which the variables."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch

from invdist.errors import InputError
from invdist.trajectories.recording import Recording, row_number

TIME_NAMES = ("time", "times", "t", "timestamp")
TRAJECTORY_NAMES = ("trajectory", "trajectoryid", "traj", "trajid", "track", "trackid", "run", "runid", "id")


class Columns(NamedTuple):
    values: np.ndarray  # (rows, columns)
    labels: np.ndarray | None
    place: Callable[[int], str] = row_number
    apart: np.ndarray | None = None  # Whether something was skipped between each row and the next.


@dataclass
class Table:
    """Named columns. Only those chosen are converted: `load` takes the numeric ones and that of the trajectory."""

    names: list[str]
    load: Callable[[Sequence[int], int | None], Columns]
    text_columns: list[int]
    notes: list[str] = field(default_factory=list)


def recording_from(
    states: Any, time: Any, step: Any, trajectory: Any, columns: Sequence[str] | None, names: Sequence[str] | None
) -> Recording:
    if isinstance(states, str | bytes) or hasattr(states, "__fspath__"):
        raise InputError("Trajectories takes arrays or a DataFrame. For a file, use Trajectories.read(path).")
    if isinstance(states, Mapping) or hasattr(states, "columns"):
        recording = choose_columns(table_of(states), time, step, trajectory, columns)
    elif isinstance(time, str) or isinstance(trajectory, str) or columns is not None:
        rows, _, labels, _ = _rows(states, None)
        headings = list(names or default_names(rows.shape[1]))
        if len(headings) != rows.shape[1] or len(set(headings)) != len(headings):
            raise InputError(f"The {rows.shape[1]} columns need as many different names, not {headings}.")
        recording = choose_columns(table_of(dict(zip(headings, rows.T, strict=True))), time, step, trajectory, columns)
        recording.labels = labels if recording.labels is None else recording.labels
        return recording
    else:
        rows, times, labels, place = _rows(states, time)
        if trajectory is not None:
            if labels is not None:
                raise InputError("The states are already split into trajectories. Leave out trajectory=.")
            labels = _as_labels(trajectory, "trajectory")
        recording = Recording(default_names(rows.shape[1]), rows, times, step, labels, place)
    if names is not None:
        recording.names = tuple(map(str, [names] if isinstance(names, str) else names))
    return recording


def as_runs(recording: Recording, runs: Any) -> Recording:
    """The same values as runs of one variable, each a row or a column of the table."""
    if runs is None:
        return recording
    if runs not in ("rows", "columns"):
        raise InputError(f'runs must be "rows" or "columns", not {runs!r}.')
    values = recording.states if runs == "rows" else recording.states.T
    times = None if recording.times is None or runs == "rows" else np.tile(recording.times, len(values))
    labels = np.arange(len(values)).repeat(values.shape[1])
    return Recording(("x",), values.reshape(-1, 1), times, recording.step, labels, notes=recording.notes)


def default_names(count: int) -> tuple[str, ...]:
    return tuple(f"x{i + 1}" for i in range(count))


def table_of(frame: Any) -> Table:
    """A DataFrame, or a mapping from names to columns."""
    if any(name is not None for name in getattr(getattr(frame, "index", None), "names", ())):
        frame = frame.reset_index()  # A named index is usually the time or the trajectory.
    keys = list(frame.columns if hasattr(frame, "columns") else frame)
    if not isinstance(keys[0] if keys else "", str | int):
        raise InputError("The columns have names in several levels. Give each column one name.")
    shapes = {np.shape(frame[key]) for key in keys}
    if len(set(keys)) == len(keys) and (len(shapes) != 1 or len(min(shapes)) != 1):
        raise InputError(f"The columns must be one-dimensional and of one length, not of shapes {sorted(shapes)}.")

    def load(chosen: Sequence[int], label: int | None) -> Columns:
        values = np.stack([_as_numbers(frame[keys[i]], f"Column {keys[i]!r}") for i in chosen], 1)
        return Columns(values, None if label is None else _as_labels(frame[keys[label]], f"Column {keys[label]!r}"))

    firsts = [next(iter(frame[key]), None) for key in keys]
    text = [i for i, value in enumerate(firsts) if isinstance(value, str) and value[:1].isalpha()]
    return Table([str(key).strip() for key in keys], load, text)


def choose_columns(table: Table, time: Any, step: Any, trajectory: Any, columns: Sequence[str] | None) -> Recording:
    if repeated := [name for i, name in enumerate(table.names) if name and name in table.names[:i]]:
        raise InputError(f"Two columns are named {repeated[0]!r}. Rename one.")
    chosen = [_named(table, name, "columns") for name in ([columns] if isinstance(columns, str) else columns or ())]
    time_at = None if time is None else _named(table, time, "time")
    label_at = None if trajectory is None else _named(table, trajectory, "trajectory")
    if time is None:
        time_at = _recognised(table, TIME_NAMES, "time", [*chosen, label_at])
    if trajectory is None:
        label_at = _recognised(table, TRAJECTORY_NAMES, "trajectory", [*chosen, time_at])
    others = [i for i in range(len(table.names)) if i not in (time_at, label_at)]
    if time is None and time_at is not None and step is not None:
        table.notes.append(f"Ignored the column {table.names[time_at]!r}, since step= was given.")
        time_at = None
    if time_at is None and step is None:
        raise InputError(
            f"None of the columns ({_listed(table)}) is called time or t. "
            "Name the time column with time=, or give the time between rows with step=."
        )
    # Without times, a column of text may be all that tells the trajectories apart, and must not be passed over.
    if not chosen and time_at is not None and (text := [i for i in others if i in table.text_columns]):
        table.notes.append(f"Skipped the column(s) of text {', '.join(repr(table.names[i]) for i in text)}.")
        others = [i for i in others if i not in text]
    chosen = chosen or others
    if not chosen:
        raise InputError(f"The columns ({_listed(table)}) hold no variable besides the time and the trajectory.")
    values, labels, place, apart = table.load(chosen if time_at is None else [*chosen, time_at], label_at)
    times = None if time_at is None else values[:, -1]
    kept = [j for j, i in enumerate(chosen) if columns or not _is_row_counter(table, i, values[:, j])]
    if label_at is not None and labels is not None and len(labels) > 1 and len(np.unique(labels)) == len(labels):
        raise InputError(
            f"The column {table.names[label_at]!r} was taken for the trajectory, but differs in every row. "
            "Remove or rename it, or name the right one with trajectory=."
        )
    names = tuple(table.names[chosen[j]] for j in kept)
    return Recording(names, values[:, kept], times, step, labels, place, table.notes, apart)


def _listed(table: Table) -> str:
    return ", ".join(repr(name[:30]) for name in table.names[:12]) + (", ..." if len(table.names) > 12 else "")


def _named(table: Table, name: Any, option: str) -> int:
    if not isinstance(name, str | int):
        raise InputError(f"{option}= must name a column ({_listed(table)}), not be a {type(name).__name__}.")
    for same in (str.strip, lambda text: text.strip().casefold()):
        matches = [i for i, heading in enumerate(table.names) if same(heading) == same(str(name))]
        if len(matches) == 1:
            return matches[0]
    raise InputError(f"{option}= names {name!r}, but the columns are {_listed(table)}.")


def bare_name(name: str) -> str:
    """A column's name without its case, spacing or unit, as in "Time (s)", "time_s" or "track_ID"."""
    name = re.sub(r"\(.*\)|\[.*\]|[\s_/]+(m?s|sec|min|h)$", "", name.strip().casefold())
    return re.sub(r"[\s_.#\u200b-]", "", name)


def _recognised(table: Table, usual: Sequence[str], option: str, taken: Sequence[int | None]) -> int | None:
    bare = dict(enumerate(map(bare_name, table.names)))
    matches = [i for i, name in bare.items() if name in usual and i not in taken]
    # Beside a column called time, T is a variable; and so is id beside one called track.
    matches = [i for i in matches if len(bare[i]) > 2] or matches
    if len(matches) > 1:
        found = " and ".join(repr(table.names[i]) for i in matches)
        raise InputError(f"Each of the columns {found} could be the {option}. Name the right one with {option}=.")
    return matches[0] if matches else None


def _is_row_counter(table: Table, column: int, values: np.ndarray) -> bool:
    """Whether this is an index, such as the unnamed one that pandas and R save beside the data."""
    name = table.names[column]
    if name and not name.startswith("Unnamed: "):
        counter = name.casefold() in ("index", "row", "frame", "step") and (np.diff(values) == 1).mean() > 0.5
        if counter:
            table.notes.append(f"Skipped the column {name!r}, which counts the rows.")
        return bool(counter)
    if not (values == values.round()).all():
        raise InputError(f"Column {column + 1} has no name. Name it, or pick the variables with columns=.")
    table.notes.append(f"Skipped column {column + 1}, which has no name and holds row numbers.")
    return True


def _rows(states: Any, time: Any) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None, Callable[[int], str]]:
    """One array or several as rows, with each row's time and trajectory."""
    several = isinstance(states, list | tuple) and len(states) > 0 and _as_numbers(states[0], "states").ndim == 2
    if not several:
        states = _as_numbers(states, "states")
        if states.ndim in (1, 2):
            times = None if time is None else _as_numbers(time, "time")
            return states[:, None] if states.ndim == 1 else states, times, None, row_number
        if states.ndim != 3 or not len(states):
            raise InputError(f"states must be (rows, d) or (trajectories, rows, d), not of shape {states.shape}.")
    parts = [_as_numbers(part, "states") for part in states]
    if len({part.shape[1:] for part in parts}) > 1:
        raise InputError("Every trajectory must be a (rows, d) array with the same number d of variables.")
    lengths = [len(part) for part in parts]
    labels, begins = np.repeat(np.arange(len(parts)), lengths), np.cumsum([0, *lengths])
    times = None
    if time is not None:
        separate = hasattr(time, "__len__") and len(time) > 0 and np.ndim(time[0]) > 0
        clocks = [_as_numbers(t, "time") for t in time] if separate else [_as_numbers(time, "time")] * len(parts)
        if [clock.shape for clock in clocks] != [(length,) for length in lengths]:
            raise InputError(
                "time must have one value for each row of each trajectory. For a constant step, use step=."
            )
        times = np.concatenate(clocks)

    def place(row: int) -> str:
        return f"row {row - begins[labels[row]] + 1} of trajectory {labels[row] + 1}"

    return np.concatenate(parts), times, labels, place


def _as_array(values: Any) -> np.ndarray:
    return np.asarray(values.detach().cpu() if isinstance(values, torch.Tensor) else values)


def _as_numbers(values: Any, what: str) -> np.ndarray:
    try:
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(np.float64), np.nan)
        array = _as_array(values)
        if array.dtype.kind == "O" and hasattr(values, "isna"):
            array = np.where(values.isna(), np.nan, array)
        if array.dtype.kind not in "cmM":
            return array.astype(np.float64)
        cause = "it holds complex numbers" if array.dtype.kind == "c" else "convert dates and durations to seconds"
    except (TypeError, ValueError) as error:
        cause = str(error)[:120]
    raise InputError(f"{what} must hold real numbers only ({cause}). To leave a column out, pick others with columns=.")


def _as_labels(values: Any, what: str) -> np.ndarray:
    array = _as_array(values)
    missing = np.asarray(values.isna()) if hasattr(values, "isna") else array != array
    if missing.any():
        raise InputError(f"{what} has no value in {row_number(int(missing.argmax()))}. Each row needs its trajectory.")
    return array.astype(str) if array.dtype.kind == "O" else array
