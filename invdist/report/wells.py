"""The wells as a graph and as tables, with their probabilities, barriers and passage times."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from invdist.density.marginals import draws_of, wrapped
from invdist.landscape.landscape import Landscape
from invdist.notation import number, rounded, with_error
from invdist.report.markup import Html, aside, bullets, joined, shortened, table, tag

MOST_ROWS = 60  # Of each table.
MOST_COORDINATES = 6  # Shown without unfolding.
MOST_NODES, MOST_LABELLED = 8, 4  # With more wells, the arrows' labels would run into each other.
WIDTH, RADIUS, BEND = 440, 150, 46  # Of the graph, in its own pixels.

Times = dict[tuple[int, int], str]


def wells_section(land: Landscape, metrics: Mapping[str, Any]) -> Html:
    if not land.wells():
        return tag("p", "No well was found.")
    times = {
        (row["source"], row["target"]): "unknown"
        if row["time"] is None
        else with_error(row["time"], np.inf if row["error"] is None else row["error"])
        for row in metrics.get("passage_times") or []
    }
    if times:
        remark = (
            "A passage time is the mean time, in the model's or the data's units, from one well until the core of "
            "another is first reached by any way. It is given with its standard error. A core is the lowest part of "
            "a well that holds half of its probability."
        )
    else:
        remark = metrics.get("no_passage_times") or ""
    return joined(
        _graph(land, times),
        bullets(metrics.get("passage_caveats") or [], "caveats"),
        _wells(land),
        _passages(land, times),
        aside(remark),
    )


def _wells(land: Landscape) -> Html:
    wells = land.wells()
    header = ["Well", "Kind", "Probability", "90% interval", "V", "V / ε", "Lowest point"]
    rows = []
    for index, well in enumerate(wells[:MOST_ROWS]):
        interval = " to ".join(number(end, 2) for end in well.interval or ())
        cells = [str(index), well.kind, _probability(land, index), interval]
        rows.append([*cells, *_level(land, well.depth), _position(land, well.position)])
    return table(header, rows, len(wells), "places")


def _passages(land: Landscape, times: Times) -> Html:
    """A row for each saddle and side, and one for each pair of wells that only a detour joins."""
    wells, beyond = land.wells(), False
    rows: dict[tuple[int, int, float, int], list[str]] = {}
    for b in land.barriers():
        height = _level(land, b.height)
        if wells[b.source].depth + b.height > land.verdict.depth * land.eps:
            height[1], beyond = height[1] + " *", True
        rows[b.source, b.target, b.height, len(rows)] = [*height, _position(land, b.position)]
    for pair in times.keys() - {key[:2] for key in rows}:
        rows[*pair, 0, 0] = ["", "", "none was found between them"]
    lines = [[f"{key[0]} → {key[1]}", times.get(key[:2], ""), *cells] for key, cells in sorted(rows.items())]
    for above, line in zip(lines, lines[1:], strict=False):
        if times and line[0] == above[0]:  # The time is that over all of a pair's saddles.
            line[1] = "as above"
    header = ["Passage", "Mean time", "Barrier", "Barrier / ε", "Saddle"]
    warning = "* This saddle lies higher than the checks speak for, so its height is an extrapolation."
    return joined(table(header, lines[:MOST_ROWS], len(lines), "places"), aside(warning if beyond else ""))


def _graph(land: Landscape, times: Times) -> Html:
    wells = land.wells()[:MOST_NODES]
    if len(wells) < 2:
        return Html()
    height = 170 if len(wells) == 2 else 2 * RADIUS + 90
    turns = np.arange(len(wells)) / len(wells) + (0.5 if len(wells) == 2 else 0.75)
    places = complex(WIDTH, height) / 2 + RADIUS * np.exp(2j * np.pi * turns)
    radii = [18 + 18 * well.probability**0.5 for well in wells]
    lowest: dict[tuple[int, int], str] = {}
    for b in sorted(land.barriers(), key=lambda barrier: -barrier.height):
        lowest[b.source, b.target] = f"{rounded(b.height / land.eps, 0.1)}ε"
    labelled = len(wells) <= MOST_LABELLED
    pairs = [pair for pair in (lowest or times) if max(pair) < len(wells) and pair[0] != pair[1]]
    arrows, labels = [], []
    for i, j in pairs:
        along = (places[j] - places[i]) / abs(places[j] - places[i])
        control = (places[i] + places[j]) / 2 - 1j * along * BEND
        start, end = (places[k] + (radii[k] + 3) * np.exp(1j * np.angle(control - places[k])) for k in (i, j))
        head = [end + 10 * np.exp(1j * (np.angle(control - end) + side)) for side in (-0.35, 0.35)]
        path = "M{} Q{} {} M{} L{} L{}".format(*map(_point, (start, control, end, head[0], end, head[1])))
        arrows.append(tag("path", d=path, class_="arrow"))
        if labelled:
            # Written along its arrow, and never upside down.
            at = (start + 2 * control + end) / 4 - 11j * along
            turn = f"translate({_point(at)}) rotate({(np.degrees(np.angle(along)) + 90) % 180 - 90:.0f})"
            labels.append(tag("text", (times or lowest)[i, j], y=4, transform=turn, class_="time"))
    for k, (place, radius) in enumerate(zip(places, radii, strict=True)):
        below = radius + 16 if place.imag >= height / 2 - 1 else -radius - 6
        labels.append(tag("circle", cx=place.real, cy=place.imag, r=radius))
        labels.append(tag("text", str(k), x=place.real, y=place.imag + 6, class_="well"))
        labels.append(tag("text", f"P = {_probability(land, k)}", x=place.real, y=place.imag + below))
    height -= 60 * (len(wells) == 3)  # A triangle leaves the bottom of its circle empty.
    caption = "Each well with its probability P. "
    caption += "Arrows join the wells that share a saddle" if lowest else "Arrows join the wells"
    caption += f", and carry the {'mean passage time' if times else 'barrier'}." if labelled else "."
    if len(land.wells()) > MOST_NODES:
        caption += f" The {MOST_NODES} likeliest wells are shown."
    picture = tag("svg", *arrows, *labels, viewBox=f"0 -12 {WIDTH} {height + 24}", role="img", class_="graph")
    return tag("figure", picture, tag("figcaption", caption if pairs else "Each well with its probability P."))


def _point(z: complex) -> str:
    return f"{z.real:.1f},{z.imag:.1f}"


def _probability(land: Landscape, index: int) -> str:
    """Sampling gives them about two digits. One among several is never shown as a certainty."""
    probability = land.wells()[index].probability
    if probability > 0.99 and len(land.wells()) > 1:
        return "over 0.999" if probability > 0.999 else number(probability, 3)
    return number(probability, 2)


def _level(land: Landscape, value: float) -> list[str]:
    return [rounded(value, 0.01 * land.eps), rounded(value / land.eps, 0.01)]


def _position(land: Landscape, point: Any) -> Html:
    """To about a hundredth of each variable's spread."""
    spreads = np.sqrt(np.diag(draws_of(land.density).covariance))
    point = wrapped(land.box, point)
    at_seam = land.box.periodic.numpy() & (land.domain[:, 1] - point < 0.005 * spreads)
    values = dict(zip(land.names, zip(np.where(at_seam, land.domain[:, 0], point), spreads, strict=True), strict=True))
    for name, row in land.eliminated.items():
        values[name] = (row[:-1] @ point + row[-1], np.linalg.norm(row[:-1] * spreads))
    terms = [f"{name}\u00a0=\u00a0{rounded(value, 0.01 * spread)}" for name, (value, spread) in values.items()]
    return shortened(terms, MOST_COORDINATES)
