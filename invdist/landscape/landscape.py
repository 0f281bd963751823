"""The fitted result as users get it."""

import os
from typing import TYPE_CHECKING

from invdist.errors import InputError
from invdist.landscape import storage
from invdist.landscape.passages import PassageQueries
from invdist.systems.system import System

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Landscape(PassageQueries):
    """The invariant density p and the landscape V = −ε log p, from `invdist.fit` or `invdist.load`.

    Functions of states take them along the last axis: NumPy in, NumPy out; tensor in, tensor out.

    Attributes:
        names: The variables.
        verdict: The checks. Read `verdict.trusted` before anything else, and `verdict.reasons` if it is false.
        notes: What was chosen or assumed on the user's behalf.
    """

    def plot(self) -> "Figure":
        """The report's main figure. It shows itself in a notebook; elsewhere, use its `savefig`."""
        from invdist.landscape.figures.overview import landscape_figure

        return landscape_figure(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, under exactly this name, for `invdist.load`. It appears whole or not at all."""
        storage.save(self, path)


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
        if system.names != land.names:
            raise InputError(f"The landscape's variables are {land.names}, but the system's are {system.names}.")
        land.drift, land.graph, land.state_noise = system.sde(land.eps).drift, system.graph, system.noise
        land.definition = system.definition
    return land
