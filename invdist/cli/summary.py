"""The table of a folder of runs: mean ± deviation over seeds, grouped by the settings that varied."""

import math
import statistics
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from invdist.cli.folder import RunFolder, cause_of, runs_under, write_whole
from invdist.cli.job import resume_command, shown
from invdist.cli.settings import flattened, with_later_defaults
from invdist.errors import InputError
from invdist.report import ERRORS
from invdist.scans.tracking import FollowedWells, Metrics
from invdist.tabular import Spread, Table

MAIN_SETTINGS = {"system.name": "system", "mode": "mode", "solver.name": "solver", "eps": "eps"}
MEASURES = (*ERRORS, "fit_seconds", "wall_seconds")
MOST_WELLS, MOST_VARIABLES = 5, 3  # Of one run, that get columns. Five wells give twenty columns of times.


@dataclass(frozen=True)
class _Run:
    folder: RunFolder
    settings: dict[str, Any]  # Under dotted names.
    metrics: dict[str, Any] | None  # None until it has finished.
    cause: str  # Why it has not.


def summarise(folder: Path) -> bool:
    """Print the table and save it in the folder. Returns whether every run had finished."""
    runs = [_read(run) for run in runs_under(folder)]
    if not runs:
        raise InputError(f"There are no runs in {folder}. Give the folder of a sweep, or one that holds runs.")
    varied = _varied([run for run in runs if run.settings])
    groups: dict[tuple[str, ...], list[_Run]] = {}
    for run in runs:
        if run.settings:
            groups.setdefault(_values(run, varied), []).append(run)
    measures = [name for name in MEASURES if any((run.metrics or {}).get(name) is not None for run in runs)]
    rows, notes, outcomes = [], [], {}
    for values, group in groups.items():
        finished = [run for run in group if run.metrics]
        by_seed = {run.settings.get("seed"): run.metrics for run in finished if run.metrics}
        if len(by_seed) < len(finished):  # A repeat would shrink the deviation.
            notes.append(f"Runs with the same settings and seed count once, as {shown(finished[-1].folder.path)} does.")
        results = outcomes[values] = list(by_seed.values())
        trusted = f"{sum(bool(result.get('trusted')) for result in results)}/{len(results)}"
        spreads = [_spread([result.get(name) for result in results]) for name in measures]
        rows.append([*values, str(len(results)), *spreads, trusted, str(len(group) - len(finished))])
    unfinished = [run for run in runs if run.metrics is None]
    for run in unfinished:
        job = " ".join(f"{MAIN_SETTINGS.get(key, key)}={run.settings.get(key)}" for key in (*varied, "seed"))
        notes.append(f"{shown(run.folder.path)}{f' ({job})' if run.settings else ''} {run.cause}")
    header = [*(MAIN_SETTINGS.get(key, key) for key in varied), "seeds", *measures, "trusted", "unfinished"]
    print(Table(header, rows, notes).text())
    order = sorted(groups, key=lambda values: [(_number(value) or 0, value) for value in values])
    followed = FollowedWells([outcomes[values] for values in order], MOST_WELLS)
    wells, legend = _well_columns(followed), _legend(followed)
    cells = {values: [column[k] for column in wells.values()] for k, values in enumerate(order)}
    for quantity in dict.fromkeys(name.partition("_")[0] for name in wells):  # Together they would not fit a terminal.
        names = [name for name in wells if name.startswith(quantity)]
        lines = [[*values, *(wells[name][k] for name in names)] for k, values in enumerate(order)]
        print("\n" + Table([*header[: len(varied)], *names], lines).text())
    if legend:
        print("\n".join(legend))
    rows = [[*row, *cells[values]] for values, row in zip(groups, rows, strict=True)]
    table = Table([*header, *wells], rows, notes + legend)
    for suffix, content in (("csv", table.csv()), ("md", table.markdown()), ("tex", table.latex())):
        write_whole(folder / f"summary.{suffix}", content)
    plotted = _plotted(folder / "summary.png", header[: len(varied)], order, followed)
    plot = ", with the plot summary.png," if plotted else ""
    print(f"Saved as summary.csv, summary.md and summary.tex{plot} in {shown(folder)}")
    if unfinished:
        print(f"{len(unfinished)} of {len(runs)} runs did not finish. To go on with them: {resume_command(folder)}")
    return not unfinished


def _well_columns(wells: FollowedWells) -> dict[str, list[Spread]]:
    """probability_A, position_A_x, barrier_A_to_B, time_A_to_B and so on, if some run has several wells."""
    if len(wells.births) < 2:
        return {}
    places = [wells.of("position", variable) for variable in wells.variables()[:MOST_VARIABLES]]
    groups = [wells.of("probability"), *places, wells.of("barrier"), wells.of("time")]
    return {key.name: cells for group in groups for key, cells in group.items()}


def _legend(wells: FollowedWells) -> list[str]:
    if len(wells.births) < 2:
        return []
    runs: list[Metrics] = [run for row in wells.rows for run in row]
    notes = [f"Well {letter} is the {wells.described(letter)}." for letter in wells.births]
    notes.append("A well's ± is the deviation over seeds, or the runs' own standard error if that is larger.")
    if any(len(run.get("wells") or []) > MOST_WELLS for run in runs):
        notes.append(f"Only each run's {MOST_WELLS} likeliest wells are listed.")
    if doubted := sum(bool(run.get("passage_caveats")) for run in runs):
        notes.append(f"The times of {doubted} of the runs are in doubt: see passage_caveats in their metrics.json.")
    if lacking := sum(bool(run.get("no_passage_times")) for run in runs):
        notes.append(f"{lacking} of the runs have no passage times. To add them: resume=FOLDER passage_times=true")
    return notes


def _plotted(path: Path, settings: list[str], rows: list[tuple[str, ...]], wells: FollowedWells) -> bool:
    """Plot the wells against the numeric setting that took the most values, if there is one."""
    numeric = [k for k in range(len(settings)) if all(_number(row[k]) is not None for row in rows)]
    if len(wells.births) < 2 or not numeric or len(rows) < 2:
        return False
    axis = max(numeric, key=lambda k: len({row[k] for row in rows}))
    others = [", ".join(f"{name}={row[k]}" for k, name in enumerate(settings) if k != axis) for row in rows]
    from invdist.scans.figure import Diagram  # Slow to import.

    try:
        diagram = Diagram(wells, settings[axis], [float(row[axis]) for row in rows], others, wells.variables()[0])
        path.write_bytes(diagram.figure().png())
    except Exception as error:  # The tables are saved, and the runs' exit status stands.
        print(f"The plot is missing: {cause_of(error)}")
        return False
    return True


def _number(text: str) -> float | None:
    try:
        return float(text) if math.isfinite(float(text)) else None
    except ValueError:
        return None


def _read(folder: RunFolder) -> _Run:
    try:
        status, settings = folder.status(), flattened(with_later_defaults(folder.settings()))
        state = status.get("state")
        if state == "finished" and folder.lost_landscape:
            return _Run(folder, settings, None, "has lost its landscape.npz.")
        metrics = folder.metrics() if state == "finished" else None
    except InputError as error:
        return _Run(folder, {}, None, f"is unreadable: {error}")
    if metrics and "input_sha256" in status:  # One path may have held two models.
        settings["file_version"] = status["input_sha256"][:8]
    causes = {"failed": f"failed: {status.get('cause')}", "waiting": "has not started.", "interrupted": "was stopped."}
    return _Run(folder, settings, metrics, causes.get(str(state), "is still running, or was killed."))


def _varied(runs: list[_Run]) -> list[str]:
    """The main settings that vary, then each other one that tells apart runs which those before it do not."""
    varied = [key for key in MAIN_SETTINGS if len({_values(run, [key]) for run in runs}) > 1]
    for key in dict.fromkeys(key for run in runs for key in run.settings if key != "seed"):
        having = [run for run in runs if key in run.settings]  # A refused job's settings lack their defaults.
        if len({_values(run, [*varied, key]) for run in having}) > len({_values(run, varied) for run in having}):
            varied.append(key)
    return varied or ["system.name"]


def _values(run: _Run, keys: list[str]) -> tuple[str, ...]:
    values = [run.settings.get(key) for key in keys]
    return tuple("" if v is None else f"{v:.12g}" if type(v) is float else str(v) for v in values)


def _spread(values: list[float | None]) -> Spread:
    known = [value for value in values if value is not None]
    return Spread(statistics.fmean(known) if known else None, statistics.stdev(known) if len(known) > 1 else None)
