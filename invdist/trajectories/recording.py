"""Rows as they were recorded, and how they join into trajectories."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.ndimage import maximum_filter1d

from invdist.errors import InputError

MAX_VARIABLES = 1000
GAP_RATIO = 20  # A step this many times longer than all those near it is a pause in the recording.


def row_number(row: int) -> str:
    return f"row {row + 1}"


@dataclass
class Recording:
    """One row for each state. Exactly one of `times` and `step` is given; NaN marks a missing value."""

    names: tuple[str, ...]
    states: np.ndarray
    times: np.ndarray | None
    step: float | None
    labels: np.ndarray | None  # Which trajectory each row belongs to.
    place: Callable[[int], str] = row_number  # Where the user finds a row, for messages.
    notes: list[str] = field(default_factory=list)
    apart: np.ndarray | None = None  # Whether the file has an empty row, or the like, between each row and the next.


def join_rows(recording: Recording, every: int = 1) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The states, their times, their trajectory, and the step from each to the next (0 where there is none)."""
    _check(recording)
    if isinstance(every, bool) or not isinstance(every, int | np.integer) or every < 1:
        raise InputError(f"every must be a whole number, 1 or more, not {every!r}.")
    rows = np.arange(len(recording.states))
    index = _trajectory_index(recording)
    if (np.diff(index) < 0).any():
        rows = np.argsort(index, kind="stable")
    if recording.times is None:
        assert recording.step is not None
        times = (np.arange(len(rows)) - np.searchsorted(index[rows], index[rows])) * recording.step
        steps = np.full(len(rows) - 1, float(recording.step))
        if recording.labels is None and recording.apart is not None and recording.apart.any():
            recording.notes.append("With no times to show otherwise, each skipped row was taken for a break.")
            steps[recording.apart] = 0
    else:
        rows = _in_order_of_time(recording, recording.times, rows, index)
        times = recording.times[rows]
        steps = np.diff(times)
    if every > 1:
        kept = (np.arange(len(rows)) - np.searchsorted(index[rows], index[rows])) % every == 0
        breaks = np.append(0, np.cumsum(~(steps > 0)))[kept]
        rows, times = rows[kept], times[kept]
        steps = np.where(np.diff(breaks) == 0, np.diff(times), 0.0)
    states, index = recording.states[rows], index[rows]

    whole = ~(np.isnan(states).any(1) | np.isnan(times))
    if not whole.all():
        recording.notes.append(
            f"Skipped {(~whole).sum()} row(s) with a missing value, the first at "
            f"{recording.place(rows[~whole].min())}; no transition crosses them."
        )
    steps = np.where(whole[:-1] & whole[1:] & (np.diff(index) == 0), steps, 0.0)
    pauses = _pauses(steps)
    if pauses.any():
        recording.notes.append(
            f"Split at {pauses.sum()} gap(s) in time, over {GAP_RATIO} times the steps nearby, the first before "
            f"{recording.place(rows[1:][pauses].min())}; no transition crosses them."
        )
        steps[pauses] = 0
    if not steps.any():
        raise InputError(
            "The data hold no transition: no trajectory has two complete rows in succession. "
            "Check the time and trajectory columns, and leave out columns that are mostly empty."
        )
    alone = whole & (np.bincount(index)[index] == 1)
    if alone.any():
        recording.notes.append(
            f"Skipped {alone.sum()} row(s) that are alone in their trajectory, the first at "
            f"{recording.place(rows[alone].min())}."
        )
        whole &= ~alone
    if recording.times is not None and (even := _even_step(times[whole], steps)):
        recording.notes.append(f"The times are those of an even step, rounded. Took every step to be {even:.9g}.")
        steps[steps > 0] = even
    return states[whole], times[whole], index[whole], np.append(steps, 0.0)[whole][:-1]


def _check(recording: Recording) -> None:
    count, dim = recording.states.shape
    step = recording.step
    if (recording.times is None) == (step is None):
        raise InputError(
            "The data have no times. Name the time column with time=, or give the time between rows with step=."
            if step is None
            else "Both time= and step= were given. Give one."
        )
    if step is not None and (
        isinstance(step, bool) or not isinstance(step, int | float | np.number) or not 0 < step < math.inf
    ):
        raise InputError(f"step must be a positive number, not {step!r}.")
    if not 1 <= dim <= MAX_VARIABLES:
        raise InputError(
            f"The data have {dim} variables, and 1 to {MAX_VARIABLES} are possible. "
            "Each row must be one state, and each column one variable."
        )
    if count < 2:
        raise InputError(f"The data have {count} row(s), and a transition takes two.")
    if len(recording.names) != dim or len(set(recording.names)) != dim:
        raise InputError(f"The {dim} variables need {dim} different names, not {list(recording.names)}.")
    for name, values in (("time", recording.times), ("trajectory", recording.labels)):
        if values is not None and values.shape != (count,):
            raise InputError(f"{name} must have one value for each of the {count} rows, not shape {values.shape}.")
    for values in (recording.states, recording.times):
        if values is not None and np.isinf(values).any():
            row = np.argwhere(np.isinf(values))[0, 0]
            raise InputError(f"There is an infinite value at {recording.place(row)}. Remove it, or leave it empty.")


def _trajectory_index(recording: Recording) -> np.ndarray:
    """Number the trajectories in order of first appearance."""
    if recording.labels is not None:
        _, first, index = np.unique(recording.labels, return_index=True, return_inverse=True)
        return first.argsort().argsort()[index]
    restarts = np.zeros(len(recording.states), dtype=bool)
    if recording.times is not None:
        timed = np.flatnonzero(~np.isnan(recording.times))
        steps = np.diff(recording.times[timed])
        if (steps < 0).all():  # One trajectory, newest first.
            return restarts.astype(np.int64)
        restarts[timed[1:]] = steps < 0
        if restarts.sum() > len(restarts) / 4:
            raise InputError(
                f"Time goes back at {recording.place(int(restarts.argmax()))}, and at {restarts.sum() - 1} more rows. "
                "Sort the rows by time, or name the column that tells the trajectories apart with trajectory=."
            )
    if restarts.any():
        recording.notes.append(
            f"Split into {restarts.sum() + 1} trajectories where time goes back, first at "
            f"{recording.place(int(restarts.argmax()))}."
        )
    return restarts.cumsum()


def _in_order_of_time(recording: Recording, times: np.ndarray, rows: np.ndarray, index: np.ndarray) -> np.ndarray:
    def steps(rows: np.ndarray) -> np.ndarray:
        return np.where(np.diff(index[rows]) == 0, np.diff(times[rows]), np.nan)

    if (steps(rows) < 0).any():
        first = rows[1:][steps(rows) < 0].min()
        recording.notes.append(f"Sorted the rows by time, which first goes back at {recording.place(first)}.")
        rows = np.lexsort((times, index))
    if (repeats := np.flatnonzero(steps(rows) == 0)).size:
        one, other = rows[repeats[0] : repeats[0] + 2]
        raise InputError(
            f"One trajectory has the time {times[one]:g} at both {recording.place(one)} and {recording.place(other)}. "
            "Remove the repeat, save the times with more digits, or name the trajectory column with trajectory=."
        )
    return rows


def _even_step(times: np.ndarray, steps: np.ndarray) -> float | None:
    """The step, if it is constant but for the rounding of the times, as in 0.033, 0.067, 0.1."""
    taken = steps[steps > 0]
    even, unevenness = float(taken.mean()), np.ptp(taken)
    if not 1e-7 * even < unevenness < 0.2 * even:
        return None
    largest = np.abs(times).max()
    late = times[np.abs(times) > largest / 1.2]  # With a fixed number of digits, these have the fewest decimals.
    units = [unit for unit in 10.0 ** np.arange(3, -10, -1) if _multiples(late, unit)]
    single = float(np.spacing(np.float32(largest))) if (times == times.astype(np.float32)).all() else 0.0
    resolution = max([single, *(unit for unit in units if unit < 0.2 * even)])
    # Rounding errors do not add up along a trajectory, as true differences between steps would.
    lag = np.cumsum(np.where(steps > 0, steps - even, 0))
    lag -= np.append(0, lag)[np.maximum.accumulate(np.where(steps > 0, 0, np.arange(1, len(steps) + 1)))]
    return even if max(unevenness / 2, np.abs(lag).max() / 2) <= 1.001 * resolution else None


def _multiples(values: np.ndarray, unit: float) -> bool:
    return bool((np.abs(values / unit - np.round(values / unit)) < 1e-4).all())


def _pauses(steps: np.ndarray) -> np.ndarray:
    before = np.pad(maximum_filter1d(steps, 2, mode="constant"), (1, 0))[:-1]
    after = np.pad(maximum_filter1d(steps[::-1], 2, mode="constant"), (1, 0))[:-1][::-1]
    nearby = np.maximum(before, after)
    return (nearby > 0) & (steps > GAP_RATIO * nearby)
