"""Recorded trajectories, as the transitions between their successive states."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invdist.errors import InputError
from invdist.trajectories import reweighting
from invdist.trajectories.angles import wrapped
from invdist.trajectories.formats.arrays import recordings_from
from invdist.trajectories.merging import merged_periods, merged_remarks, merged_rows
from invdist.trajectories.read_options import ReadOptions
from invdist.trajectories.reading import find_files, read_recordings, write_csv
from invdist.trajectories.rows import Recording
from invdist.trajectories.values import centred


class Trajectories:
    """States along one or more trajectories. A row with a NaN is a gap, which no transition crosses.

    Args:
        states: A (rows, d) array, a (trajectories, rows, d) array, a DataFrame, or a list of arrays or DataFrames.
        time: The column of times or dates; for arrays, a value for each row.
        step: The time between rows. A column of frames still orders them, and shows which are missing.
        trajectory: The column, or several, that tells the trajectories apart; for arrays, a value for each row.
        columns: The variables. A tracked point, such as "nose", stands for its coordinates.
        names: Names for the variables.
        periodic: The ends of each angle's period, as in {"phi": (-pi, pi)}.
        every: Keep one row in so many, of each trajectory.
        runs: "rows" or "columns", if each of those is a run of one variable.
        backwards: Whether the clock counts back, as years before the present do.
        dayfirst: Whether 01/02/2024 is in February. It is needed only if no date tells.
        log: The variables to take the natural logarithm of, or True for all. Ca becomes log_Ca.
        missing: A value, or several, that means "not seen".
        likelihood: The least likelihood, from 0 to 1, at which a tracked point counts as seen.
        centre: The variables to measure from the mean of their own trajectory, or True for all.
        weights: The column of weights that undo a bias; for arrays, a value for each row. The run then gives p, and
            no rates.
        kT: The thermal energy, in the units of a table's bias columns, to give each row the weight exp(bias / kT).
            The bias must be the same at all times and in all runs, unless it is metadynamics' `rbias`.

    Raises:
        InputError: If the data can be read in more than one way. The message shows the call that settles it.
    """

    names: tuple[str, ...]
    states: Tensor  # (n, d), one trajectory after another, each in order of time.
    notes: list[str]  # Whatever was skipped, split or reordered.
    periodic: dict[str, tuple[float, float]]  # The period of each angle, which its `states` lie in.
    source: str | None  # The names of the files that were read.
    weights: Tensor | None = None  # (n,), with a mean of 1, if the run was reweighted.
    kT: float | None = None
    cautions: list[str]  # What the file itself says against its being an unbiased recording.

    def __init__(
        self,
        states: Any,
        time: Any = None,
        step: float | None = None,
        trajectory: Any = None,
        columns: Sequence[str] | None = None,
        names: Sequence[str] | None = None,
        *,
        periodic: Mapping[str, Sequence[float]] | None = None,
        every: int | None = None,
        runs: str | None = None,
        backwards: bool | None = None,
        dayfirst: bool | None = None,
        log: bool | str | Sequence[str] | None = None,
        missing: float | str | Sequence[float | str] | None = None,
        likelihood: float | None = None,
        centre: bool | str | Sequence[str] | None = None,
        weights: Any = None,
        kT: float | None = None,
    ) -> None:
        meaning = (periodic, every, runs, backwards, dayfirst, log, missing, likelihood)
        options = ReadOptions(None, time, step, trajectory, columns, names, *meaning, None, centre, weights, kT)
        self._set_rows(recordings_from(states, options), options)

    @classmethod
    def read(
        cls,
        path: str | PathLike[str] | Iterable[str | PathLike[str]],
        time: str | None = None,
        step: float | None = None,
        trajectory: str | Sequence[str] | None = None,
        columns: Sequence[str] | None = None,
        *,
        periodic: Mapping[str, Sequence[float]] | None = None,
        every: int | None = None,
        runs: str | None = None,
        backwards: bool | None = None,
        dayfirst: bool | None = None,
        log: bool | str | Sequence[str] | None = None,
        missing: float | str | Sequence[float | str] | None = None,
        likelihood: float | None = None,
        sheet: str | None = None,
        centre: bool | str | Sequence[str] | None = None,
        weights: Any = None,
        kT: float | None = None,
    ) -> "Trajectories":
        """Read a text table, a tracker's or simulator's export, a spreadsheet, or a `.npy` or `.npz` file.

        `path` may be compressed, a pattern such as "run*.xvg", or a list. No transition leads from one file to the
        next. The clock, the trajectories and the state are found unaided where the file says enough. `sheet` names a
        spreadsheet's sheet, and the other arguments are those of the class.
        """
        meaning = (periodic, every, runs, backwards, dayfirst, log, missing, likelihood)
        path = list(path) if isinstance(path, Iterator) else path
        options = ReadOptions(path, time, step, trajectory, columns, None, *meaning, sheet, centre, weights, kT)
        self = cls.__new__(cls)
        self._set_rows(read_recordings(options), options)
        first, *others = (file.name for file in find_files(path))
        self.source = f"{first} and {len(others)} more" if others else first
        return self

    @classmethod
    def from_pairs(
        cls, start: Any, end: Any, dt: Any, trajectory: Any = None, names: Sequence[str] | None = None, time: Any = None
    ) -> "Trajectories":
        """Separate transitions from `start` to `end`. `time` is that of each start, and only `write` uses it."""
        start, end = (torch.as_tensor(x, dtype=torch.float64) for x in (start, end))
        if start.ndim != 2 or start.shape != end.shape or not len(start):
            raise InputError(f"start and end must both be (n, d) arrays, not {tuple(start.shape)}, {tuple(end.shape)}.")
        count, dim = start.shape
        dt = torch.as_tensor(dt, dtype=torch.float64).expand(count)
        if not (start.isfinite().all() and end.isfinite().all() and dt.isfinite().all() and (dt > 0).all()):
            raise InputError("The pairs must be finite, and their time steps positive.")
        index = (
            torch.arange(count) if trajectory is None else torch.as_tensor(trajectory).unique(return_inverse=True)[1]
        )
        order = index.argsort(stable=True)
        dt = dt[order]
        begins = 2 * (dt.cumsum(0) - dt) if time is None else torch.as_tensor(time, dtype=torch.float64)[order]
        self = cls.__new__(cls)
        self.names, self.notes = tuple(names or (f"x{i + 1}" for i in range(dim))), []
        self.states = torch.stack([start[order], end[order]], 1).flatten(0, 1)
        self._times = torch.stack([begins, begins + dt], 1).flatten()
        self._index = index[order].repeat_interleave(2)
        self._steps = torch.stack([dt, torch.zeros_like(dt)], 1).flatten()[:-1]
        self._timed_throughout = time is not None
        self.periodic, self.source, self.cautions = {}, None, []
        return self

    def _set_rows(self, parts: dict[str, Recording], options: ReadOptions) -> None:
        rows, first = merged_rows(parts, options), next(iter(parts.values()))
        self.names, self.periodic, self.source = first.names, merged_periods(parts), None
        self.notes = merged_remarks({source: part.notes for source, part in parts.items()})
        self.cautions = merged_remarks({source: part.cautions for source, part in parts.items()})
        states = rows.states
        if options.centre is not None and options.centre is not False:
            states = centred(rows, self.names, self.periodic, options.centre)
        arrays = (wrapped(states, self.names, self.periodic), rows.times, rows.run, rows.steps[:-1])
        # A step is the time to the next row, or 0 where that row is not this one's successor.
        self.states, self._times, self._index, self._steps = (torch.from_numpy(np.ascontiguousarray(a)) for a in arrays)
        self._timed_throughout = False
        if first.log_weights is not None:
            self.weights, self.kT = torch.from_numpy(reweighting.normalised(rows.log_weights)), options.kT
            self.notes.append(f"The effective sample size is {self.effective_size:.0f}, of {len(states)} rows.")
        if first.steady_bias:
            self.cautions += reweighting.unsteady_bias(rows.states, rows.log_weights, rows.run)
        for note in (*self.notes, *self.cautions):
            warnings.warn(note, stacklevel=3)

    @property
    def effective_size(self) -> float:
        """(Σw)² / Σw²: the number of rows with equal weights that these are worth."""
        return len(self.states) if self.weights is None else reweighting.effective_size(self.weights.numpy())

    @property
    def dim(self) -> int:
        return self.states.shape[1]

    def pairs(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Each transition's start (n, d), end (n, d), time step (n,) and trajectory (n,), in order of recording.

        An angle's end is its start plus the short way round, and so may lie outside the period.
        """
        first = self._steps.nonzero()[:, 0]
        start, end = self.states[first], self.states[first + 1]
        for name, (lower, upper) in self.periodic.items():
            j = self.names.index(name)
            end[:, j] -= (upper - lower) * ((end[:, j] - start[:, j]) / (upper - lower)).round()
        return start, end, self._steps[first], self._index[first]

    def times_and_weights(self) -> tuple[Tensor, Tensor]:
        """The time and the weight of each transition's start, in the order of `pairs`."""
        first = self._steps.nonzero()[:, 0]
        return self._times[first], torch.ones(len(first)).double() if self.weights is None else self.weights[first]

    def write(self, path: str | PathLike[str]) -> None:
        """Save as CSV, in full precision. A gap becomes a row whose variables are empty."""
        gaps = (self._steps == 0) & (self._index.diff() == 0) & (not self._timed_throughout)
        states, times, index = self.states.numpy(), self._times.numpy(), self._index.numpy()
        weights = None if self.weights is None else self.weights.numpy()
        write_csv(path, self.names, states, times, index, gaps.numpy(), self.periodic, weights)

    def __repr__(self) -> str:
        count, transitions = len(self._index.unique()), int(self._steps.count_nonzero())
        return f"Trajectories({count} of {', '.join(self.names)}; {transitions} transitions)"
