"""The landscape as a curve, a map or a surface, and the density beside it."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LightSource, Normalize
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from invdist.density.marginals import wrapped
from invdist.landscape.figures.canvas import COLOURS, INK, PLAIN, STATES, filled_contours, label
from invdist.landscape.figures.flux import draw_flux
from invdist.landscape.figures.marks import Pairs, draw_marks
from invdist.landscape.projection import Projection
from invdist.landscape.queries import Queries
from invdist.landscape.sections import landmarks
from invdist.landscape.solution import Trait

ELEVATIONS = (32, 56)  # For a few wells, and for cycles or many wells, which must be seen from above.
AZIMUTHS = (-60, -120, -30, -150, 30, 150, 60, 120)  # Of the views that a surface chooses from.
MOST_STATES = 3000  # That are drawn as dots.


def draw_map(axes: Axes, land: Queries, view: Projection, pairs: Pairs, flux: bool, states: bool) -> None:
    """V over the axes of the projection, of which there may be only one."""
    checked = land.verdict.depth * land.eps
    is_cut = view.states is not None and 0 < checked < view.top and Trait.CHECKED_AT_ALL_STATES not in land.traits
    dashes: dict[str, Any] = {"color": "dimgrey", "ls": "--", "lw": 1, "label": "checked up to here"}
    if len(view.ticks) == 1:
        (x,) = view.ticks
        axes.plot(x, view.potential, color=INK)
        if land.has_error_bars and view.states is not None:
            axes.fill_between(
                x, *land.potential_interval(view.states), color=INK, alpha=0.25, lw=0, label="90% interval"
            )
        if is_cut:
            axes.axhline(checked, **dashes)
        axes.set(xlim=(x[0], x[-1]), ylim=(-0.05 * view.top, 1.05 * view.top))
        label(axes, view.names[0], _quantity(view))
        draw_marks(axes, land, view, [], view.lifted)
        return
    x, y = view.ticks
    filled_contours(axes, x, y, view.relief, view.top, name=_quantity(view))
    if is_cut:
        axes.contour(x, y, view.relief.T, [checked], colors="dimgrey", linestyles="--", linewidths=1)
        axes.plot([], [], **dashes)
    if states and land.validation_states is not None:
        some = land.validation_states.numpy()[:: 1 + len(land.validation_states) // MOST_STATES]
        size = 2 if len(some) > 500 else 7
        color, alpha = ("darkorange", 0.7) if Trait.CELLS in land.traits else ("black", 0.3)  # Seen on dark wells.
        axes.plot(*view.project(some).T, ".", color=color, alpha=alpha, ms=size, mew=0, label=_origin(land), zorder=1.5)
    if flux:
        draw_flux(axes, land, view)
    axes.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    label(axes, *_axis_titles(land, view))
    draw_marks(axes, land, view, pairs, lambda points: points)


def draw_density(axes: Axes, land: Queries, view: Projection) -> None:
    """p in one or two variables. In one, over the histogram of the simulation or the data."""
    if land.dim == 2:
        filled_contours(axes, view.ticks[0], view.ticks[1], view.density, view.density.max(), "Blues", "p")
        label(axes, *view.names)
        return
    (x,) = view.ticks
    if land.validation_states is None:
        axes.fill_between(x, view.density, facecolor=(INK, 0.25), edgecolor=INK)
    else:
        counts, edges = np.histogram(wrapped(land.box, land.validation_states.numpy())[:, 0], 60, (x[0], x[-1]))
        heights = counts / len(land.validation_states) / np.diff(edges)
        axes.stairs(heights, edges, fill=True, color=STATES, label=_origin(land))
        axes.plot(x, view.density, color=INK, label="fitted")
        axes.legend(frameon=False)
    axes.set(xlim=(x[0], x[-1]), ylim=(0, None))
    label(axes, land.names[0], "p")


def draw_surface(axes: Any, land: Queries, view: Projection, pairs: Pairs) -> None:
    """V as a height, on 3D axes. The plateau at the top is left out, since it would hide the wells behind it."""
    x, y = view.ticks
    heights = view.relief.clip(max=view.top)
    nodes = np.dstack([*np.meshgrid(x, y, indexing="ij"), heights])
    tiles = np.stack([nodes[:-1, :-1], nodes[1:, :-1], nodes[1:, 1:], nodes[:-1, 1:]], 2).reshape(-1, 4, 3)
    tiles = tiles[tiles[..., 2].min(1) < view.top]
    scale = ScalarMappable(Normalize(0, view.top), colormaps[COLOURS])
    from_above = len(land.wells()) > 3 or any(well.kind != "point" for well in land.wells())
    box = np.array([1, 1, 0.5 if from_above else 0.75])
    scaled = tiles * box / [np.ptp(x), np.ptp(y), view.top]
    normals = np.cross(scaled[:, 2] - scaled[:, 0], scaled[:, 3] - scaled[:, 1])
    light = np.abs(normals @ LightSource(300, 50).direction) / np.linalg.norm(normals, axis=1)
    colours = scale.to_rgba(tiles[..., 2].mean(1))[:, :3] * (0.8 + 0.2 * light[:, None])
    axes.computed_zorder = False  # The marks lie on the surface, and are drawn over it.
    floor = -0.3 * view.top
    axes.contourf(
        x, y, heights.T, np.linspace(0, 0.999 * view.top, 11), offset=floor, cmap=COLOURS, alpha=0.3, zorder=1
    )
    axes.add_collection3d(Poly3DCollection(tiles, facecolors=colours, edgecolors=colours, linewidths=0.3, zorder=2))
    axes.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]), zlim=(floor, view.top))
    axes.view_init(ELEVATIONS[from_above], _azimuth(land, view))
    axes.set_box_aspect(box, zoom=0.96)
    inset = 0.06 * np.ptp(y)  # Ticks at a corner would run into those of the next axis.
    spans = (x[0], x[-1]), (y[0] + inset, y[-1] - inset), (0, view.top)
    for axis, (low, high) in zip((axes.xaxis, axes.yaxis, axes.zaxis), spans, strict=True):
        ticks = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high)
        axis.set_ticks([tick for tick in ticks if low <= tick <= high])
        axis.set_pane_color((1, 1, 1, 0))
    axes.grid(False)
    axes.tick_params(labelsize=9, pad=1)
    label(axes, *view.names)
    axes.zaxis.set_rotate_label(False)
    axes.set_zlabel(_quantity(view), rotation=90, **PLAIN)
    draw_marks(axes, land, view, pairs, view.lifted)
    for artist in (*axes.collections, *axes.lines):
        artist.set_in_layout(False)  # Their extent is not known until they are projected.


def surface_top(land: Queries, view: Projection) -> float:
    """Just above the highest saddle, as higher walls would hide the wells."""
    if not land.barriers():
        return view.top
    highest = view.lifted(view.project(landmarks(land)))[:, -1].max()
    return min(view.top, 1.1 * highest + 2 * land.eps)


def _azimuth(land: Queries, view: Projection) -> float:
    """The first view in which no well stands much more in front of another than it must."""
    points = view.project(np.reshape([well.position for well in land.wells()], (-1, land.dim)))
    points = points / [np.ptp(ticks) for ticks in view.ticks]
    if len(points) < 2:
        return AZIMUTHS[0]
    turns = np.radians(AZIMUTHS)
    across = np.sort(points @ [-np.sin(turns), np.cos(turns)], axis=0)
    room = np.sqrt(np.diff(across, axis=0)).sum(0)
    return AZIMUTHS[int((room >= 0.95 * room.max()).argmax())]


def _quantity(view: Projection) -> str:
    return "V = −ε log p" if view.states is not None else "−ε log of the marginal density"


def _origin(land: Queries) -> str:
    return "data" if Trait.NOISY_DATA in land.traits else "simulation"


def _axis_titles(land: Queries, view: Projection) -> list[str]:
    """A combination of variables is followed by its largest terms."""
    titles = []
    for name, direction in zip(view.names, view.directions.T, strict=True):
        if name not in land.names and name not in land.eliminated:
            sizes = np.abs(direction) * land.contrast.widths
            order = [k for k in np.argsort(-sizes) if sizes[k] > 0.05 * sizes.max()]
            terms = [
                f"{'−' if direction[k] < 0 else '+'} {f'{abs(direction[k]):.2g} '.removeprefix('1 ')}{land.names[k]}"
                for k in order[:3]
            ]
            name += f": {' '.join(terms).removeprefix('+ ')}{' …' if len(order) > 3 else ''}"
        titles.append(name)
    return titles
