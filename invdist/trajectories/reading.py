"""Files of trajectories: text tables, spreadsheets, and NumPy's arrays."""

import csv
import glob
import io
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
from invdist.text import read_text, text_of
from invdist.trajectories.angles import Periods
from invdist.trajectories.columns.roles import recording_of
from invdist.trajectories.columns.vocabulary import TIME_NAMES, TRAJECTORY_NAMES, bare_name
from invdist.trajectories.formats import gromacs, lammps, plumed, workbook
from invdist.trajectories.formats.arrays import recording_from, table_of_array
from invdist.trajectories.formats.compressed import plain_path, unpacked
from invdist.trajectories.formats.delimited import delimited_table, lines_of
from invdist.trajectories.read_options import ReadOptions, as_list, naming
from invdist.trajectories.rows import Recording
from invdist.trajectories.table import DataTable
from invdist.trajectories.values import missing_words

LIMIT_BYTES = 10**9  # Reading text takes several times its size in memory.
OTHER_FORMATS = {".parquet", ".feather", ".h5", ".hdf5", ".mat", ".pkl", ".pt", ".tar", ".tgz", ".zst", ".7z", ".rar"}
WEIGHTED = "# The last column holds the weights."  # The first line of a file that `write_csv` gave weights.
NUMPY_SUFFIXES = {".npy", ".npz"}
# Programs with a header of their own. Each reader returns None for a file that is not its own.
READERS = (plumed.colvar_table, gromacs.xvg_table, lammps.dump_table, lammps.log_table)


def find_files(given: Any) -> list[Path]:
    """The files of a name, a pattern such as "run*.xvg", or a list of those. A pattern's are in natural order."""
    names = as_list(given)
    if not names or not all(isinstance(name, str | os.PathLike) for name in names):
        raise InputError(f"The path of the data must be a file name, a pattern or a list of them, not {given!r:.60}.")
    files = []
    for path in (Path(name).expanduser() for name in names):
        if os.path.exists(path) or not re.search(r"[*?[]", str(path)):
            files.append(path)
            continue
        # Brackets may be part of a folder's name.
        patterns = (str(path), str(path).replace("[", "[[]"))
        matches = next(filter(None, (glob.glob(pattern, recursive=True) for pattern in patterns)), [])
        if not (matches := [match for match in matches if os.path.isfile(match)]):
            raise InputError(f"There is no file that matches {path} (the working folder is {Path.cwd()}).")
        files += map(Path, sorted(matches, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)))
    return list(dict.fromkeys(files))


def read_recordings(options: ReadOptions) -> dict[str, Recording]:
    """A recording for each file, under the name that messages call it by."""
    files = find_files(options.path)
    if len(files) > 1 and not isinstance(options.weights, str | None):
        raise InputError("With several files, weights= must name a column.")
    found = {}
    for path in files:
        with naming(name := str(path) if len(files) > 1 else ""):
            if plain_path(path).suffix.lower() in NUMPY_SUFFIXES and options.sheet is None:
                found[name] = _numpy_recording(_arrays(path), options)
            else:
                found[name] = recording_of(read_table(path, options), options)
    return found


def read_table(path: str | os.PathLike[str], options: ReadOptions | None = None) -> DataTable:
    """The columns of a text table, which may be compressed, or of a spreadsheet."""
    path, options = Path(path).expanduser(), options or ReadOptions(path)
    if (suffix := plain_path(path).suffix.lower()) in OTHER_FORMATS:
        raise InputError(f"{path} is a {suffix} file, which is not read. Save it as CSV, .xlsx, .npy or .npz.")
    if path.suffix.lower() not in workbook.SUFFIXES:
        if options.sheet is not None:
            raise InputError(f"sheet= is for spreadsheets, and {path} is none.")
        raw = unpacked(path, LIMIT_BYTES)
        text = read_text(path, LIMIT_BYTES) if raw is None else text_of(raw, path)
        return text_table(text, plain_path(path), options)
    text, uncalculated = workbook.sheet_text(path, options, LIMIT_BYTES)
    table = text_table(text, path, options)
    for i in (i for i in uncalculated if i < len(table.names) and i not in table.text_columns):
        table.loaded.numbers[i] = InputError(
            f"{table.names[i]!r} has no saved values, only formulas. Open the file in a spreadsheet program and save "
            "it, or pick other variables with columns=."
        )
    return table


def _numpy_recording(arrays: dict[str, np.ndarray], options: ReadOptions) -> Recording:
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
    weights = take(options.weights, ()) if isinstance(options.weights, str) else options.weights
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
    stored = replace(options, time=time, step=step, trajectory=trajectory, names=names, weights=weights)
    recording = recording_from(parts if len(parts) > 1 else parts[0], stored)
    if len(parts) > 1:
        recording.notes.append(f"Took each of the {len(parts)} arrays for one trajectory.")
    return recording


def _arrays(path: Path) -> dict[str, np.ndarray]:
    try:
        raw = unpacked(path, LIMIT_BYTES)
        with path.open("rb") if raw is None else io.BytesIO(raw) as file:
            if plain_path(path).suffix.lower() == ".npy":
                return {"states": _array(file, LIMIT_BYTES)}
            arrays: dict[str, np.ndarray] = {}
            with zipfile.ZipFile(file) as archive:
                for name in archive.namelist():
                    with archive.open(name) as member:
                        room = LIMIT_BYTES - sum(array.nbytes for array in arrays.values())
                        arrays[name.removesuffix(".npy")] = _array(member, room)
    except InputError:
        raise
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
    weights: np.ndarray | None,
) -> None:
    """`gaps` marks the rows after which an empty one is written. Periods go above the header, as PLUMED has them."""
    path = Path(path).expanduser()
    if path.suffix.lower() in OTHER_FORMATS | workbook.SUFFIXES | NUMPY_SUFFIXES or plain_path(path) != path:
        raise InputError(f"Trajectories are written as CSV, so {path.name} would be misnamed. End the name in .csv.")
    heading = [next(name for name in usual if name not in names) for usual in (TRAJECTORY_NAMES, TIME_NAMES)]
    if weights is not None:
        names, states = [*names, "row weight"], np.column_stack([states, weights])
    try:
        with written_whole(path, "w", encoding="utf-8", newline="") as file:
            if weights is not None:
                file.write(f"{WEIGHTED}\n")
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
        if (table := reader(lines, path, options)) is not None:
            return table
    _without_preamble(lines)
    weighted = lines[0] == WEIGHTED
    lines[0] = "" if weighted else lines[0]
    declared = plumed.take_periods(lines)
    table = delimited_table(lines, missing_words(options), ragged=options.runs == "rows")
    table.periods = {i: declared[name] for i, name in enumerate(table.names) if name in declared}
    table.weights = len(table.names) - 1 if weighted else None
    lammps.mark_colvars(table, path)
    return table


def _without_preamble(lines: list[str]) -> None:
    """EthoVision counts the lines of its header, of which the last two have the names and the units."""
    if match := re.match(r"\W*number of header lines\D+(\d+)", lines[0], re.I):
        count = min(max(int(match[1]) - 2, 0), len(lines) - 1)
        lines[:count] = [""] * count
