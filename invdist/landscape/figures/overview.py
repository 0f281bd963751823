"""From the arguments of `Landscape.plot` to a figure."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from invdist.errors import InputError, suggestion
from invdist.landscape.figures.canvas import ACCENT, Canvas
from invdist.landscape.figures.maps import draw_density, draw_map, draw_surface, surface_top
from invdist.landscape.figures.marks import path_pairs
from invdist.landscape.figures.network import Network
from invdist.landscape.figures.states import StatesFigure
from invdist.landscape.passages import PassageQueries
from invdist.landscape.projection import projection
from invdist.landscape.solution import Trait

KINDS = ("map", "surface", "network", "states")
PANEL = (5.6, 4.8)  # Inches.


def plot(
    land: PassageQueries,
    variables: Sequence[str | int],
    kind: str | None,
    ax: Any,
    figsize: Any,
    *,
    range: Any,
    top: float | None,
    paths: Any,
    flux: bool,
    states: bool | None,
) -> Any:
    """The axes that were drawn on if `ax` is given, and otherwise a new figure."""
    if kind is not None and kind not in KINDS:
        raise InputError(f"There is no kind of plot {kind!r:.60}.{suggestion(str(kind), KINDS)}")
    if kind is None and len(variables) == 1 and variables[0] in KINDS and variables[0] not in land.names:
        kind, variables = str(variables[0]), ()
    if ax is not None and not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {ax!r:.60}.")
    if kind in ("network", "states"):
        if not land.wells():
            raise InputError(f"No well was found, so there is no {kind} to draw. Use kind='map'.")
        if kind == "network" and variables:
            raise InputError("The network has no axes. Leave out the variables, or use kind='map'.")
        diagram = Network(land) if kind == "network" else StatesFigure(land, variables)
        axes = ax or _figure(figsize, diagram.figsize).add_subplot()
        diagram.draw(axes)
    else:
        pairs, view = path_pairs(land, paths), projection(land, variables, range)
        if top is not None:
            if not (isinstance(top, Real) and 0 < top < np.inf):
                raise InputError(f"top is the highest V to show, and must be a positive number, not {top!r:.60}.")
            view = replace(view, top=float(top))
        if kind == "surface":
            if len(view.ticks) < 2:
                raise InputError("A surface needs two axes. For one, use kind='map'.")
            axes = _in_three_dimensions(ax) if ax else _figure(figsize, (6.2, 5.2)).add_subplot(projection="3d")
            draw_surface(axes, land, replace(view, top=top or surface_top(land, view)), pairs)
        else:
            if ax is None and kind is None and not variables and land.dim <= 2:
                axes, beside = _figure(figsize, (2 * PANEL[0], PANEL[1])).subplots(1, 2)
                draw_density(beside, land, view)
            else:
                axes = ax or _figure(figsize, PANEL).add_subplot()
            draw_map(axes, land, view, pairs, flux, Trait.CELLS in land.traits if states is None else states)
    if not (land.verdict.trusted if kind == "network" else land.verdict.density_trusted):
        axes.set_title("not trusted", loc="right", color=ACCENT, fontsize=9)
    return axes if ax else axes.figure


def _figure(figsize: Any, default: tuple[float, float]) -> Canvas:
    try:
        width, height = map(float, default if figsize is None else figsize)
    except (TypeError, ValueError):
        width = height = 0
    if not (0 < width <= 100 and 0 < height <= 100):
        raise InputError(f"figsize must be a width and a height in inches, such as (6, 4), not {figsize!r:.60}.")
    return Canvas(figsize=(width, height), layout="constrained")


def _in_three_dimensions(axes: Any) -> Any:
    """Flat axes, as `plt.subplots` makes them, give their place to 3D ones."""
    if axes.name == "3d":
        return axes
    figure, place, position = axes.figure, axes.get_subplotspec(), axes.get_position()
    axes.remove()
    return figure.add_subplot(place, projection="3d") if place else figure.add_axes(position, projection="3d")
