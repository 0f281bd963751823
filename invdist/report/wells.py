"""What was found: the wells, barriers and passage times, in words and in tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from invdist.density.marginals import wrapped
from invdist.landscape.landscape import Landscape
from invdist.landscape.result_tables import interval_text, is_checked, probability_text
from invdist.notation import number, rounded, with_error
from invdist.report.markup import Html, aside, folded, joined, shortened, table, tag

MOST_ROWS, MOST_UNFOLDED = 60, 12  # Of each table.
MOST_COORDINATES = 4  # Shown without unfolding.
MOST_TOLD = 3  # Wells, in the opening words.
NEARLY_ALL = "nearly all of the probability"
KINDS = {"point": "one stable state", "cycle": "one well, the valley of a cycle or other lasting motion"}

Times = dict[tuple[int, int], str]


def findings(land: Landscape, metrics: Mapping[str, Any]) -> Html:
    """The likeliest wells, and the passage between the first two, in a few sentences."""
    wells, level = land.wells(), f"At ε = {number(land.eps, 4)}"
    if not wells:
        return tag("p", f"{level}, no well was found.", class_="findings")
    descriptions = land.contrast.descriptions
    titles = [f"“{well.name}”" if well.name else f"well {k}" for k, well in enumerate(wells)]
    if len(wells) == 1:
        kind = KINDS.get(wells[0].kind, "one well, whose bottom is a continuum of states")
        place = descriptions[0].removeprefix(f"{wells[0].kind} around ")
        return tag("p", f"{level} the landscape has {kind}, around {place}.", class_="findings")
    sentences = [f"{level} the landscape has {len(wells)} wells."]
    for k, well in enumerate(wells[:MOST_TOLD]):
        title = titles[k] if well.name else titles[k].capitalize()
        interval = f" (90% interval {interval_text(well)})" if well.interval and k < 2 else ""
        share = f"probability {probability_text(well.probability)}{interval}"
        sentences.append(f"{title} ({descriptions[k]}) has {NEARLY_ALL if well.probability > 0.9999 else share}.")
    if rest := wells[MOST_TOLD:]:
        together = probability_text(sum(well.probability for well in rest))
        sentences.append(f"The {'last has' if len(rest) == 1 else f'other {len(rest)} share'} {together}.")
    times = _times(metrics)
    for (i, j), subject in {(0, 1): f"The way from {titles[0]} to {titles[1]}", (1, 0): "The way back"}.items():
        facts = []
        if heights := [b.height for b in land.barriers() if (b.source, b.target) == (i, j)]:
            facts.append(f"crosses a barrier of {rounded(min(heights) / land.eps, 0.1)}ε")
        if (i, j) in times:
            facts.append(f"takes a mean time of {times[i, j]}")
        if facts:
            sentences.append(f"{subject} {' and '.join(facts)}.")
    return tag("p", " ".join(sentences), class_="findings")


def wells_section(land: Landscape) -> Html:
    short = land.wells().short_table()
    wells = land.wells()[:MOST_ROWS]
    rows = [[*map(str, row), _position(land, well.position)] for row, well in zip(short.rows, wells, strict=False)]
    return table([*short.header, "Lowest point"], rows, len(land.wells()), "places")


def passages_section(land: Landscape, metrics: Mapping[str, Any]) -> Html:
    """A row for each saddle and side, and one for each pair of wells that only a detour joins."""
    times, labels, short = _times(metrics), land.well_labels(), land.barriers().short_table()
    entries = [
        ((b.source, b.target), [*map(str, row[2:]), _position(land, b.position)])
        for b, row in zip(land.barriers(), short.rows, strict=True)
    ]
    entries.sort(key=lambda entry: entry[0])
    detours = sorted(times.keys() - {pair for pair, _ in entries})
    entries += [(pair, ["", "", "", "none was found between them"]) for pair in detours]
    rows = [[f"{labels[i]} → {labels[j]}", times.get((i, j), ""), *cells] for (i, j), cells in entries[: 2 * MOST_ROWS]]
    header = ["Passage", "Mean time", "Barrier", "Barrier / ε", "90% interval / ε", "Saddle"]
    first, rest = rows[:MOST_UNFOLDED], rows[MOST_UNFOLDED:]
    parts = [table(header, first, class_="places")]
    parts.append(folded(f"{len(rest)} more passages", table(header, rest, len(entries) - len(first), "places")))
    if not all(is_checked(land, barrier) for barrier in land.barriers()):
        parts.append(aside(short.notes[-1]))
    remark = (
        "A passage time is the mean time, in the model's or the data's units, from one well until the core of "
        "another is first reached by any way. It is given with its standard error. A core is the lowest part of "
        "a well that holds half of its probability."
    )
    return joined(*parts, aside(remark if times else metrics.get("no_passage_times") or ""))


def _times(metrics: Mapping[str, Any]) -> Times:
    return {
        (row["source"], row["target"]): "unknown"
        if row["time"] is None
        else with_error(row["time"], np.inf if row["error"] is None else row["error"])
        for row in metrics.get("passage_times") or []
    }


def _position(land: Landscape, point: Any) -> Html:
    """To about a tenth of a well's width, with the variables that tell the wells apart first."""
    widths, point = land.contrast.widths, wrapped(land.box, point)
    at_seam = land.box.periodic.numpy() & (land.domain[:, 1] - point < 0.05 * widths)
    shown = np.where(at_seam, land.domain[:, 0], point)
    order = land.contrast.ranking if land.dim > MOST_COORDINATES else range(land.dim)
    values = {land.names[i]: (shown[i], widths[i]) for i in order}
    for name, row in land.eliminated.items():
        values[name] = (row[:-1] @ point + row[-1], np.linalg.norm(row[:-1] * widths))
    terms = [f"{name}\u00a0=\u00a0{rounded(value, 0.1 * width)}" for name, (value, width) in values.items()]
    return shortened(terms, MOST_COORDINATES)
