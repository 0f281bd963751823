"""The wells across a sweep. A run numbers them by probability, so here they are known by their place, and lettered."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations
from string import ascii_uppercase
from typing import Any

from invdist.tabular import Spread

MOST_WELLS = 5  # Of one run. They give twenty columns of times.
FARTHEST = 0.25  # Of the domain, in any variable. A well that moves more between neighbouring rows is another well.

Metrics = dict[str, Any]


@dataclass
class _Track:
    """One well, as it was last seen."""

    letter: str
    model: tuple[str, ...]
    well: Metrics
    first: str  # Where it was first seen, in words.

    def distance(self, well: Metrics, run: Metrics) -> float:
        gaps = []
        places = zip(self.well["position"], well["position"], run["domain"], run["periodic"], strict=True)
        for before, now, (lower, upper), is_angle in places:
            gap = math.inf if None in (before, now, lower, upper) else abs(now - before) / (upper - lower)
            gaps.append(min(gap % 1, 1 - gap % 1) if is_angle and gap < math.inf else gap)
        # The lowest point of a cycle can be anywhere on it.
        return min(max(gaps), FARTHEST) if well["kind"] == self.well["kind"] != "point" else max(gaps)


def well_columns(rows: Sequence[Sequence[Metrics]]) -> tuple[dict[str, list[Spread]], list[str]]:
    """The columns probability_A and time_A_to_B and so on, and the notes that explain them.

    Args:
        rows: The metrics of each row's seeds. Neighbouring rows should have neighbouring settings.
    """
    if not any(len(run.get("wells") or []) > 1 for row in rows for run in row):
        return {}, []
    tracks: list[_Track] = []
    measured = [[_measures(run, _letters(run, tracks)) for run in row] for row in rows]
    letters = [track.letter for track in tracks]
    names = [f"probability_{a}" for a in letters] + [f"time_{a}_to_{b}" for a, b in permutations(letters, 2)]
    columns = {
        name: [_pooled([run[name] for run in row if name in run]) for row in measured]
        for name in names
        if any(name in run for row in measured for run in row)
    }
    notes = [f"Well {track.letter} is the {track.first}." for track in tracks]
    if any(name.startswith("time") for name in columns):
        notes.append("A time's ± is the deviation over seeds, or the runs' own standard error if that is larger.")
    if any(len(run.get("wells") or []) > MOST_WELLS for row in rows for run in row):
        notes.append(f"Only each run's {MOST_WELLS} likeliest wells are listed.")
    if doubted := sum(bool(run.get("passage_caveats")) for row in rows for run in row):
        notes.append(f"The times of {doubted} of the runs are in doubt: see passage_caveats in their metrics.json.")
    if lacking := sum(bool(run.get("no_passage_times")) for row in rows for run in row):
        notes.append(f"{lacking} of the runs have no passage times. To add them: resume=FOLDER passage_times=true")
    return columns, notes


def _letters(run: Metrics, tracks: list[_Track]) -> dict[int, str]:
    """Give each of the run's wells to the nearest track, the closest pairs first, or else to a new one."""
    wells, model = (run.get("wells") or [])[:MOST_WELLS], (run.get("system", ""), *run.get("variables", []))
    pairs = [
        (track.distance(well, run), k, t)
        for k, well in enumerate(wells)
        for t, track in enumerate(tracks)
        if track.model == model
    ]
    letters: dict[int, str] = {}
    for distance, k, t in sorted(pairs):
        if distance <= FARTHEST and k not in letters and tracks[t].letter not in letters.values():
            letters[k], tracks[t].well = tracks[t].letter, wells[k]
    for k, well in enumerate(wells):
        if k not in letters:
            lap, place = divmod(len(tracks), len(ascii_uppercase))
            letters[k] = ascii_uppercase[place] + str(lap or "")
            tracks.append(_Track(letters[k], model, well, _described(well, run)))
    return letters


def _described(well: Metrics, run: Metrics) -> str:
    terms = []
    for name, value, (lower, upper) in zip(run["variables"][:4], well["position"], run["domain"], strict=False):
        if None not in (value, lower, upper):
            terms.append(f"{name} = {round(value, 3 - math.floor(math.log10(upper - lower))) + 0:.4g}")
    more = "..." if len(run["variables"]) > 4 else ""
    return f"{well['kind']} of {run.get('system')} first seen at {', '.join(terms)}{more}"


def _measures(run: Metrics, letters: dict[int, str]) -> dict[str, tuple[float, float | None]]:
    """Each as a value and its own error."""
    found = {f"probability_{letter}": (run["wells"][k]["probability"], None) for k, letter in letters.items()}
    for row in run.get("passage_times") or []:
        if row["source"] in letters and row["target"] in letters:
            found[f"time_{letters[row['source']]}_to_{letters[row['target']]}"] = (row["time"], row["error"])
    return {name: pair for name, pair in found.items() if pair[0] is not None}


def _pooled(pairs: list[tuple[float, float | None]]) -> Spread:
    if not pairs:
        return Spread(None, None)
    values, errors = [value for value, _ in pairs], [error for _, error in pairs if error is not None]
    spreads = [statistics.stdev(values)] if len(values) > 1 else []
    spreads += [statistics.fmean(errors)] if errors else []
    return Spread(statistics.fmean(values), max(spreads, default=None))
