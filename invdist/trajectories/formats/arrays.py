"""Arrays and DataFrames as a recording."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from invdist.errors import InputError
from invdist.trajectories.columns.roles import recording_of
from invdist.trajectories.columns.vocabulary import hints_frame, hints_time
from invdist.trajectories.formats import dates
from invdist.trajectories.formats.numerals import number
from invdist.trajectories.read_options import ReadOptions, as_list, naming
from invdist.trajectories.reweighting import log_weights_of
from invdist.trajectories.rows import Recording, row_number
from invdist.trajectories.table import Columns, DataTable, Texts, as_array, as_numbers, default_names


def recordings_from(states: Any, options: ReadOptions) -> dict[str, Recording]:
    """One recording, or one for each of several DataFrames, under the name that messages call it by."""
    if isinstance(states, Mapping) and states and all(hasattr(part, "columns") for part in states.values()):
        states = list(states.values())
    elif hasattr(states, "get_group"):  # pandas's groups.
        states = [part for _, part in states]
    elif isinstance(states, Iterator):
        states = list(states)
    by_name = all(isinstance(name, str) for name in (*as_list(options.time)[:1], *as_list(options.trajectory)[:1]))
    tables = list(map(_is_table, states)) if isinstance(states, list | tuple) and options.runs != "rows" else []
    if not (by_name and any(tables)):
        return {"": recording_from(states, options)}
    if not all(tables):
        headings = (str(name) for part in states for name in getattr(part, "columns", ()))
        if any(hints_time(name) or hints_frame(name) or name == "t" for name in headings):
            raise InputError("The list has tables with a clock, and bare arrays with no names. Give one kind.")
        return {"": recording_from(states, options)}
    if len({part.name for part in states if hasattr(part, "to_frame")}) > 1:
        raise InputError('The Series have different names. Join variables in a DataFrame; for runs, give runs="rows".')
    weights = [options.weights] * len(states) if isinstance(options.weights, str | None) else list(options.weights)
    if len(weights) != len(states):
        raise InputError(f"weights must name a column, or have an array for each of the {len(states)} tables.")
    found, short = {}, 0
    for k, (part, own) in enumerate(zip(states, weights, strict=True)):
        if not isinstance(part, Mapping) and len(part) < 2:
            short += 1
            continue
        with naming(name := f"table {k + 1}"):
            found[name] = recording_from(part, replace(options, weights=own))
    if not found:
        raise InputError("No table has two rows, and a transition takes two.")
    if short:
        next(iter(found.values())).notes.append(f"Skipped {short} other table(s) of fewer than two rows.")
    return found


def _is_table(part: Any) -> bool:
    """A DataFrame, a mapping of columns, or a Series that is not one row of a DataFrame."""
    if hasattr(part, "to_frame"):
        return part.index.dtype.kind in "iufmM"
    return hasattr(part, "columns") or isinstance(part, Mapping)


def recording_from(states: Any, options: ReadOptions) -> Recording:
    time, trajectory = options.time, options.trajectory
    first = states[0] if isinstance(states, list | tuple) and states else None
    if (
        isinstance(states, str | bytes | PathLike)
        or isinstance(first, PathLike)
        or (isinstance(first, str) and number(first) is None)
    ):
        raise InputError("Trajectories takes arrays or a DataFrame. For a file, use Trajectories.read(path).")
    if hasattr(states, "to_frame") and time is None and options.step is None:
        states = states.to_frame(states.name or "x1")  # A Series, whose index may be its clock.
    if isinstance(states, Mapping) or hasattr(states, "columns"):
        recording = recording_of(table_of(states), options)
    elif options.runs is not None:
        recording = _side_by_side(states, options)
    elif (
        isinstance(time, str)
        or isinstance(trajectory, str)
        or options.columns is not None
        or isinstance(options.weights, str)
    ):
        rows, _, labels, _ = _rows(states, None, [])
        if labels is not None and not isinstance(options.weights, str | None):
            options = replace(options, weights=_end_to_end(options.weights, labels))
        return recording_of(table_of_array(rows, options.names, labels), options)
    else:
        notes: list[str] = []
        rows, times, labels, place = _rows(states, time, notes)
        if options.kT is not None:
            raise InputError("kT= needs a table with a column of the bias. For arrays, give weights=exp(bias / kT).")
        log_weights = None
        if options.weights is not None:
            log_weights = log_weights_of(_end_to_end(options.weights, labels), place, len(rows))
        if trajectory is not None:
            if labels is not None:
                raise InputError("The states are already split into trajectories. Leave out trajectory=.")
            labels = _as_labels(trajectory, "trajectory")
        recording = Recording(default_names(rows.shape[1]), rows, times, options.step, labels, place, notes)
        recording.backwards, recording.log_weights = bool(options.backwards), log_weights
        if options.likelihood is not None:
            raise InputError("likelihood= needs a table with a column of likelihoods, and these are bare arrays.")
    if options.names is not None:
        names = tuple(map(str, as_list(options.names)))
        renamed = dict(zip(recording.names, names, strict=False))
        recording.names = names
        recording.periods = {renamed.get(name, name): period for name, period in recording.periods.items()}
    return recording


def _end_to_end(weights: Any, labels: np.ndarray | None) -> np.ndarray:
    """The weights of all the rows, which may be given as an array for each trajectory."""
    if labels is None or not np.iterable(weights) or not np.ndim(next(iter(weights), 0)):
        return as_numbers(weights, "weights")
    parts = [as_numbers(part, "weights") for part in weights]
    if [part.shape for part in parts] != [(length,) for length in np.bincount(labels)]:
        raise InputError("weights must have one value for each row of each trajectory.")
    return np.concatenate(parts)


def _side_by_side(states: Any, options: ReadOptions) -> Recording:
    """A 2D array, or lists of any lengths, with a run of one variable in each row or column."""
    ragged = isinstance(states, list | tuple) and options.runs == "rows"
    runs = [as_numbers(run, "states") for run in states] if ragged else as_numbers(states, "states")
    runs = list(np.atleast_1d(runs if options.runs == "rows" else np.transpose(runs))) if not ragged else runs
    if not len(runs) or any(run.ndim != 1 for run in runs):
        raise InputError(f"With runs={options.runs!r}, the states must be a two-dimensional array.")
    if isinstance(options.time, str) or options.trajectory is not None or options.columns is not None:
        return recording_of(table_of_array(as_numbers(states, "states"), None), options)
    notes: list[str] = []
    rows, times, labels, place = _rows([run[:, None] for run in runs], options.time, notes)
    return Recording(("x",), rows, times, options.step, labels, place, notes, backwards=bool(options.backwards))


def table_of_array(rows: np.ndarray, names: Any, labels: np.ndarray | None = None) -> DataTable:
    headings = as_list(names) or list(default_names(rows.shape[1]))
    if len(headings) != rows.shape[1] or len(set(headings)) != len(headings):
        raise InputError(f"The {rows.shape[1]} columns need as many different names, not {headings}.")
    table = table_of(dict(zip(headings, rows.T, strict=True)))
    table.headed, table.labels = names is not None, labels
    return table


def table_of(frame: Any) -> DataTable:
    """A DataFrame, or a mapping from names to columns."""
    keys = list(frame.columns if hasattr(frame, "columns") else frame)
    deeplabcut = "coords" in getattr(getattr(frame, "columns", None), "names", ())  # As DeepLabCut's are.
    if not deeplabcut and not isinstance(keys[0] if keys else "", str | int | float):
        raise InputError("The columns have names in several levels. Give each column one name.")
    if len(set(keys)) < len(keys):
        raise InputError(f"Two columns are named {max(keys, key=keys.count)!r}. Rename one.")
    named = {"_".join(map(str, key[1:])) if deeplabcut else str(key).strip(): frame[key] for key in keys}
    named = {name: column for name, column in _index_of(frame, deeplabcut).items() if name not in named} | named
    names, columns = list(named), list(named.values())
    shapes = {np.shape(column) for column in columns}
    if len(shapes) != 1 or len(min(shapes)) != 1:
        raise InputError(f"The columns must be one-dimensional and of one length, not of shapes {sorted(shapes)}.")
    if min(shapes)[0] < 2:
        raise InputError(f"The data have {min(shapes)[0]} row(s), and a transition takes two.")

    def numbers(i: int) -> np.ndarray | InputError:
        try:
            return as_numbers(columns[i], f"Column {names[i]!r}")
        except InputError as error:
            return error

    def load(numeric: Sequence[int], worded: Sequence[int]) -> Columns:
        return Columns({i: numbers(i) for i in numeric}, {i: _as_texts(columns[i]) for i in worded})

    firsts = [next((value for value in column if str(value) not in ("nan", "NaT", "None")), None) for column in columns]
    timed = [i for i, column in enumerate(columns) if getattr(getattr(column, "dtype", None), "kind", "") in ("m", "M")]
    dated = [i for i, value in enumerate(firsts) if i in timed or dates.is_date_or_time(str(value))]
    text = [i for i, value in enumerate(firsts) if isinstance(value, str) and value[:1].isalpha() and i not in dated]
    table = DataTable(names, load, text, dated, headed=keys != list(range(len(keys))))
    table.clock = 0 if deeplabcut and names[0] == "frame" else None
    if deeplabcut and frame.columns.names[1] == "individuals":
        table.individuals = {len(names) - len(keys) + j: str(key[1]) for j, key in enumerate(keys)}
    return table


def _index_of(frame: Any, deeplabcut: bool) -> dict[str, Any]:
    """The levels of a DataFrame's index that mean something: those with a name, and dates."""
    index = getattr(frame, "index", None)
    levels = {}
    for k, name in enumerate(getattr(index, "names", ())):
        level = frame.index.get_level_values(k)
        if name is not None or deeplabcut or level.dtype.kind in "mM":
            levels[str(name if name is not None else "frame" if deeplabcut else "time")] = level
        elif frame.index.nlevels > 1:  # As pandas.concat gives, with a key for each part.
            levels["index" if k else "trajectory"] = level
    return levels


def _rows(
    states: Any, time: Any, notes: list[str]
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None, Callable[[int], str]]:
    """One array or several as rows, with each row's time and trajectory."""
    several = isinstance(states, list | tuple) and len(states) > 0 and as_numbers(states[0], "states").ndim == 2
    if not several:
        states = as_numbers(states, "states")
        if states.ndim in (1, 2):
            times = None if time is None else _as_times([time], notes)
            return states[:, None] if states.ndim == 1 else states, times, None, row_number
        if states.ndim != 3 or not len(states):
            raise InputError(f"states must be (rows, d) or (trajectories, rows, d), not of shape {states.shape}.")
    parts = [as_numbers(part, "states") for part in states]
    if len({part.shape[1:] for part in parts}) > 1:
        raise InputError("Every trajectory must be a (rows, d) array with the same number d of variables.")
    lengths = [len(part) for part in parts]
    labels, begins = np.repeat(np.arange(len(parts)), lengths), np.cumsum([0, *lengths])
    times = None
    if time is not None:
        separate = hasattr(time, "__len__") and len(time) > 0 and np.ndim(time[0]) > 0
        clocks = list(time) if separate else [time] * len(parts)
        if [tuple(np.shape(clock)) for clock in clocks] != [(length,) for length in lengths]:
            raise InputError(
                "time must have one value for each row of each trajectory. For a constant step, use step=."
            )
        times = _as_times(clocks, notes)

    def place(row: int) -> str:
        return f"row {row - begins[labels[row]] + 1} of trajectory {labels[row] + 1}"

    return np.concatenate(parts), times, labels, place


def _as_times(clocks: Sequence[Any], notes: list[str]) -> np.ndarray:
    """The clocks end to end, as numbers, be they dates or durations."""
    first = as_array(clocks[0])
    if first.ndim != 1 or not (first.dtype.kind in "mM" or any(dates.is_date_or_time(str(t)) for t in first[:1])):
        parts = [as_numbers(clock, "time") for clock in clocks]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)
    codes, spellings = _as_texts(np.concatenate([as_array(clock) for clock in clocks]))
    try:
        times, unit = dates.elapsed(dates.microseconds(spellings, None)[codes])
    except ValueError:
        raise InputError("time must hold numbers, or dates such as 2024-02-29 13:05:00.") from None
    notes.append(f"Time is in {unit}.")
    return times


def _missing(values: Any, array: np.ndarray) -> np.ndarray:
    return np.asarray(values.isna()) if hasattr(values, "isna") else array != array


def _as_texts(values: Any) -> Texts:
    array = as_array(values)
    missing = _missing(values, array)
    kinds, codes = np.unique(array.astype(str) if array.dtype.kind == "O" else array, return_inverse=True)
    if array.dtype.kind in "mM":
        kinds = kinds.astype("M8[us]") if array.dtype.kind == "M" else np.datetime64(0, "us") + kinds.astype("m8[us]")
    return Texts(np.where(missing, len(kinds), codes), [*kinds.astype(str).tolist(), ""])


def _as_labels(values: Any, what: str) -> np.ndarray:
    array = as_array(values)
    if (missing := _missing(values, array)).any():
        raise InputError(f"{what} has no value in {row_number(int(missing.argmax()))}. Each row needs its trajectory.")
    return array.astype(str) if array.dtype.kind == "O" else array
