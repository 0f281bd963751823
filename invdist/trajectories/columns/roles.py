"""A table as a recording: each column is its clock, a label, a variable, or something beside them."""

from collections.abc import Sequence

import numpy as np

from invdist.errors import InputError
from invdist.trajectories.columns import bias, clocks, patterns, vocabulary, wide
from invdist.trajectories.columns import variables as selection
from invdist.trajectories.columns.clocks import Clock
from invdist.trajectories.columns.labels import (
    Labels,
    could_label,
    hinted_labels,
    label_columns,
    read_labels,
    suggest_labels,
    unnamed_labels,
)
from invdist.trajectories.read_options import Ambiguities, ReadOptions
from invdist.trajectories.rows import Recording
from invdist.trajectories.table import DataTable


@np.errstate(invalid="ignore")  # A column that is left out may hold infinities.
def recording_of(table: DataTable, options: ReadOptions) -> Recording:
    """Raises an InputError, with the call that settles it, if the table can be read in more than one way."""
    table.check_names()
    if table.individuals and not selection.has_columns(table, options):
        table = wide.run_for_each_individual(table)
    picked = selection.picked_columns(table, options)
    weighting = bias.weighting(table, options)
    if options.runs == "rows":
        return wide.runs_in_rows(table, options, list(picked))
    ambiguities = Ambiguities()
    clock, labels, free = _clock_and_labels(table, options, list(picked), weighting.columns, ambiguities)
    count = table.length()
    codes = None if labels is None else labels.codes
    rows = patterns.succession(count, codes, None if clock is None else clock.values)

    candidates, others = (
        (list(picked), {}) if picked else selection.possible_variables(table, free, rows, clock is not None)
    )
    if not candidates:
        raise InputError(f"The columns ({table.listed()}) hold no variable besides the time and the trajectory.")
    if not picked and clock is None and options.runs is None and wide.looks_wide(table, candidates):
        raise options.error(
            f"The table has {count} rows of {len(candidates)} unnamed values, so each row seems to be a run. If so, "
            "give the time between its values with step=. If not, list the variables with columns=.",
            {"runs": "rows"} | ({} if options.step else {"step": 1}),
        )
    counters = [i for i in others.get(selection.CLOCKS, ()) if clock is None and _could_be_clock(table, i, rows)]
    if counters and options.step is not None:
        clock = Clock(counters[0], table.numbers(counters[0]))
        others[selection.CLOCKS].remove(counters[0])
    elif clock is None and options.step is None:
        cause = f"None of the columns ({table.listed()}) is called time or t."
        if counters:
            ambiguities.add(f"{cause} Name the clock with time=, or give step=.", {"time": table.names[counters[0]]})
        else:
            remedy = "Name the clock with time=, or give the time between rows with step=, in place of the 1 here."
            ambiguities.add(f"{cause} {remedy}", {"step": 1})
    for kind, columns in others.items():
        if columns:
            table.notes.append(f"Skipped the column(s) {kind} {table.listed(columns, 6)}.")
    plain = _is_plain(table, options, clock, labels, others)
    if not picked and options.runs is None:
        candidates = selection.choose_state(table, candidates, plain, labels is not None, ambiguities)
    backwards = clocks.runs_backwards(table, options, clock, ambiguities) if clock else bool(options.backwards)
    ambiguities.raise_any(options)

    for column in candidates:
        if not picked and (not table.names[column] or table.names[column].startswith("Unnamed: ")):
            raise InputError(f"Column {column + 1} has no name. Name it, or pick the variables with columns=.")
    values = np.stack([table.numbers(i) for i in candidates], 1)
    selection.mask_unlikely(table, options, candidates, values)
    variables = tuple(picked.get(i, table.names[i]) for i in candidates)
    recording = Recording(variables, values, None, options.step, codes, table.loaded.place, table.notes)
    recording.apart, recording.backwards, recording.tabular = table.loaded.apart, backwards, True
    recording.angular = table.angular
    recording.cautions, recording.log_weights = weighting.cautions, weighting.log_weights
    recording.steady_bias = weighting.steady
    recording.periods = {
        name: table.periods[i] for i, name in zip(candidates, variables, strict=True) if i in table.periods
    }
    if clock is not None and options.step is None:
        clocks.note_clock(table, options, clock)
        recording.clock = clock.unit or table.names[clock.column]
        recording.times, recording.exact_times = clock.values, clock.unit in ("days", "frames")
    elif clock is not None:
        recording.ticks = clocks.ticks_for_step(table, options, clock, codes)
    if labels is not None:
        recording.may_branch = not plain and any(vocabulary.is_track(table.names[i]) for i in labels.columns)
        if labels.untracked.any():
            first = table.place(int(labels.untracked.argmax()))
            table.notes.append(f"Skipped {labels.untracked.sum()} row(s) in no track, the first at {first}.")
            recording = recording.only(~labels.untracked)
    return wide.runs_in_columns(recording) if options.runs == "columns" else recording


def _clock_and_labels(
    table: DataTable, options: ReadOptions, picked: Sequence[int], weighing: Sequence[int], ambiguities: Ambiguities
) -> tuple[Clock | None, Labels | None, list[int]]:
    """The clock, the labels, and the columns that are neither these nor picked."""
    given = [] if options.time is None else [table.named(options.time, "time")[0]]
    free = [i for i in range(len(table.names)) if i not in (*picked, *given, *weighing)]
    labelling = label_columns(table, options, free)
    free = [i for i in free if i not in labelling]
    timing = clocks.clock_columns(table, options, free)
    possible = [] if labelling or options.runs else could_label(table, free)
    hinted = table.where(vocabulary.hints_individual, possible)
    if not picked and len(unused := {*free} - {*timing[:1], *table.text_columns}) == 1:
        hinted = [i for i in hinted if i not in unused]  # The only column left is the variable.

    ratings = selection.ratings_of(table, picked).values()
    wanted = [*picked, *timing, *hinted, *ratings, *bias.bias_columns(table), *(() if picked else free)]
    watched = [] if timing else possible
    worded = {*table.text_columns, *table.date_columns}
    table.fetch({*wanted, *watched} - worded, [*labelling, *hinted, *worded.intersection([*timing, *watched])])

    labels = read_labels(table, labelling)
    if labels is None and table.labels is not None:
        labels = Labels([], table.labels, np.zeros(len(table.labels), bool))
    elif hinted:
        numeric = (table.numbers_if_any(i) for i in timing if i not in hinted)
        rough = next((values for values in numeric if values is not None), None)
        if rough is None and (dated := [i for i in timing if i in table.date_columns]):
            rough = table.texts(dated[0]).codes.astype(np.float64)
        labels = hinted_labels(table, hinted, rough)
    taken = labels.columns if labels else []
    clock = clocks.find_clock(table, options, [i for i in timing if i not in taken], labels.codes if labels else None)
    taken = [*taken, *((clock.column, clock.date_column) if clock else ())]  # type: ignore[list-item]
    if clock is not None and options.time is None:
        clock = clocks.finer_clock(table, clock, [i for i in free if i not in taken], labels.codes if labels else None)
        taken.append(clock.column)
    if clock is None:
        for column in table.where(lambda name: vocabulary.bare_name(name) in vocabulary.TIME_NAMES, timing):
            table.notes.append(f"Ignored the column {table.names[column]!r}, since step= was given.")
            taken.append(column)
    free = [i for i in free if i not in taken]
    if options.runs is None and (clock is not None or not picked) and (picked or len(free) > 1):
        found = unnamed_labels(table, labels, clock.values if clock else None, free, ambiguities)
        labels, free = found, [i for i in free if found is None or i not in found.columns]
    if labels is None and options.runs is None and (picked or len(free) > 1):
        alone = clock is None or not (np.diff(clock.values) * patterns.direction(clock.values) < 0).any()
        loaded = {*table.loaded.numbers, *table.loaded.texts}
        suggest_labels(table, [i for i in free if alone and i in loaded])
    return clock, labels, free


def _could_be_clock(table: DataTable, column: int, rows: patterns.Succession) -> bool:
    """Of the columns that are no variables, one that neither stands still nor falls throughout."""
    values = table.numbers_if_any(column)
    if values is None or vocabulary.is_calendar_part(table.names[column]):
        return False
    return bool(rows.steps(values).all()) and patterns.direction(values[rows.order]) > 0


def _is_plain(
    table: DataTable, options: ReadOptions, clock: Clock | None, labels: Labels | None, others: dict[str, list[int]]
) -> bool:
    """Whether the table holds nothing but variables and a time and a trajectory that were named or have usual names."""
    counters = ("frame", "step")
    usual = (*vocabulary.TIME_NAMES, *vocabulary.TRAJECTORY_NAMES, *counters)
    found = [clock.column] if clock and options.time is None else []
    found += labels.columns if labels and options.trajectory is None else []
    skipped = [
        i for kind, columns in others.items() if kind not in (selection.TEXT, selection.ROW_NUMBERS) for i in columns
    ]
    return (
        table.clock is None
        and all(vocabulary.bare_name(table.names[i]) in usual for i in found)
        and all(vocabulary.bare_name(table.names[i]) in counters for i in skipped)
    )
