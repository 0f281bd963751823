"""A landscape as a folder of CSV tables."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from invdist.errors import UntrustedWarning
from invdist.estimate import Estimate
from invdist.landscape import result_tables as tables
from invdist.landscape.passages import PassageQueries
from invdist.landscape.projection import axis_names, projection
from invdist.landscape.sections import known_path
from invdist.landscape.solution import Trait
from invdist.progress import ProgressBar
from invdist.tabular import Table


def export(
    land: PassageQueries, folder: str | os.PathLike[str], axes: Sequence[str | int], passages: bool
) -> list[Path]:
    """Write the quick tables first, so that a folder that cannot be written is found before any long work."""
    axis_names([*land.names, *land.eliminated], axes, land.dim)
    makers = {
        "wells": lambda: tables.wells_table(land, land.wells()),
        "barriers": lambda: tables.barriers_table(land, land.barriers()),
        "landscape": lambda: _landscape_table(land, axes),
        "paths": lambda: _paths_table(land, axes),
        "passages": lambda: passages_table(land, passages),
    }
    written = [make().write(folder, f"{name}.csv") for name, make in makers.items()]
    if (view := projection(land, axes)).oblique:
        rows = [[name, *row] for name, row in zip(land.names, view.directions.tolist(), strict=True)]
        written.append(
            Table(["variable", *view.names], [*rows, ["(constant)", *-view.offsets]]).write(folder, "axes.csv")
        )
    if len(land.wells()) > 1 and not land.has_drift and Trait.NO_DYNAMICS not in land.traits:
        warnings.warn(
            "The paths and passage times that were not saved need the drift, and a Python function is not saved with "
            "its landscape. To export them, pass the system again: invdist.load(path, system).",
            stacklevel=3,
        )
    return written


def _landscape_table(land: PassageQueries, axes: Sequence[str | int]) -> Table:
    """A row for each node of the grid, with the last axis running fastest."""
    view = projection(land, axes)
    grid = [along.ravel() for along in np.meshgrid(*view.ticks, indexing="ij")]
    potential = view.potential.ravel()
    columns = {"V": potential, "V_low": np.full_like(potential, np.nan), "V_high": np.full_like(potential, np.nan)}
    if land.has_error_bars and view.states is not None:
        columns["V_low"], columns["V_high"] = land.potential_interval(view.states.reshape(-1, land.dim))
    columns |= {"V_over_eps": potential / land.eps, "density": view.density.ravel()}
    header = [*tables.variable_columns(view.names, list(columns)), *columns]
    return Table(header, np.column_stack([*grid, *columns.values()]).tolist())


def _paths_table(land: PassageQueries, axes: Sequence[str | int]) -> Table:
    """The likeliest path from each well to each of its neighbours."""
    view = projection(land, axes)
    pairs = sorted({(b.source, b.target) for b in land.barriers() if b.source != b.target}) if land.has_drift else []
    rows, states = [], []
    with ProgressBar("paths", len(pairs)) as bar:
        for source, target in pairs:
            path = known_path(land, source, target)
            values = np.column_stack([land.potential(path), *(view.project(path).T if view.oblique else ())])
            rows += [[*tables.pair(land, source, target), k, *row] for k, row in enumerate(values.tolist())]
            states += list(path)
            bar.update()
    return tables.with_states(land, [*tables.PAIR, "step", "V", *(view.names if view.oblique else ())], rows, states)


def passages_table(land: PassageQueries, compute: bool) -> Table:
    times = rates = Estimate(np.empty((0, 0)), np.empty((0, 0)))
    if len(land.wells()) > 1 and (land.has_rates or (compute and land.has_drift)):
        with warnings.catch_warnings(action="ignore", category=UntrustedWarning):  # The caveats have a column.
            times, rates = land.passage_times(), land.rates()
    return tables.passages_table(land, times, rates, land.passage_caveats)
