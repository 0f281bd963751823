"""The columns in which PLUMED and Colvars report the forces that they add, and what these say of a run."""

import re
from typing import NamedTuple

import numpy as np

from invdist.errors import InputError
from invdist.trajectories.read_options import ReadOptions
from invdist.trajectories.reweighting import log_weights_of
from invdist.trajectories.table import DataTable, as_numbers

_COMPONENT = re.compile(r".+\.(.*_)?(bias|rbias|force2|rct|work|acc|zed|neff|nker|cntr|kappa|deltaf.*)", re.I)
_ENERGY = re.compile(r".+\.r?bias|E_(harmonic|meta|abf|abmd|linear|alb|opes|histogramrestraint).*", re.I)
_METHOD = re.compile(r"meta|mtd|opes|restr|umbrella|harmonic|moving|steer|abmd|abf|ves", re.I)
_POTENTIAL = re.compile(r"(pot|potential|ene|energy|pes)(\.bias)?", re.I)
AT_A_WALL = 0.5  # A wall that acts on fewer rows than this only confines the run; on more, it is a restraint.


class Weighting(NamedTuple):
    columns: list[int]  # Those that the weights come from.
    log_weights: np.ndarray | None
    cautions: list[str]
    steady: bool = False  # Whether the weights are right only if the bias is the same at all times and in all runs.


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


def weighting(table: DataTable, options: ReadOptions) -> Weighting:
    """The rows' weights, from `weights` or `kT`, and a caution for each bias that they do not undo."""
    if isinstance(options.weights, str) or (table.weights is not None and options.weights is None):
        column = table.weights if options.weights is None else table.named(options.weights, "weights")[0]
        assert column is not None
        if _ENERGY.fullmatch(table.names[column]):
            raise InputError(f"{table.names[column]!r} is an energy, not a weight. Give kT= in place of weights=.")
        return Weighting([column], log_weights_of(table.numbers(column), table.place), [])
    if options.weights is not None:
        return Weighting([], log_weights_of(as_numbers(options.weights, "weights"), table.place, table.length()), [])
    acting = _acting(table)
    energies = [i for i in acting if _ENERGY.fullmatch(table.names[i])]
    if options.kT is None:
        remedy = " If the bias is steady, kT= reweights the run." if energies else ""
        return Weighting([], None, [*table.cautions, *(_caution(table, i) + remedy for i in acting)])
    energies = energies or table.where(lambda name: name.casefold() in ("bias", "rbias"))
    if not energies:
        raise InputError(
            f"kT= reweights by the energy of a bias that acted, such as 'metad.bias', and the columns are "
            f"{table.listed()}. Print that energy, or give weights=."
        )
    table.notes.append(f"Reweighted by exp(({' + '.join(table.names[i] for i in energies)}) / {options.kT:g}).")
    return Weighting(
        energies,
        np.sum([table.numbers(i) for i in energies], 0) / options.kT,
        [_caution(table, i) + " Its energy is not in the file." for i in acting if i not in energies],
        steady=not any(table.names[i].casefold().endswith("rbias") for i in energies),
    )


def _acting(table: DataTable) -> list[int]:
    """A column for each bias that acted: its energy, if that is printed.

    Walls that are seldom touched do not count, nor does a model potential, which PLUMED applies as a bias.
    """
    actions: dict[str, list[int]] = {}
    for i in bias_columns(table):
        actions.setdefault(table.names[i].rpartition(".")[0] or table.names[i], []).append(i)
    found = []
    for label, columns in actions.items():
        # Under metadynamics, rbias is the bias less its growth c(t).
        column = min(columns, key=lambda i: (not _ENERGY.fullmatch(table.names[i]), "rbias" not in table.names[i]))
        values = table.numbers_if_any(column)
        if values is None or not len(values := values[np.isfinite(values)]) or _POTENTIAL.fullmatch(label):
            continue
        acted = np.ptp(values) > 0 if _ENERGY.fullmatch(table.names[column]) else values.any()
        wall = "wall" in label.casefold() or (not _METHOD.search(label) and table.find(f"{label}.force2"))
        if acted and not (wall and (values != 0).mean() < AT_A_WALL):
            found.append(column)
    return found


def _caution(table: DataTable, column: int) -> str:
    values = table.numbers(column)
    return (
        f"The run was biased: {table.names[column]!r} goes from {np.nanmin(values):.3g} to {np.nanmax(values):.3g}. "
        "Its occupancy and its rates are not those of the system without the bias."
    )
