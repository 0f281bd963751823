"""What a map and a surface show on top of the landscape: wells, saddles and paths."""

import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from invdist.density.marginals import shortest, wrapped
from invdist.errors import InputError
from invdist.landscape.figures.canvas import ACCENT, Array, legend_below, shortened
from invdist.landscape.figures.labels import label_points, outlined
from invdist.landscape.projection import Projection
from invdist.landscape.queries import Queries
from invdist.landscape.sections import known_path

MOST_LABELLED, MOST_DESCRIBED, MOST_SADDLES = 20, 4, 24
PATH_COLOURS = ("#e6007e", "#111111", "#ff8c00", "#0057e7")

Pairs = Sequence[tuple[int, int]]


def path_pairs(land: Queries, paths: Any) -> Pairs:
    """The sources and targets that the `paths` of `Landscape.plot` asks for."""
    neighbours = sorted({(b.source, b.target) for b in land.barriers() if b.source != b.target})
    if paths is False:
        return []
    if paths is None or paths is True:
        if land.dim == 1 or not land.has_drift:
            return []
        named = [k for k, well in enumerate(land.wells()) if well.name]
        ends = [*named[:2], *(k for k in (0, 1) if k not in named)][:2]
        return [(ends[0], ends[1]), (ends[1], ends[0])] if _joined(neighbours, *ends) else []
    if isinstance(paths, str) and paths == "all":
        return neighbours
    if isinstance(paths, Sequence) and not isinstance(paths, str):
        if len(paths) == 2 and not any(isinstance(end, tuple | list) for end in paths):
            paths = [paths, paths[::-1]]
        if all(isinstance(ends, tuple | list) and len(ends) == 2 for ends in paths):
            return [(land.well_number(source), land.well_number(target)) for source, target in paths]
    raise InputError(f"paths must be two wells, a list of (source, target), 'all' or False, not {paths!r:.60}.")


def _joined(neighbours: Pairs, source: int, target: int) -> bool:
    reached = {source}
    while more := {b for a, b in neighbours if a in reached} - reached:
        reached |= more
    return target in reached


def draw_marks(axes: Axes, land: Queries, view: Projection, pairs: Pairs, lift: Callable[[Array], Array]) -> None:
    """`lift` takes the coordinates of the projection to those of the axes."""

    def in_view(x: Array) -> Array:
        points = view.project(np.reshape(x, (-1, land.dim)))
        ends = np.array([[2 * ticks[0] - ticks[1], 2 * ticks[-1] - ticks[-2]] for ticks in view.ticks])
        return lift(points[((points >= ends[:, 0]) & (points <= ends[:, 1])).all(1)])

    lines, names = [], land.well_labels()
    for k, (source, target) in enumerate(pairs):
        lines.append(lift(_line(land, view, known_path(land, source, target))))
        if len(pairs) <= len(PATH_COLOURS):
            colour, name = PATH_COLOURS[k], f"{shortened(names[source], 20)} → {shortened(names[target], 20)}"
        else:
            colour, name = PATH_COLOURS[0 if source < target else 1], "to a rarer well" if source < target else "back"
        _draw_path(axes, lines[-1], colour, name, dashed=colour == PATH_COLOURS[1])
    lowest = sorted((b for b in land.barriers() if b.source <= b.target), key=lambda barrier: barrier.height)
    saddles = in_view(np.array([barrier.position for barrier in lowest[:MOST_SADDLES]]))
    marker: dict[str, Any] = {"markeredgecolor": "white", "markeredgewidth": 0.8, "clip_on": False, "zorder": 12}
    if len(saddles):
        axes.plot(*saddles.T, "X", color="black", markersize=7, label="saddle", **marker)
    texts, places = [], []
    for k, well in enumerate(land.wells()):
        if well.kind == "cycle":
            lines.append(lift(_line(land, view, well.orbit, closed=True)))
            axes.plot(*lines[-1].T, color=ACCENT, lw=1.4, label="cycle", zorder=9)
        elif well.kind == "set" and len(well.orbit) > 1:
            axes.plot(*in_view(well.orbit).T, ".", color=ACCENT, markersize=3, label="set of wells", zorder=9)
        else:
            axes.plot(*in_view(well.position).T, "o", color=ACCENT, markersize=7, label="well", **marker)
        if k < MOST_LABELLED and (len(names) > 1 or well.name):
            for place in in_view(well.position):
                described = not well.name and land.dim > 2 and len(names) <= MOST_DESCRIBED
                description = f"{k}: {land.contrast.descriptions[k]}".replace(", ", "\n")
                texts.append(description if described else textwrap.fill(names[k], 18))
                places.append(place)
    label_points(axes, texts, np.reshape(places, (-1, saddles.shape[1])), saddles, lines)
    legend_below(axes)


def _draw_path(axes: Axes, line: Array, colour: str, name: str, dashed: bool) -> None:
    """The way back is dashed, so that both show where they coincide, and in grey print."""
    effects = [] if dashed else outlined(3)
    look: dict[str, Any] = {"ls": (0, (3, 2)) if dashed else "-", "zorder": 11 if dashed else 10}
    axes.plot(*line.T, color=colour, lw=1.3 if dashed else 1.9, label=name, path_effects=effects, **look)
    if line.shape[1] == 2:
        steps = np.nan_to_num(np.linalg.norm(np.diff(line, axis=0) / np.nanstd(line, 0).clip(1e-300), axis=1))
        k = int(np.searchsorted(steps.cumsum(), 0.3 * steps.sum()))
        head = {"arrowstyle": "-|>", "facecolor": colour, "edgecolor": "white", "lw": 0.5, "mutation_scale": 16}
        head |= {"shrinkA": 0, "shrinkB": 0}
        axes.annotate("", line[k + 1], line[k], arrowprops=head, zorder=11.5).set_in_layout(False)


def _line(land: Queries, view: Projection, states: Array, closed: bool = False) -> Array:
    """A path in projection, broken where it crosses a seam of the picture. A chaotic orbit is left open."""
    states = wrapped(land.box, np.vstack([states, states[:1]]) if closed else states)
    steps, line = shortest(land.box, np.diff(states, axis=0)), view.project(states)
    # Away from a seam, a step is drawn a thousand times as long as its first thousandth is.
    expected = 1e3 * (view.project(states[:-1] + 1e-3 * steps) - line[:-1])
    broken = (np.abs(np.diff(line, axis=0) - expected) > [0.25 * np.ptp(ticks) for ticks in view.ticks]).any(1)
    lengths = np.linalg.norm(steps / land.box.widths.numpy(), axis=1)
    broken[-1] |= closed and lengths[-1] > 2 * lengths[:-1].max(initial=0)
    return np.insert(line, np.flatnonzero(broken) + 1, np.nan, axis=0)
