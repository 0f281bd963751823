"""Files of trajectories: text tables, spreadsheets, and NumPy's arrays."""

import csv
import math
import os
import re
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from invdist.atomic import written_whole
from invdist.errors import InputError
from invdist.text import read_text
from invdist.trajectories.angles import Periods
from invdist.trajectories.columns.roles import recording_of
from invdist.trajectories.columns.vocabulary import TIME_NAMES, TRAJECTORY_NAMES, bare_name
from invdist.trajectories.formats import gromacs, lammps, plumed, workbook
from invdist.trajectories.formats.arrays import recording_from, table_of_array
from invdist.trajectories.formats.delimited import delimited_table, lines_of
from invdist.trajectories.read_options import ReadOptions
from invdist.trajectories.rows import Recording
from invdist.trajectories.table import DataTable
from invdist.trajectories.values import missing_words

LIMIT_BYTES = 10**9  # Reading text takes several times its size in memory.
OTHER_FORMATS = {".parquet", ".feather", ".h5", ".hdf5", ".mat", ".pkl", ".pt", ".gz", ".zip"}
# Programs with a header of their own. Each reader returns None for a file that is not its own.
READERS = (plumed.colvar_table, gromacs.xvg_table, lammps.dump_table, lammps.log_table)


def read_recording(options: ReadOptions) -> Recording:
    if not isinstance(options.path, str | os.PathLike):
        raise InputError(f"The path of the trajectories must be a file name, not {type(options.path).__name__}.")
    path = Path(options.path).expanduser()
    suffix = path.suffix.lower()
    if suffix in OTHER_FORMATS:
        raise InputError(f"{path} is a {path.suffix} file, which is not read. Save it as CSV, .xlsx, .npy or .npz.")
    if suffix in workbook.SUFFIXES:
        return recording_of(text_table(workbook.sheet_text(path, options, LIMIT_BYTES), path, options), options)
    if options.sheet is not None:
        raise InputError(f"sheet= is for spreadsheets, and {path} is none.")
    if suffix not in (".npy", ".npz"):
        return recording_of(text_table(read_text(path, LIMIT_BYTES), path, options), options)
    arrays = _arrays(path)
    if len(arrays) == 1 and (array := next(iter(arrays.values()))).dtype.names:
        arrays = {name: array[name] for name in array.dtype.names}
    if len(arrays) > 1 and all(array.ndim == 1 for array in arrays.values()):
        return recording_from(arrays, options)
    if len(arrays) == 1 and array.ndim == 2 and min(array.shape) > 1 and options.runs is None:
        unnamed = all(given is None for given in (options.time, options.trajectory, options.columns))
        if unnamed:  # One of its columns may be a clock, as in any table.
            return recording_of(table_of_array(array, None), options)
    return _named_arrays(arrays, options)


def _named_arrays(arrays: dict[str, np.ndarray], options: ReadOptions) -> Recording:
    """Arrays of states, with their times, step, trajectory labels and names in arrays beside them."""
    time, step, trajectory = options.time, options.step, options.trajectory

    def take(given: Any, usual: Sequence[str]) -> Any:
        keys = [key for key in arrays if key == given or (given is None and bare_name(key) in usual)]
        keys = [key for key in keys if usual is not TRAJECTORY_NAMES or arrays[key].ndim == 1]
        return arrays.pop(keys[0]) if keys and len(arrays) > 1 else given

    time, trajectory = take(time, TIME_NAMES), take(trajectory, TRAJECTORY_NAMES)
    stored_step, names = take(None, ("dt", "step")), take(None, ("names", "columns"))
    if step is None and time is None and stored_step is not None and stored_step.size == 1:
        step = stored_step.item()
    parts = list(arrays.values())
    if len(parts) > 1 and not all(part.ndim == 2 and part.shape[1] == parts[0].shape[1] for part in parts):
        found = ", ".join(f"{key} {array.shape}" for key, array in list(arrays.items())[:8])
        raise InputError(f"Cannot tell which of the arrays are the states: {found}. Save only them and their times.")
    if len(parts) > 1 and not all(key.rstrip("0123456789") == min(arrays).rstrip("0123456789") for key in arrays):
        raise InputError(
            f"The arrays {', '.join(list(arrays)[:8])} could be variables or trajectories. Save one array of shape "
            "(trajectories, rows, variables), or number the trajectories alike, as in run0 and run1."
        )
    names = None if names is None else [str(name) for name in names.ravel()]
    stored = replace(options, time=time, step=step, trajectory=trajectory, names=names)
    recording = recording_from(parts if len(parts) > 1 else parts[0], stored)
    if len(parts) > 1:
        recording.notes.append(f"Took each of the {len(parts)} arrays for one trajectory.")
    return recording


def _arrays(path: Path) -> dict[str, np.ndarray]:
    try:
        with path.open("rb") as file:
            if path.suffix.lower() == ".npy":
                return {"states": _array(file, LIMIT_BYTES)}
            arrays: dict[str, np.ndarray] = {}
            with zipfile.ZipFile(file) as archive:
                for name in archive.namelist():
                    with archive.open(name) as member:
                        room = LIMIT_BYTES - sum(array.nbytes for array in arrays.values())
                        arrays[name.removesuffix(".npy")] = _array(member, room)
    except FileNotFoundError:
        raise InputError(f"There is no file {path} (the working folder is {Path.cwd()}).") from None
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"Cannot read {path} as NumPy data: {error}") from None
    if not arrays:
        raise InputError(f"{path} holds no arrays.")
    return arrays


def _array(file: IO[bytes], room: int) -> np.ndarray:
    """One array, whose header is checked before any memory is set aside for it."""
    formats = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise ValueError("it holds Python objects. Save trajectories of unequal lengths with np.savez(path, *runs).")
    if math.prod(shape) * max(dtype.itemsize, 8) > room:
        raise ValueError(f"its arrays are larger than the limit of {LIMIT_BYTES / 1e6:g} MB.")
    file.seek(0)
    return formats.read_array(file, allow_pickle=False)


def write_csv(
    path: Any,
    names: Sequence[str],
    states: np.ndarray,
    times: np.ndarray,
    index: np.ndarray,
    gaps: np.ndarray,
    periods: Periods,
) -> None:
    """`gaps` marks the rows after which an empty one is written. Periods go above the header, as PLUMED has them."""
    path = Path(path).expanduser()
    if path.suffix.lower() in OTHER_FORMATS | workbook.SUFFIXES | {".npy", ".npz"}:
        raise InputError(f"Trajectories are written as CSV, so {path.name} would be misnamed. End the name in .csv.")
    heading = [next(name for name in usual if name not in names) for usual in (TRAJECTORY_NAMES, TIME_NAMES)]
    try:
        with written_whole(path, "w", encoding="utf-8", newline="") as file:
            for name, (lower, upper) in periods.items():
                file.write(f"#! SET min_{name} {lower!r}\n#! SET max_{name} {upper!r}\n")
            writer = csv.writer(file, delimiter="\t" if path.suffix.lower() == ".tsv" else ",", lineterminator="\n")
            writer.writerow([*heading, *names])
            for label, time, state, gap in zip(index.tolist(), times.tolist(), states, [*gaps, False], strict=True):
                writer.writerow([label, time, *state.tolist()])
                if gap:
                    writer.writerow([label, *[""] * (len(names) + 1)])
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def text_table(text: str, path: Path, options: ReadOptions) -> DataTable:
    lines = lines_of(text)
    for reader in READERS:
        if (table := reader(lines, path)) is not None:
            return table
    _without_preamble(lines)
    declared = plumed.take_periods(lines)
    table = delimited_table(lines, missing_words(options), ragged=options.runs == "rows")
    table.periods = {i: declared[name] for i, name in enumerate(table.names) if name in declared}
    lammps.mark_colvars(table, path)
    return table


def _without_preamble(lines: list[str]) -> None:
    """EthoVision counts the lines of its header, of which the last two have the names and the units."""
    if match := re.match(r"\W*number of header lines\D+(\d+)", lines[0], re.I):
        count = min(max(int(match[1]) - 2, 0), len(lines) - 1)
        lines[:count] = [""] * count
