"""Rows as they were recorded, and how they join into trajectories."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from invdist.errors import InputError
from invdist.trajectories.angles import Periods
from invdist.trajectories.columns import patterns

MAX_VARIABLES = 1000  # More are a table on its side.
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
    ticks: np.ndarray | None = None  # Beside `step`: a clock in any unit, which orders the rows and shows lost ones.
    backwards: bool = False  # Whether the clock counts back, as an age does; with no clock, whether the rows do.
    may_branch: bool = False  # Whether a trajectory can be in two places at once, as a dividing cell's track is.
    exact_times: bool = False  # Whether the times cannot have been rounded, as dates cannot.
    tabular: bool = False  # Whether it comes from a table, whose values may be placeholders or wrapped angles.
    angular: bool = False  # Whether its source says that all its values are angles.
    periods: Periods = field(default_factory=dict)
    cautions: list[str] = field(default_factory=list)
    clock: str = ""  # The name or the unit of the column that gave the times.
    log_weights: np.ndarray | None = None
    steady_bias: bool = False  # Whether the weights are exp(bias / kT), of a bias that must not change.

    def only(self, kept: np.ndarray) -> "Recording":
        """The rows that a mask keeps. They must have labels."""
        rows = np.flatnonzero(kept)
        times, ticks, labels = (None if part is None else part[rows] for part in (self.times, self.ticks, self.labels))
        return replace(
            self,
            states=self.states[rows],
            times=times,
            ticks=ticks,
            labels=labels,
            log_weights=None if self.log_weights is None else self.log_weights[rows],
            place=lambda row: self.place(rows[row]),
            apart=None,
        )


class Rows(NamedTuple):
    """Complete states, one trajectory after another, each in order of time."""

    states: np.ndarray
    times: np.ndarray
    run: np.ndarray  # The number of each one's trajectory.
    steps: np.ndarray  # The time to the next row, or 0 where that is not this one's successor.
    log_weights: np.ndarray


def join_rows(recording: Recording, every: int = 1) -> Rows:
    _check(recording)
    rows, index, times, steps = _timed_rows(recording)
    if every > 1:
        _split_at_pauses(recording, rows, steps)
        kept = np.flatnonzero((np.arange(len(rows)) - np.searchsorted(index, index)) % every == 0)
        spans = np.add.reduceat(np.append(np.where(steps > 0, steps, np.nan), np.nan), kept)[:-1]
        rows, index, times, steps = rows[kept], index[kept], times[kept], np.nan_to_num(spans)
    states = recording.states[rows]

    whole = ~(np.isnan(states).any(1) | np.isnan(times))
    if not whole.all():
        recording.notes.append(
            f"Skipped {(~whole).sum()} row(s) with a missing value, the first at "
            f"{recording.place(rows[~whole].min())}; no transition crosses them."
        )
    steps = np.where(whole[:-1] & whole[1:], steps, 0.0)
    _split_at_pauses(recording, rows, steps)
    if not steps.any():
        raise InputError(
            "The data hold no transition: no trajectory has two complete rows in succession. "
            + (
                "Thin them less."
                if every > 1
                else "Check the time and trajectory columns, and leave out columns that are mostly empty."
            )
        )
    alone = whole & (np.bincount(index)[index] == 1)
    if alone.any():
        recording.notes.append(
            f"Skipped {alone.sum()} row(s) that are alone in their trajectory, the first at "
            f"{recording.place(rows[alone].min())}."
        )
        whole &= ~alone
    if recording.times is not None and not recording.exact_times and (even := _even_step(times[whole], steps)):
        recording.notes.append(f"The times are those of an even step, rounded. Took every step to be {even:.9g}.")
        steps[steps > 0] = even
    log_weights = np.zeros(whole.sum()) if recording.log_weights is None else recording.log_weights[rows[whole]]
    if (bad := np.isnan(log_weights) | np.isposinf(log_weights)).any():
        place = recording.place(rows[whole][bad].min())
        raise InputError(f"The weight or the bias at {place} is missing or infinite. Mend or remove that row.")
    return Rows(states[whole], times[whole], index[whole], np.append(steps, 0.0)[whole], log_weights)


def _check(recording: Recording) -> None:
    count, dim = recording.states.shape
    step = recording.step
    if (recording.times is None) == (step is None):
        raise InputError(
            "The data have no times. Name the time column with time=, or give the time between rows with step=."
            if step is None
            else "Both time= and step= were given. Give one."
        )
    if not 1 <= dim <= MAX_VARIABLES:
        raise InputError(
            f"The data have {dim} variables, and 1 to {MAX_VARIABLES} are possible. "
            "Each row must be one state, and each column one variable."
        )
    if count < 2:
        raise InputError(f"The data have {count} row(s), and a transition takes two.")
    for name, values in (("time", recording.times), ("trajectory", recording.labels)):
        if values is not None and values.shape != (count,):
            raise InputError(f"{name} must have one value for each of the {count} rows, not shape {values.shape}.")
    for values in (recording.states, recording.times):
        if values is not None and np.isinf(values).any():
            row = np.argwhere(np.isinf(values))[0, 0]
            raise InputError(f"There is an infinite value at {recording.place(row)}. Remove it, or leave it empty.")


def _timed_rows(recording: Recording) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The rows in order, their trajectories, their times, and the steps between them (0 where they do not join)."""
    clock = recording.times if recording.ticks is None else recording.ticks
    if recording.ticks is not None and (np.isnan(recording.ticks) & ~np.isnan(recording.states).any(1)).any():
        recording.notes.append("The clock has empty cells, so the rows were taken in the order that they stand in.")
        clock = None
    if clock is not None and recording.backwards:
        clock = -clock
    index = _trajectory_index(recording, clock)
    rows = np.arange(len(index))[:: -1 if recording.backwards else 1]
    if (np.diff(index[rows]) < 0).any():
        rows = rows[np.argsort(index[rows], kind="stable")]
    if clock is not None:
        rows = _in_order_of_time(recording, clock, rows, index)
    index = index[rows]
    joined = np.diff(index) == 0
    if clock is not None and recording.step is None:
        return rows, index, clock[rows], np.where(joined, np.nan_to_num(np.diff(clock[rows])), 0.0)
    counts = joined.astype(np.float64)
    if clock is not None:
        ticks = np.where(joined, np.nan_to_num(np.diff(clock[rows])), 0.0)
        unit = patterns.tick(ticks[ticks > 0])
        counts = np.maximum(np.round(ticks / unit), ticks > 0) if unit else np.sign(ticks)
        if (skips := counts > 1).any():
            recording.notes.append(
                f"{skips.sum()} step(s) span missing frames and have their true duration, the first before "
                f"{recording.place(rows[1:][skips].min())}."
            )
    elapsed = np.append(0, np.cumsum(np.maximum(counts, 1)))
    if clock is None and recording.labels is None and recording.apart is not None and recording.apart.any():
        recording.notes.append("With no times to show otherwise, each skipped row was taken for a break.")
        counts[recording.apart[np.minimum(rows[:-1], rows[1:])]] = 0
    assert recording.step is not None
    return rows, index, (elapsed - elapsed[np.searchsorted(index, index)]) * recording.step, counts * recording.step


def _trajectory_index(recording: Recording, clock: np.ndarray | None) -> np.ndarray:
    """Number the trajectories in order of first appearance."""
    if recording.labels is not None:
        _, first, index = np.unique(recording.labels, return_index=True, return_inverse=True)
        return first.argsort().argsort()[index]
    restarts = np.zeros(len(recording.states), dtype=bool)
    if clock is not None and not patterns.is_shuffled(clock):
        timed = np.flatnonzero(~np.isnan(clock))
        steps = np.diff(clock[timed]) * patterns.direction(clock)
        restarts[timed[1:]] = steps < 0
        if recording.apart is not None:  # A simulation that is restarted writes its header, and its last time, again.
            moved = (
                (recording.states[timed[1:]] != recording.states[timed[:-1]]).any(1) if (steps == 0).any() else False
            )
            restarts[timed[1:]] |= (steps == 0) & recording.apart[timed[:-1]] & moved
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
    if not (repeats := np.flatnonzero(steps(rows) == 0)).size:
        return rows
    one, other = rows[repeats], rows[repeats + 1]
    differ = ~np.isclose(recording.states[one], recording.states[other], 0, 0, equal_nan=True).all(1)
    if differ.any() and not recording.may_branch:
        one, other = one[differ][0], other[differ][0]
        raise InputError(
            f"One trajectory has the time {abs(times[one]) if recording.backwards else times[one]:g} at both "
            f"{recording.place(one)} and {recording.place(other)}. "
            "If the times are rounded, give the time between rows with step=. If a column tells those rows apart, add "
            "it to trajectory=. A tracker's detections must be linked into tracks first."
        )
    if differ.any():
        recording.notes.append(
            f"A track is in two places at once, as after a division, first at {recording.place(one[differ].min())}. "
            "Those frames were taken as missing."
        )
        recording.states = recording.states.copy()
        recording.states[np.append(one[differ], other[differ])] = np.nan
    if not differ.all():
        copies = other[~differ]
        recording.notes.append(f"Skipped {len(copies)} repeated row(s), the first at {recording.place(copies.min())}.")
    return np.delete(rows, repeats + 1)


def _split_at_pauses(recording: Recording, rows: np.ndarray, steps: np.ndarray) -> None:
    if len(steps) and (pauses := _pauses(steps)).any():
        recording.notes.append(
            f"Split at {pauses.sum()} gap(s) in time, over {GAP_RATIO} times the steps nearby, the first before "
            f"{recording.place(rows[1:][pauses].min())}; no transition crosses them."
        )
        steps[pauses] = 0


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
