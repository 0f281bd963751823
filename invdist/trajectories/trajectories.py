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
from invdist.trajectories.angles import checked_periods, wrapped
from invdist.trajectories.recording import Recording, join_rows
from invdist.trajectories.tables import as_runs, recording_from


class Trajectories:
    """States along one or more trajectories.

    `states` is a (rows, d) array, a (trajectories, rows, d) array, a list of (rows, d) arrays, or a DataFrame. Give
    either `time` or a constant `step`. For a DataFrame, `time` and `trajectory` name columns and `columns` picks the
    variables; for arrays they hold a value for each row, and `names` names the variables. A row with a NaN is a gap.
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
    ) -> None:
        self._adopt(as_runs(recording_from(states, time, step, trajectory, columns, names), runs), periodic, every)

    @classmethod
    def read(
        cls,
        path: str | PathLike[str],
        time: str | None = None,
        step: float | None = None,
        trajectory: str | None = None,
        columns: Sequence[str] | None = None,
        *,
        periodic: Mapping[str, Sequence[float]] | None = None,
        every: int | None = None,
        runs: str | None = None,
    ) -> "Trajectories":
        """Read a CSV, TSV, `.npy` or `.npz` file. Time and trajectory columns with usual names are found unaided."""
        from invdist.trajectories.formats.files import read_recording

        self = cls.__new__(cls)
        self._adopt(as_runs(read_recording(path, time, step, trajectory, columns), runs), periodic, every)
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

    def _adopt(self, recording: Recording, periodic: Any, every: Any) -> None:
        states, *others = join_rows(recording, 1 if every is None else every)
        self.periodic, self.source, self.cautions = checked_periods(periodic, recording.names), None, []
        rows = (wrapped(states, recording.names, self.periodic), *others)
        self.names, self.notes = recording.names, recording.notes
        # A step is the time to the next row, or 0 where that row is not this one's successor.
        self.states, self._times, self._index, self._steps = (torch.from_numpy(np.ascontiguousarray(a)) for a in rows)
        self._timed_throughout = False
        for note in self.notes:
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
        from invdist.trajectories.formats.files import write_csv

        gaps = (self._steps == 0) & (self._index.diff() == 0) & (not self._timed_throughout)
        write_csv(path, self.names, self.states.numpy(), self._times.numpy(), self._index.numpy(), gaps.numpy())

    def __repr__(self) -> str:
        count, transitions = len(self._index.unique()), int(self._steps.count_nonzero())
        return f"Trajectories({count} of {', '.join(self.names)}; {transitions} transitions)"
