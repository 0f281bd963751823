"""Recorded trajectories, as the transitions between their successive states."""

import warnings
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invdist.errors import InputError
from invdist.trajectories.angles import wrapped
from invdist.trajectories.formats.arrays import recording_from
from invdist.trajectories.read_options import ReadOptions
from invdist.trajectories.reading import read_recording, write_csv
from invdist.trajectories.rows import Recording, join_rows
from invdist.trajectories.values import interpret


class Trajectories:
    """States along one or more trajectories. A row with a NaN is a gap, which no transition crosses.

    Args:
        states: A (rows, d) array, a (trajectories, rows, d) array, a list of (rows, d) arrays, or a DataFrame.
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

    Raises:
        InputError: If the data can be read in more than one way. The message shows the call that settles it.
    """

    names: tuple[str, ...]
    states: Tensor  # (n, d), one trajectory after another, each in order of time.
    notes: list[str]  # Whatever was skipped, split or reordered.
    periodic: dict[str, tuple[float, float]]  # The period of each angle, which its `states` lie in.
    source: str | None  # The name of the file that was read.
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
    ) -> None:
        meaning = (periodic, every, runs, backwards, dayfirst, log, missing, likelihood)
        options = ReadOptions(None, time, step, trajectory, columns, names, *meaning)
        self._set_rows(recording_from(states, options), options)

    @classmethod
    def read(
        cls,
        path: str | PathLike[str],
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
    ) -> "Trajectories":
        """Read a text table, a tracker's or simulator's export, a spreadsheet, or a `.npy` or `.npz` file.

        The clock, the trajectories and the state are found unaided where the file says enough. `sheet` names a
        spreadsheet's sheet, and the other arguments are those of the class.
        """
        meaning = (periodic, every, runs, backwards, dayfirst, log, missing, likelihood)
        options = ReadOptions(path, time, step, trajectory, columns, None, *meaning, sheet)
        self = cls.__new__(cls)
        self._set_rows(read_recording(options), options)
        self.source = Path(path).name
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

    def _set_rows(self, recording: Recording, options: ReadOptions) -> None:
        interpret(recording, options)
        states, *others = join_rows(recording, int(options.every or 1))
        self.periodic, self.source, self.cautions = recording.periods, None, recording.cautions
        rows = (wrapped(states, recording.names, self.periodic), *others)
        self.names, self.notes = recording.names, recording.notes
        # A step is the time to the next row, or 0 where that row is not this one's successor.
        self.states, self._times, self._index, self._steps = (torch.from_numpy(np.ascontiguousarray(a)) for a in rows)
        self._timed_throughout = False
        for note in (*self.notes, *self.cautions):
            warnings.warn(note, stacklevel=3)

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

    def write(self, path: str | PathLike[str]) -> None:
        """Save as CSV, in full precision. A gap becomes a row whose variables are empty."""
        gaps = (self._steps == 0) & (self._index.diff() == 0) & (not self._timed_throughout)
        states, times, index = self.states.numpy(), self._times.numpy(), self._index.numpy()
        write_csv(path, self.names, states, times, index, gaps.numpy(), self.periodic)

    def __repr__(self) -> str:
        count, transitions = len(self._index.unique()), int(self._steps.count_nonzero())
        return f"Trajectories({count} of {', '.join(self.names)}; {transitions} transitions)"
