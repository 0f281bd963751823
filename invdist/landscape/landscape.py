"""The fitted result as users get it."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

from invdist.errors import InputError
from invdist.landscape import result_tables as tables
from invdist.landscape import storage
from invdist.landscape.cells import CellQueries
from invdist.landscape.export import export
from invdist.landscape.result_tables import Records
from invdist.landscape.sensitivity.front import sensitivities
from invdist.landscape.sensitivity.result import Sensitivities
from invdist.systems.system import System
from invdist.wells.naming import renamed
from invdist.wells.records import Barrier, Well

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Landscape(CellQueries):
    """The invariant density p and the landscape V = −ε log p, from `invdist.fit` or `invdist.load`.

    It is frozen: only labels, such as its wells' names, can be changed. Functions of states take them along the last
    axis: NumPy in, NumPy out; tensor in, tensor out.

    Attributes:
        names: The variables.
        verdict: The checks. Read `verdict.trusted` before anything else, and `verdict.reasons` if it is false.
        notes: What was chosen or assumed on the user's behalf.
    """

    def wells(self) -> Records[Well]:
        """The wells of V, the likeliest first. The valley of a cycle is one well, whatever dips it has.

        Returns:
            A list, which prints as a table and has `to_pandas()`.
        """
        return Records(super().wells(), self, tables.wells_table, tables.short_wells_table)

    def barriers(self) -> Records[Barrier]:
        """Two for each saddle of V: one from either side.

        Returns:
            A list, which prints as a table and has `to_pandas()`.
        """
        return Records(super().barriers(), self, tables.barriers_table, tables.short_barriers_table)

    def name_wells(self, names: Mapping[Any, str | None] | Sequence[str | None]) -> None:
        """Name some wells. A name then serves wherever the well's number does, and is saved with the landscape.

        Args:
            names: As `{0: "differentiated", 1: "stem"}`, or a list in the order of `wells()`. A key may be a present
                name, and None takes a name away.
        """
        vars(self)["_wells"] = renamed(self._wells, names)  # Names are labels, and change no answer.

    def sensitivity(self, quantity: str, *of: Any, parameters: str | Sequence[str] | None = None) -> Sensitivities:
        """How one quantity changes with the logarithm of each parameter θ, and of ε.

        Args:
            quantity: "probability", for d log P / d log θ; "passage_time", for d log T / d log θ; "barrier", for
                d height / d log θ of the lowest between two wells; or "mean", for d E[x] / d log θ.
            of: The well; the source and the target, which for a time may be a region; or the variable, or a function
                of (n, d) arrays.
            parameters: By default every named parameter, and "eps". "terms" puts a factor on each reaction or additive
                term instead. A list chooses some, by name.

        Returns:
            A dictionary of `Estimate`s, the largest first. It prints as a table, and has `plot()` and `to_pandas()`.
        """
        return sensitivities(self, quantity, of, parameters)

    def plot(
        self,
        *variables: str | int,
        kind: str | None = None,
        ax: "Axes | None" = None,
        figsize: tuple[float, float] | None = None,
        range: Sequence[tuple[float, float]] | None = None,
        top: float | None = None,
        paths: Any = None,
        flux: bool = True,
        states: bool | None = None,
    ) -> Any:
        """Draw the landscape. The figure shows itself in a notebook; elsewhere, use its `savefig`.

        Args:
            variables: The axes of a map or a surface: variables by name or number, principal axes "PC1", "PC2"...,
                or the discriminant axes "LD1" and "LD2". By default, those that best separate the wells. For
                `kind="states"`, the variables to show.
            kind: "map", "surface", "network" or "states". By default a map, with p beside it in one or two variables.
            ax: The matplotlib axes to draw on. For a surface, flat ones are replaced by 3D ones.
            figsize: The width and height of a new figure, in inches.
            range: A (low, high) for each axis. By default it holds every well and saddle.
            top: The highest V that is shown.
            paths: Two wells, for the likeliest paths between them both ways; a list of (source, target); "all"; or
                False. By default, the first two wells that have names, or else the two likeliest.
            flux: Whether a map shows the probability flux.
            states: Whether a map shows simulated or recorded states as dots. By default it does for snapshots.

        Returns:
            The matplotlib figure, or the axes if `ax` was given.
        """
        from invdist.landscape.figures.overview import plot  # Matplotlib is slow to import.

        return plot(self, variables, kind, ax, figsize, range=range, top=top, paths=paths, flux=flux, states=states)

    def export(self, folder: str | os.PathLike[str], *variables: str | int, passages: bool = True) -> list[Path]:
        """Write wells.csv, barriers.csv, passages.csv, paths.csv and landscape.csv. Each appears whole or not at all.

        Args:
            folder: It is made if need be.
            variables: The axes of landscape.csv, as in `plot`.
            passages: Whether to compute the passage times, if they are not yet known. That can take minutes.

        Returns:
            The files that were written.
        """
        return export(self, folder, variables, passages)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, under exactly this name, for `invdist.load`. It appears whole or not at all."""
        storage.save(self, path)
        if Path(path).suffix.lower() in (".csv", ".tsv", ".txt", ".xls", ".xlsx", ".mat"):
            message = (
                f"{path} is an archive for invdist.load, and no table was written. For tables, use land.export(folder)."
            )
            warnings.warn(message, stacklevel=2)

    def _repr_html_(self) -> str:
        return f"<p><b>{escape(repr(self))}</b></p>{self.wells()._repr_html_()}"


def load(path: str | os.PathLike[str], system: System | None = None) -> Landscape:
    """Open a saved landscape. No code is run.

    Args:
        path: The file, or the folder of a run.
        system: Equations and fitted drifts are saved with their landscape, but a Python function is not. Give its
            system again for what needs the drift, such as `flux`.

    Returns:
        The landscape, with the verdict that it was saved with.
    """
    land = Landscape(**storage.read(path))
    if system is not None:
        system = system if system.names == land.names else system.long_term
        if system.names != land.names:
            raise InputError(f"The landscape's variables are {land.names}, but the system's are {system.names}.")
        drift, definition = system.sde(land.eps).drift, system.definition
        land = replace(land, drift=drift, graph=system.graph, state_noise=system.noise, definition=definition)
    return land.frozen()
