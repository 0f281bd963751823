"""The columns in which PLUMED and Colvars report the forces that they add, and what these say of a run."""

import re

import numpy as np

from invdist.trajectories.table import DataTable

_COMPONENT = re.compile(r".+\.(.*_)?(bias|rbias|force2|rct|work|acc|zed|neff|nker|cntr|kappa|deltaf.*)", re.I)
_ENERGY = re.compile(r".+\.r?bias|E_(harmonic|meta|abf|abmd|linear|alb|opes|histogramrestraint).*", re.I)
_METHOD = re.compile(r"meta|mtd|opes|restr|umbrella|harmonic|moving|steer|abmd|abf|ves", re.I)
_POTENTIAL = re.compile(r"(pot|potential|ene|energy|pes)(\.bias)?", re.I)
AT_A_WALL = 0.5  # A wall that acts on fewer rows than this only confines the run; on more, it is a restraint.


def bias_columns(table: DataTable) -> list[int]:
    return table.where(lambda name: _COMPONENT.fullmatch(name) or _ENERGY.fullmatch(name))


def energy_columns(table: DataTable) -> list[int]:
    """The potential energy, where it is printed beside the bias that applies it. It is a function of the state."""
    biases = [table.numbers_if_any(i) for i in table.where(_ENERGY.fullmatch)]
    return [
        i
        for i in (table.where(_POTENTIAL.fullmatch) if biases else ())
        if any(np.array_equal(table.numbers_if_any(i), bias) for bias in biases)  # type: ignore[arg-type]
    ]


def cautions(table: DataTable) -> list[str]:
    """One for each bias that acted, save for walls and for a model potential, which PLUMED applies as a bias."""
    found = []
    for column in table.where(_ENERGY.fullmatch):
        name, values = table.names[column], table.numbers_if_any(column)
        if values is None or not len(values := values[np.isfinite(values)]) or not np.ptp(values):
            continue
        wall = "wall" in name.casefold() or not _METHOD.search(name) and table.find(f"{name[:-4]}force2")
        if not (wall and (values != 0).mean() < AT_A_WALL) and not _POTENTIAL.fullmatch(name):
            found.append(
                f"The run was biased: {name!r} goes from {values.min():.3g} to {values.max():.3g}. "
                "Its occupancy and its rates are not those of the system without the bias."
            )
    return found
