"""Wells, barriers and passages as tables: tidy ones for files and pandas, and short ones to read."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import permutations
from typing import Any, TypeVar

import numpy as np

from invdist.estimate import NINETY_PERCENT, Estimate
from invdist.landscape.queries import Queries
from invdist.notation import number, rounded, with_error
from invdist.tabular import Table, Tabular
from invdist.wells.records import Barrier, Well

Record = TypeVar("Record")
PAIR = ["source", "target", "source_name", "target_name"]


class Records(Tabular, list[Record]):
    """A list that prints as a table. A copy or a pickle of it is a plain list."""

    def __init__(self, records: Iterable[Record], land: Queries, *tables: Callable[[Queries, Any], Table]) -> None:
        super().__init__(records)
        self._land, (self._tidy, self._short) = land, tables

    def table(self) -> Table:
        return self._tidy(self._land, self)

    def short_table(self) -> Table:
        return self._short(self._land, self)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return list, (list(self),)


class PairEstimate(Tabular, Estimate):
    """An `Estimate` of (wells, wells) arrays that prints as a table, with a row for each source."""

    quantity, names = "value", ()  # type: tuple[str, Sequence[str]]

    @classmethod
    def of(cls, land: Queries, quantity: str, estimate: Estimate) -> "PairEstimate":
        result = cls(*estimate)
        result.quantity, result.names = quantity, [well.name for well in land.wells()]
        return result

    def table(self) -> Table:
        names = self.names or [""] * len(self.value)
        rows = [[i, j, names[i], names[j], *with_interval(self, i, j)] for i, j in permutations(range(len(names)), 2)]
        return Table([*PAIR, *_interval_columns(self.quantity)], rows)

    def short_table(self) -> Table:
        labels = [name or str(k) for k, name in enumerate(self.names or [""] * len(self.value))]
        cells = np.vectorize(with_error, otypes=[object])(self.value, self.error)
        np.fill_diagonal(cells, "")
        rows = [[label, *row] for label, row in zip(labels, cells, strict=True)]
        return Table([f"{self.quantity.capitalize()} from", *(f"to {label}" for label in labels)], rows)


def wells_table(land: Queries, wells: Sequence[Well]) -> Table:
    header = ["well", "name", "description", "kind", "probability", "probability_low", "probability_high"]
    header += ["depth", "depth_over_eps", "trusted"]
    rows = []
    for well in wells:
        k, description = _identified(land, well)
        description = description.replace("≈", "=").replace("−", "-")  # ASCII opens in any program.
        row = [k, well.name, description, well.kind, well.probability, *(well.interval or (None, None))]
        rows.append([*row, well.depth, well.depth / land.eps, land.verdict.density_trusted])
    return with_states(land, header, rows, [well.position for well in wells])


def short_wells_table(land: Queries, wells: Sequence[Well]) -> Table:
    rows = []
    for well in wells:
        k, description = _identified(land, well)
        interval = interval_text(well)
        level = rounded(well.depth / land.eps, 0.01)
        rows.append([k, well.name, probability_text(well.probability), interval or "unchecked", level, description])
    return Table(["Well", "Name", "Probability", "90% interval", "V / ε", "Description"], rows, _doubts(land))


def barriers_table(land: Queries, barriers: Sequence[Barrier]) -> Table:
    header = [*PAIR, "height", "height_low", "height_high", "height_over_eps", "trusted"]
    rows = [
        [*pair(land, b.source, b.target), b.height, *(b.interval or (None, None)), b.height / land.eps]
        + [land.verdict.density_trusted and is_checked(land, b)]
        for b in barriers
    ]
    return with_states(land, header, rows, [barrier.position for barrier in barriers])


def short_barriers_table(land: Queries, barriers: Sequence[Barrier]) -> Table:
    labels, rows, notes = land.well_labels(), [], _doubts(land)
    for b in barriers:
        ends = np.divide(b.interval or (), land.eps)
        interval = " to ".join(rounded(end, float(np.clip(np.ptp(ends), 1e-6, 0.01))) for end in ends)
        height = rounded(b.height / land.eps, 0.01) + ("" if is_checked(land, b) else " *")
        rows.append(
            [labels[b.source], labels[b.target], rounded(b.height, 0.01 * land.eps), height, interval or "unchecked"]
        )
    if not all(is_checked(land, barrier) for barrier in barriers):
        outcome = "rely on its interval" if all(b.interval for b in barriers) else "its height is an extrapolation"
        notes.append(f"* This saddle lies above the depth that the verdict speaks for, so {outcome}.")
    return Table(["From", "To", "Height", "Height / ε", "90% interval / ε"], rows, notes)


def passages_table(land: Queries, times: Estimate, rates: Estimate, caveats: Callable[[int, int], list[str]]) -> Table:
    """A row for each pair of wells that `times` and `rates` hold."""
    rows = [
        [*pair(land, i, j), *with_interval(times, i, j), *with_interval(rates, i, j)] + [" ".join(caveats(i, j))]
        for i, j in permutations(range(len(times.value)), 2)
    ]
    return Table([*PAIR, *_interval_columns("time"), *_interval_columns("rate"), "caveats"], rows)


def pair(land: Queries, source: int, target: int) -> list[object]:
    wells = land.wells()
    return [source, target, wells[source].name, wells[target].name]


def with_states(land: Queries, header: list[str], rows: Sequence[Sequence[object]], states: Any) -> Table:
    """The table with a further column for each variable, eliminated ones too."""
    x = np.reshape(states, (-1, land.dim))
    values = np.column_stack([x, *(x @ row[:-1] + row[-1] for row in land.eliminated.values())])
    names = variable_columns([*land.names, *land.eliminated], header)
    return Table([*header, *names], [[*row, *state] for row, state in zip(rows, values.tolist(), strict=True)])


def variable_columns(names: Sequence[str], others: Sequence[str]) -> list[str]:
    """A variable may be called "height" or "source", as a column already is."""
    return [f"variable_{name}" if name in others else name for name in names]


def is_checked(land: Queries, barrier: Barrier) -> bool:
    return land.wells()[barrier.source].depth + barrier.height <= land.verdict.depth * land.eps


def interval_text(well: Well) -> str:
    """Its ends, with more digits where they would otherwise look alike."""
    if not well.interval:
        return ""
    low, high = well.interval
    digits = next((n for n in (2, 3) if probability_text(low, n) != probability_text(high, n)), 4)
    return f"{probability_text(low, digits)} to {probability_text(high, digits)}"


def probability_text(probability: float, digits: int = 2) -> str:
    """Write so many digits of P or of 1 − P, so that a likely well is never shown as a certain one."""
    if not 0.9 < probability < 1:
        return number(probability, digits)
    if probability > 0.9999:
        return f"1 − {number(1 - probability, digits)}"
    return number(probability, digits - 1 - math.floor(math.log10(1 - probability)))


def _identified(land: Queries, well: Well) -> tuple[int | None, str]:
    """The well's number and description. It may have been renamed since it was listed, which keeps its position."""
    k = next((k for k, own in enumerate(land.wells()) if own.position is well.position), None)
    return k, "" if k is None else land.contrast.descriptions[k]


def _doubts(land: Queries) -> list[str]:
    return [] if land.verdict.density_trusted else ["This landscape is NOT TRUSTED: see its verdict."]


def _interval_columns(quantity: str) -> list[str]:
    return [quantity, f"{quantity}_error", f"{quantity}_low", f"{quantity}_high"]


def with_interval(estimate: Estimate, i: int, j: int) -> list[float]:
    """The value, its standard error and its 90% interval. Times and rates err by factors, so that is log-normal."""
    value, error = np.float64(estimate.value[i, j]), np.float64(estimate.error[i, j])
    with np.errstate(all="ignore"):
        factor = np.exp(NINETY_PERCENT * np.arcsinh(error / value))
        return [float(value), float(error), float(value / factor), float(value * factor)]
