"""The result of a scan: its landscapes, and their wells as tables and as a diagram."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from invdist.errors import InputError, suggestion
from invdist.landscape.export import passages_table
from invdist.landscape.landscape import Landscape
from invdist.landscape.result_tables import probability_text
from invdist.notation import number
from invdist.scans.tracking import FollowedWells, Measure, Metrics
from invdist.tabular import Table, Tabular

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BINS = 100


class Scan(Tabular):
    """Landscapes along one parameter, from `invdist.scan`. It prints as a table, and has `to_pandas()`.

    A well keeps one letter for as long as it lasts. That is also its name in each landscape.

    Attributes:
        parameter, values: What was scanned.
        landscapes: One for each value, or None where the fit failed.
        failures: The cause of each failure, by its value. Where only the passage times failed, the landscape is kept.
        notes: Where each well was first seen, its birth and its death, and the values that failed or are in doubt.
    """

    def __init__(
        self,
        parameter: str,
        values: Sequence[float],
        landscapes: list[Landscape | None],
        metrics: list[Metrics | None],
        failures: dict[float, str],
    ) -> None:
        self.parameter, self.values, self.landscapes, self.failures = parameter, list(values), landscapes, failures
        self._order = sorted(range(len(values)), key=self.values.__getitem__, reverse=values[0] > values[-1])
        self._wells = FollowedWells([[run] if (run := metrics[k]) else [] for k in self._order])
        self._fitted = [(row, values[k], land) for row, k in enumerate(self._order) if (land := landscapes[k])]
        for row, _, land in self._fitted:
            land.name_wells(dict(enumerate(self._wells.letters[row][0])))
        self.notes = self._history() + self._doubts()

    def table(self) -> Table:
        """A row for each value and well, with its barrier and its time to each other well."""
        header, rows = self._joined("wells")
        for quantity in ("barrier", "time"):
            for target in sorted({key.target for key in self._wells.of(quantity)}):
                header += [f"{quantity}_to_{target}", f"{quantity}_to_{target}_error"]
                for row, cells in rows:
                    column = self._wells.columns.get(Measure(quantity, str(cells[2]), target))
                    cells += [column[row].mean, column[row].deviation] if column else [None, None]
        fitted = {value for _, value, _ in self._fitted}
        lost = [[value, *[None] * (len(header) - 1)] for value in self.values if value not in fitted]
        lines = sorted([cells for _, cells in rows] + lost, key=lambda cells: self.values.index(cells[0]))
        return Table([*header, "failure"], [[*cells, self.failures.get(cells[0], "")] for cells in lines], self.notes)

    def short_table(self) -> Table:
        """A row for each value, with the probability of each well. Their intervals are in `table`."""
        columns, rows = self._wells.of("probability"), []
        for row, k in enumerate(self._order):
            land, cells = self.landscapes[k], [column[row] for column in columns.values()]
            texts = ["" if cell.mean is None else probability_text(cell.mean) for cell in cells]
            remark = "failed" if land is None else "" if land.verdict.trusted else "NOT TRUSTED"
            rows.append([number(self.values[k], 6), *texts, remark])
        return Table([self.parameter, *(f"P({key.well})" for key in columns), "Verdict"], rows, self.notes)

    def plot(self, variable: str | None = None, *, kind: str | None = None, ax: "Axes | None" = None) -> Any:
        """The stochastic bifurcation diagram, beside the wells' probabilities, barriers and times.

        Args:
            variable: In which the wells are placed. By default the one that best sets them apart.
            kind: "position", "probability", "barrier" or "time", for that panel alone.
            ax: The matplotlib axes to draw one panel on; by default the positions.

        Returns:
            The matplotlib figure, or the axes if `ax` was given.
        """
        from invdist.scans.figure import KINDS, Diagram  # Matplotlib is slow to import.

        variables, kind = self._wells.variables(), kind or (None if ax is None else "position")
        if variable is not None and variable not in variables:
            raise InputError(f"There is no variable {variable}.{suggestion(str(variable), variables)}")
        if kind is not None and kind not in KINDS:
            raise InputError(f"A scan has no plot of kind {kind!r}.{suggestion(str(kind), KINDS)}")
        variable, values = variable or variables[0], [self.values[k] for k in self._order]
        density = self._marginals(variable) if kind in (None, "position") else None
        diagram = Diagram(self._wells, self.parameter, values, [""] * len(values), variable, density)
        if ax is None:
            return diagram.figure([kind] if kind else ())
        diagram.draw(str(kind), ax)
        return ax

    def export(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write the whole table as scan.csv, and wells.csv, barriers.csv and passages.csv with a column for the value.

        Returns:
            The files that were written.
        """
        written = [self.table().write(folder, "scan.csv")]
        for name in ("wells", "barriers", "passages"):
            header, rows = self._joined(name)
            written.append(Table(header, [cells for _, cells in rows]).write(folder, f"{name}.csv"))
        return written

    def _joined(self, name: str) -> tuple[list[str], list[tuple[int, list[Any]]]]:
        """The header of one of the landscapes' own tables, and all their lines, each with its row of the scan."""
        header, lines = list[str](), []
        for row, value, land in self._fitted:
            if name == "passages":
                table = passages_table(land, compute=False)
            else:
                table = (land.wells() if name == "wells" else land.barriers()).table()
            header += [column for column in table.header if column not in header]
            lines += [(row, value, dict(zip(table.header, cells, strict=True))) for cells in table.rows]
        first = f"parameter_{self.parameter}" if self.parameter in header else self.parameter
        return [first, *header], [(row, [value, *map(cells.get, header)]) for row, value, cells in lines]

    def _marginals(self, variable: str) -> tuple[np.ndarray, np.ndarray]:
        """On bins that hold all the wells of all the values."""
        having = [(row, land) for row, _, land in self._fitted if variable in land.names]
        frames = np.array([land.marginal(variable).frame[0] for _, land in having])
        density = np.full((len(self.values), BINS), np.nan)
        for row, land in having:
            marginal = land.marginal(variable, bins=BINS, range=[(frames.min(), frames.max())])
            density[row] = marginal.density
        return marginal.centres[0], density

    def _history(self) -> list[str]:
        notes = []
        for key, cells in self._wells.of("probability").items():
            present = [(value, cells[row].mean is not None) for row, value, _ in self._fitted]
            events = [
                f"{'appears' if now else 'vanishes'} between {self.parameter} = {before:.6g} and {after:.6g}"
                for (before, then), (after, now) in zip(present, present[1:], strict=False)
                if now != then
            ]
            history = f" It {', and '.join(events)}." if events else ""
            notes.append(f"Well {key.well} is the {self._wells.described(key.well)}.{history}")
        return notes

    def _doubts(self) -> list[str]:
        notes = [f"{self.parameter} = {value:.6g} failed: {cause}" for value, cause in self.failures.items()]
        untrusted = [value for _, value, land in self._fitted if not land.verdict.trusted]
        doubted = [value for row, value, _ in self._fitted if self._wells.rows[row][0].get("passage_caveats")]
        for values, sentence in (
            (untrusted, "The landscape is NOT TRUSTED at {}: see its verdict."),
            (
                [value for value in doubted if value not in untrusted],
                "The times are in doubt at {}: see passage_caveats.",
            ),
        ):
            if values:
                notes.append(sentence.format(f"{self.parameter} = {', '.join(f'{value:.6g}' for value in values)}"))
        return notes
