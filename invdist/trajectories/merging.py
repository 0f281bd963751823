"""Several files or tables as one recording, with no transition from one to the next."""

import hashlib
from collections import Counter

import numpy as np

from invdist.errors import InputError
from invdist.trajectories.angles import Periods
from invdist.trajectories.columns.vocabulary import TIME_NAMES, words
from invdist.trajectories.read_options import ReadOptions, listed, naming
from invdist.trajectories.rows import Recording, Rows, join_rows
from invdist.trajectories.values import interpret


def merged_rows(parts: dict[str, Recording], options: ReadOptions) -> Rows:
    """The rows of all the parts, whose variables are put in the order of the first's."""
    _align(parts, options)
    found: dict[bytes, Rows] = {}
    runs = 0
    for source, part in parts.items():
        with naming(source):
            interpret(part, options)
            rows = join_rows(part, int(options.every or 1))
        digest = hashlib.sha256(rows.states.tobytes()).digest() if len(parts) > 1 else b""
        if digest in found:  # It would narrow the error bars, and add nothing.
            part.notes.append("Skipped a copy of earlier data.")
        else:
            found[digest] = rows._replace(run=rows.run + runs)
            runs += rows.run.max() + 1
    return Rows(*map(np.concatenate, zip(*found.values(), strict=True)))


def merged_periods(parts: dict[str, Recording]) -> Periods:
    """An angle of one part is an angle in all, though it may not cross the ends of its period there."""
    periods: Periods = {}
    for source, part in parts.items():
        for name, period in part.periods.items():
            if not np.allclose(periods.setdefault(name, period), period, atol=1e-4 * (period[1] - period[0])):
                raise InputError(
                    f"{name!r} has the period {period} in {source}, and {periods[name]} before. Read them apart."
                )
    return periods


def merged_remarks(remarks: dict[str, list[str]], most: int = 20) -> list[str]:
    """Notes or cautions, each once, and with its source unless all the sources have it."""
    counts = Counter(text for texts in remarks.values() for text in set(texts))
    found: dict[str, str] = {}
    for source, texts in remarks.items():
        for text in texts:
            others = f" and {counts[text] - 1} more" if counts[text] > 1 else ""
            found.setdefault(text, text if counts[text] == len(remarks) else f"In {source}{others}: {text}")
    shown = list(found.values())
    if len(remarks) > 1 and len(shown) > most:
        return [*shown[:most], f"There are {len(shown) - most} more such remarks."]
    return shown


def _align(parts: dict[str, Recording], options: ReadOptions) -> None:
    (leader, first), *others = parts.items()
    for source, part in others:
        if set(part.names) != set(first.names):
            cause = f"The variables of {leader} are {listed(first.names)}, and those of {source} {listed(part.names)}."
            common = [name for name in first.names if all(name in other.names for other in parts.values())]
            if common and options.runs is None:
                raise options.error(f"{cause} Name them alike, or list them with columns=.", {"columns": common})
            raise InputError(f"{cause} Name them alike.")
        if _time_unit(part) != _time_unit(first):
            raise InputError(
                f"The clock of {leader} is {first.clock!r}, and that of {source} {part.clock!r}. "
                "Give them one name and unit, or give the time between rows with step=."
            )
        if (part.log_weights is None) != (first.log_weights is None):
            raise InputError(f"Only one of {leader} and {source} has weights. Read them apart.")
        if part.names != first.names:
            part.states, part.names = part.states[:, [part.names.index(name) for name in first.names]], first.names


def _time_unit(recording: Recording) -> list[str]:
    return [word for word in words(recording.clock, units=True) if word not in TIME_NAMES]
