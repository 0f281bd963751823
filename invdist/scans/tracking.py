"""The wells along a scan or a sweep. A fit numbers them by probability, so here they go by place, and by letter.

It reads the wells as metrics.json holds them, so that a sweep is summarised without opening its landscapes.
"""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from string import ascii_uppercase
from typing import Any, NamedTuple

import numpy as np

from invdist.tabular import Spread

RETURNING = 0.1  # Of the domain. A well that appears so near to where one vanished is that one again.
NORMAL_90 = 1.645  # Standard errors on either side of a 90% interval.

Metrics = dict[str, Any]


class Measure(NamedTuple):
    """What a column holds.

    Attributes:
        quantity: "probability", "barrier" or "time"; or a place: "position", "saddle", or a cycle's "least" or "most".
        well, target: Letters.
        variable: Of a place.
    """

    quantity: str
    well: str
    target: str = ""
    variable: str = ""

    @property
    def name(self) -> str:
        """As probability_A, time_A_to_B or position_A_x."""
        return "_".join(filter(None, [self.quantity, self.well, self.target and f"to_{self.target}", self.variable]))


@dataclass
class _Track:
    letter: str
    model: tuple[str, ...]
    centre: np.ndarray  # Where it was last seen,
    seen: int  # and in which of its model's runs.


class FollowedWells:
    """The wells of some runs, each under one letter for as long as it lasts.

    A well goes on as the well of the next run that is nearest to it, if it is also the nearest to that one. The others
    have died or been born.

    Args:
        rows: The metrics of each setting's runs, which differ only in their seeds. Neighbours should be alike.
        most: How many of each run's wells to follow, the likeliest first.

    Attributes:
        letters: For each row and each of its runs, the letters of the wells in the run's own order.
        columns: For each measure, its mean in each row with its error. It is unknown where a well is absent.
        births: The run and the well in which each letter was first seen.
    """

    def __init__(self, rows: Sequence[Sequence[Metrics]], most: int | None = None) -> None:
        self.rows, self._tracks = rows, list[_Track]()
        self.births: dict[str, tuple[Metrics, Metrics]] = {}
        self.letters = [[self._follow(run, (run.get("wells") or [])[:most]) for run in row] for row in rows]
        measured = [list(map(_measures, row, letters)) for row, letters in zip(rows, self.letters, strict=True)]
        order = list(self.births)
        known = sorted(
            dict.fromkeys(key for row in measured for run in row for key in run),
            key=lambda key: [order.index(letter) for letter in (key.well, key.target) if letter],
        )
        self.columns = {key: [_pooled([run[key] for run in row if key in run]) for row in measured] for key in known}

    def of(self, quantity: str, variable: str = "") -> dict[Measure, list[Spread]]:
        return {k: cells for k, cells in self.columns.items() if (k.quantity, k.variable) == (quantity, variable)}

    def variables(self) -> list[str]:
        """Those in which the wells lie furthest apart or move the most come first."""
        spans: dict[str, list[float]] = {}
        for run in (run for row in self.rows for run in row if run.get("wells")):
            for axis, name in enumerate(run["variables"]):
                places = [place[axis] for well in run["wells"] for place in well.get("extent") or [well["position"]]]
                spans.setdefault(name, []).extend(np.array(places, float) / _widths(run)[axis])
        return sorted(spans, key=lambda name: -round(float(np.ptp(spans[name])), 2))

    def _follow(self, run: Metrics, wells: list[Metrics]) -> list[str]:
        if not wells:
            return []
        model = (run.get("system", ""), *run["variables"])
        tracks = [track for track in self._tracks if track.model == model]
        latest = max((track.seen for track in tracks), default=-1)
        centres = np.array([_centre(well) for well in wells])
        found: dict[int, _Track] = {}
        living, dead = ([track for track in tracks if (track.seen == latest) == alive] for alive in (True, False))
        for known, farthest in ((living, math.inf), (dead, RETURNING)):
            free = [k for k in range(len(wells)) if k not in found]
            if known and free:
                gaps = _gaps(centres[free], np.array([track.centre for track in known]), run)
                for k, t in enumerate(gaps.argmin(1)):
                    if gaps[:, t].argmin() == k and gaps[k, t] <= farthest:
                        found[free[k]] = known[t]
        for k, well in enumerate(wells):
            if k not in found:
                lap, place = divmod(len(self._tracks), len(ascii_uppercase))
                found[k] = _Track(ascii_uppercase[place] + str(lap or ""), model, centres[k], latest)
                self._tracks.append(found[k])
                self.births[found[k].letter] = (run, well)
            found[k].centre, found[k].seen = centres[k], latest + 1
        return [found[k].letter for k in range(len(wells))]

    def described(self, letter: str) -> str:
        """As "point first seen at x = 1.2, y = 0.3"."""
        run, well = self.births[letter]
        shown, terms = [name for name in self.variables() if name in run["variables"]][:4], []
        for name, value, width in zip(run["variables"], well["position"], _widths(run), strict=True):
            if name in shown and value is not None:
                terms.append(f"{name} = {round(value, 3 - math.floor(math.log10(width))) + 0:.4g}")
        system = f" of {run['system']}" if run.get("system") else ""
        more = "..." if len(run["variables"]) > len(shown) else ""
        return f"{well['kind']}{system} first seen at {', '.join(terms)}{more}"


def _centre(well: Metrics) -> np.ndarray:
    """The lowest point of a cycle can be anywhere on it, but its middle stays in place."""
    return np.array(well.get("extent") or [well["position"]], float).mean(0)


def _widths(run: Metrics) -> np.ndarray:
    return np.nan_to_num(np.diff(np.array(run["domain"], float))[:, 0], nan=1.0)


def _gaps(here: np.ndarray, there: np.ndarray, run: Metrics) -> np.ndarray:
    """Distances between two sets of states, in widths of the domain, and the short way round a circle."""
    offsets = np.nan_to_num((here[:, None] - there) / _widths(run))
    return np.linalg.norm(np.where(run["periodic"], offsets - offsets.round(), offsets), axis=2)


def _measures(run: Metrics, letters: list[str]) -> dict[Measure, tuple[float, float | None]]:
    """Each as a value and its own standard error."""
    found: dict[Measure, tuple[float, float | None]] = {}

    def place(quantity: str, state: list[float], *wells: str) -> None:
        for name, value in zip(run["variables"], state, strict=True):
            found[Measure(quantity, *wells)._replace(variable=name)] = (value, None)

    def followed(pairs: list[Metrics] | None) -> list[tuple[str, str, Metrics]]:
        known = (pair for pair in pairs or [] if max(pair["source"], pair["target"]) < len(letters))
        return [(letters[pair["source"]], letters[pair["target"]], pair) for pair in known]

    for letter, well in zip(letters, run.get("wells") or [], strict=False):
        found[Measure("probability", letter)] = (well["probability"], _error(well))
        place("position", well["position"], letter)
        for quantity, state in zip(("least", "most"), well.get("extent") or (), strict=False):
            place(quantity, state, letter)
    for source, target, barrier in sorted(followed(run.get("barriers")), key=lambda entry: -(entry[2]["height"] or 0)):
        found[Measure("barrier", source, target)] = (barrier["height"], _error(barrier))  # The lowest comes last.
        place("saddle", barrier["position"], *sorted((source, target)))
    for source, target, passage in followed(run.get("passage_times")):
        found[Measure("time", source, target)] = (passage["time"], passage["error"])
    return {key: pair for key, pair in found.items() if pair[0] is not None}


def _error(record: Metrics) -> float | None:
    low, high = record.get("interval") or (None, None)
    return None if low is None or high is None else (high - low) / (2 * NORMAL_90)


def _pooled(pairs: list[tuple[float, float | None]]) -> Spread:
    """The deviation over seeds, or the runs' own error if that is larger."""
    if not pairs:
        return Spread(None, None)
    values, errors = [value for value, _ in pairs], [error for _, error in pairs if error is not None]
    spreads = [statistics.stdev(values)] if len(values) > 1 else []
    spreads += [statistics.fmean(errors)] if errors else []
    return Spread(statistics.fmean(values), max(spreads, default=None))
