"""Transformations of the recorded values: missing values, logarithms and angles."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from invdist.errors import InputError
from invdist.trajectories import angles
from invdist.trajectories.angles import Periods
from invdist.trajectories.columns import patterns, vocabulary
from invdist.trajectories.read_options import ReadOptions, as_list, is_number, listed
from invdist.trajectories.rows import Recording, Rows

PLACEHOLDERS = (-99.99, -999, -999.9, -9999, -99999)  # What instruments and archives write for a lost value.
COMMON = 0.05  # A continuous variable that is exactly 0 or -1 in this share of the rows may be marking them.


def missing_words(options: ReadOptions) -> frozenset[str]:
    return frozenset(value.strip().casefold() for value in as_list(options.missing) if isinstance(value, str))


def interpret(recording: Recording, options: ReadOptions) -> None:
    """Apply `missing`, `log` and `periodic`, and point out values that seem to call for them."""
    if len(recording.names) != recording.states.shape[1] or len(set(recording.names)) != len(recording.names):
        count = recording.states.shape[1]
        raise InputError(f"The {count} variables need {count} different names, not {list(recording.names)}.")
    if options.missing is not None:
        recording.states = np.where(np.isin(recording.states, _numbers(options.missing)), np.nan, recording.states)
    elif recording.tabular:
        _note_placeholders(recording)
    if options.periodic is not None:
        declared = recording.periods if options.periodic else {}
        recording.periods = declared | angles.checked_periods(options.periodic, recording.names)
    elif recording.tabular:
        _find_angles(recording)
    _take_logarithms(recording, options)


def _numbers(missing: Any) -> list[float]:
    numbers = []
    for value in as_list(missing):
        if not is_number(value) and not isinstance(value, str):
            raise InputError(f"missing must be a number or a word, or a list of them, not {missing!r}.")
        try:
            numbers.append(float(value))
        except ValueError:
            continue  # A word, which the reader of the text has seen to.
    return numbers


def _note_placeholders(recording: Recording) -> None:
    for name, values in zip(recording.names, recording.states.T, strict=True):
        lowest = np.fmin.reduce(values, initial=np.inf)
        if lowest not in (0, -1, *PLACEHOLDERS):
            continue
        count = (values == lowest).sum()
        if lowest in PLACEHOLDERS or (count > max(COMMON * len(values), 10) and not patterns.are_whole(values)):
            recording.notes.append(
                f"{name!r} is exactly {lowest:g} in {count} row(s). If that means not seen, give missing={lowest:g}."
            )
            return


def _find_angles(recording: Recording) -> None:
    for name, values in zip(recording.names, recording.states.T, strict=True):
        if name in recording.periods or not (period := angles.filled_period(values)):
            continue
        clock = recording.times if recording.ticks is None else recording.ticks
        labels = None if recording.labels is None else patterns.codes_of(recording.labels)
        turns = np.abs(patterns.succession(len(values), labels, clock).steps(values)) / (period[1] - period[0])
        across, halfway = (turns > 2 / 3).sum(), (turns > 1 / 3).sum() - (turns > 2 / 3).sum()
        jumps = f"{name!r} jumps between {period[0]:.4g} and {period[1]:.4g} at {across} step(s)"
        if across and (recording.angular or vocabulary.hints_angle(name)):
            recording.periods[name] = period
            recording.notes.append(f"{jumps}, and was taken for an angle. If it is none, give periodic={{}}.")
        elif across > halfway:
            recording.notes.append(f"{jumps}. If it is an angle, give periodic={{{name!r}: {period}}}.")


def _take_logarithms(recording: Recording, options: ReadOptions) -> None:
    chosen = recording.names if options.log is True else as_list(options.log or None)
    if not chosen:
        return
    if unknown := [name for name in chosen if name not in recording.names or name in recording.periods]:
        others = [name for name in recording.names if name not in recording.periods]
        raise InputError(f"log= names {unknown[0]!r}, but the variables that are no angles are {listed(others)}.")
    recording.states = recording.states.copy()
    for name in dict.fromkeys(chosen):
        values = recording.states[:, recording.names.index(name)]
        if (bad := values <= 0).any():
            first = values[bad][0]
            remedy = f"If that means not seen, give missing={first:g}."
            raise InputError(
                f"{name!r} is {first:g} at {recording.place(int(bad.argmax()))}, which has no logarithm. "
                + (remedy if (values[bad] == first).all() else "Leave it out of log=.")
            )
        np.log(values, out=values)
    recording.names = tuple(f"log_{name}" if name in chosen else name for name in recording.names)


def centred(rows: Rows, names: Sequence[str], periods: Periods, centre: Any) -> np.ndarray:
    """The states less the mean of their own trajectory, in the variables that `centre` names, or in all."""
    chosen = names if centre is True else as_list(centre)
    if unknown := [name for name in chosen if name not in names]:
        raise InputError(f"centre= names {unknown[0]!r}, but the variables are {listed(names)}.")
    states = rows.states.copy()
    for name in set(chosen):
        x = states[:, names.index(name)]
        if name in periods:
            period = periods[name][1] - periods[name][0]
            phase = 2 * np.pi * x / period
            means = np.arctan2(np.bincount(rows.run, np.sin(phase)), np.bincount(rows.run, np.cos(phase)))
            x -= means[rows.run] * period / (2 * np.pi)
            periods[name] = (-period / 2, period / 2)
        else:
            x -= np.bincount(rows.run, x)[rows.run] / np.bincount(rows.run)[rows.run]
    return states
