"""Which columns of a table tell its trajectories apart."""

import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from invdist.errors import InputError
from invdist.trajectories.columns import patterns, vocabulary
from invdist.trajectories.read_options import Ambiguities, ReadOptions, as_list
from invdist.trajectories.table import DataTable


class Labels(NamedTuple):
    columns: list[int]
    codes: np.ndarray  # For each row, the number of its trajectory.
    untracked: np.ndarray  # Whether a tracker gave the row to none.


def label_columns(table: DataTable, options: ReadOptions, free: Sequence[int]) -> list[int]:
    """The columns that the user names, or else the one that can only be the trajectory's."""
    if options.trajectory is not None:
        several = isinstance(options.trajectory, Sequence) and all(isinstance(n, str) for n in options.trajectory)
        given = as_list(options.trajectory) if several else [options.trajectory]
        return [table.named(name, "trajectory")[0] for name in given]
    usual = table.where(lambda name: vocabulary.bare_name(name) in vocabulary.TRAJECTORY_NAMES[:-1], free)
    if len(usual) > 1:
        cause = f"Each of the columns {table.listed(usual)} could be the trajectory. Name the right one, or several."
        choices = [*(table.names[i] for i in usual), [table.names[i] for i in usual]]
        raise options.error(cause, *({"trajectory": choice} for choice in choices))
    return usual or table.where(vocabulary.is_track, free)[:1]


def read_labels(table: DataTable, columns: list[int]) -> Labels | None:
    parts, untracked = [], []
    for column in columns:
        codes, spellings = table.texts(column)
        name = table.names[column]
        if (filled := _filled_down(codes, np.array([not text for text in spellings])[codes])) is not None:
            table.notes.append(f"Each label in {name!r} stands once, and was filled down over the empty cells below.")
            codes = filled
        tracked = "track" in vocabulary.words(name)
        lacking = np.array([vocabulary.is_missing(text) if tracked else not text for text in spellings])[codes]
        if lacking.all():
            continue
        if lacking.any() and not tracked:
            place = table.place(int(lacking.argmax())).capitalize()
            raise InputError(f"{place} has no value for {name!r}. Each row needs its trajectory.")
        parts.append(_merge_spellings(spellings, table.notes)[codes])
        untracked.append(lacking)
    if not parts:
        return None
    codes = parts[0] if len(parts) == 1 else patterns.codes_of(*parts)
    if len(codes) > 1 and np.bincount(codes).max() == 1:
        raise InputError(
            f"The column {table.listed(columns)} was taken for the trajectory, but differs in every row. "
            "Remove or rename it, or name the right one with trajectory=."
        )
    return Labels(columns, codes, np.any(untracked, 0))


def could_label(table: DataTable, free: Sequence[int]) -> list[int]:
    """All but fractions, dates, coordinates, and CellProfiler's number for an object within its own frame."""

    def has_other_role(name: str) -> bool:
        placed = table.headed and vocabulary.axis_of(name) is not None
        return (
            placed
            or vocabulary.is_frame(name)
            or vocabulary.is_calendar_part(name)
            or vocabulary.bare_name(name) == "objectnumber"
        )

    excluded = {*table.fractional, *table.date_columns, *{*table.where(has_other_role, free)} - {*table.text_columns}}
    return [i for i in free if i not in excluded]


def hinted_labels(table: DataTable, hinted: Sequence[int], clock: np.ndarray | None) -> Labels | None:
    """A column such as "particle" or "cell", if its values tell runs apart, and are not a count of cells."""
    interleaved = clock is not None and _interleaved(clock)
    found = []
    for column in hinted:
        if (codes := _codes(table, column)) is None or codes.max() + 1 == len(codes):
            continue
        repeats = 0 if clock is None else patterns.repeats(clock, codes)
        sure = vocabulary.is_individual(table.names[column]) and (codes.any() or len(hinted) == 1)
        if sure or patterns.in_blocks(codes) or patterns.are_cyclic(codes) or (interleaved and not repeats):
            found.append((repeats, not sure, -codes.max(), column))
    if not found:
        return None
    column = min(found)[-1]
    if vocabulary.bare_name(table.names[column]) != "id":
        table.notes.append(f"Took the column {table.names[column]!r} to tell the trajectories apart.")
    return read_labels(table, [column])


def suggest_labels(table: DataTable, free: Sequence[int]) -> None:
    """Where the rows make one trajectory as they stand, mention a column that would part them."""
    for column in could_label(table, free):
        if (codes := _codes(table, column)) is not None and (patterns.in_blocks(codes) or patterns.are_cyclic(codes)):
            name = table.names[column]
            table.notes.append(f"If the column {name!r} tells trajectories apart, give trajectory={name!r}.")
            return


def unnamed_labels(
    table: DataTable, labels: Labels | None, clock: np.ndarray | None, free: Sequence[int], ambiguities: Ambiguities
) -> Labels | None:
    """Ask about a column with no telling name that seems to part rows which would otherwise be joined."""
    restarts = None  # Of the clock, where one run follows another.
    if clock is not None:
        clock = clock if labels is None else np.where(labels.untracked, np.nan, clock)
        if labels is None and not _interleaved(clock):
            restarts = np.diff(clock) * patterns.direction(clock) < 0
            if not restarts.any():
                return None
        elif labels is not None and not patterns.repeats(clock, labels.codes):
            return labels
    elif labels is not None:
        return labels
    free = could_label(table, free)
    table.fetch([i for i in free if i not in table.text_columns], [i for i in free if i in table.text_columns])
    found = []
    for column in free:
        if (own := _codes(table, column)) is None:
            continue
        codes = own if labels is None else patterns.codes_of(labels.codes, own)
        orderly = patterns.in_blocks(own) or patterns.are_cyclic(own)
        if clock is None:
            parts = orderly or (column in table.text_columns and 1 < own.max() + 1 < len(own))
        elif restarts is not None:  # It changes at each of them, and also where the clock goes on.
            changes = np.diff(own) != 0
            parts = patterns.in_blocks(own) and changes[restarts].all() and changes.sum() > restarts.sum()
        else:
            plausible = orderly or labels is None or column in table.text_columns
            parts = plausible and 2 * (codes.max() + 1) <= len(codes) and not patterns.repeats(clock, codes)
        if parts:
            found.append((codes.max(), column, codes))
    if not found:
        return labels
    _, column, codes = min(found, key=lambda entry: entry[:2])
    columns = [*(labels.columns if labels else ()), column]
    given = [table.names[i] for i in columns]
    cause = f"The column {table.names[column]!r} seems to tell the trajectories apart."
    if clock is None:
        cause += " If it does not, pick the variables with columns=."
    elif restarts is not None:
        cause += " If it is a variable, list it in columns=."
    else:
        cause += " Times repeat without it."
    if column in table.text_columns:
        cause += " If it names variables, give each a column of its own."
    ambiguities.add(
        cause,
        {"trajectory": given if len(given) > 1 else given[0]},
    )
    return Labels(columns, codes, np.zeros(len(codes), bool))


def _interleaved(clock: np.ndarray) -> bool:
    """Whether times repeat, and not because one run follows another."""
    steps = np.diff(clock) * patterns.direction(clock)
    return (steps <= 0).sum() > (1 - patterns.MOSTLY) * len(clock) and len(np.unique(clock)) < len(clock)


def _codes(table: DataTable, column: int) -> np.ndarray | None:
    """The column as labels 0, 1, 2..., unless it holds fractions."""
    if (values := table.numbers_if_any(column)) is None:
        codes, spellings = table.texts(column)
        empty = np.array([not text for text in spellings])[codes]
    elif patterns.are_whole(values):
        codes, empty = patterns.codes_of(values), np.isnan(values)
    else:
        return None
    filled = _filled_down(codes, empty)
    return codes if filled is None else filled


def _filled_down(codes: np.ndarray, empty: np.ndarray) -> np.ndarray | None:
    """Each row's label, if that stands only in the first row of its block, as merged cells leave it."""
    heads = codes[~empty]
    if empty[0] or 2 * len(heads) > len(codes) or len(np.unique(heads)) < len(heads):
        return None
    return heads[np.cumsum(~empty) - 1]


def _merge_spellings(labels: list[str], notes: list[str]) -> np.ndarray:
    """For each label, the first that differs from it at most in letter case or Unicode form."""
    firsts: dict[str, int] = {}
    same = [firsts.setdefault(unicodedata.normalize("NFKC", text).casefold(), i) for i, text in enumerate(labels)]
    if merged := [(labels[j], labels[i]) for i, j in enumerate(same) if i != j]:
        notes.append(f"Took labels that differ only in spelling, such as {merged[0]}, for one trajectory.")
    return np.array(same)
