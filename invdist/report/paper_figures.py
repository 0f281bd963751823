"""The five figures of Lin, Li and Ren, in the order of the paper. Every potential has its minimum at 0."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from invdist.landscape.figures.canvas import ACCENT, COLOURS, INK, Array, Canvas, evaluate, label, panels
from invdist.landscape.sections import DEPTH_SHOWN
from invdist.reference.scoring import Potential

GRID = 161
PANEL = (3.1, 2.7)  # Inches.


@dataclass(frozen=True)
class Result:
    """A learned potential and its reference, on a domain given as a (d, 2) array."""

    learned: Potential
    reference: Potential
    domain: Array


Find = Callable[[str, str, float | None], Result]  # From the system, the mode and ε.


def three_ways(find: Find) -> Canvas:
    rows = {eps: (find("example1", "known", eps), find("example1", "density", eps)) for eps in (0.1, 0.05)}
    figure, grid = panels(2, 3, *PANEL)
    for row, (eps, (known, density)) in zip(grid, rows.items(), strict=True):
        shown = {"Finite differences": known.reference, "Learned V": known.learned, "Learned p": density.learned}
        _contour_row(row, {f"{name}, ε = {eps}": v for name, v in shown.items()}, known.domain, DEPTH_SHOWN * eps)
    return figure


def from_trajectories(find: Find) -> Canvas:
    return _with_cut(find("example1", "trajectory", 0.05), eps=0.05, y=0)


def quasipotential(find: Find) -> Canvas:
    limit = find("example1", "quasipotential", None)
    results = {eps: find("example1", "trajectory", eps) for eps in (0.2, 0.1, 0.05)}
    figure, [[left, right]] = panels(1, 2, 4.4, 3.2)
    _contour_row([left], {"Learned quasipotential": limit.learned}, limit.domain, 2.0)
    x = np.linspace(-1.5, 1.5, 2 * GRID)
    for eps, result in results.items():
        right.plot(x, _cut(result.learned, x, 0), label=f"ε = {eps}", linewidth=1.2)
    right.plot(x, _cut(limit.learned, x, 0), color="black", label="ε = 0, learned")
    right.plot(x, _cut(limit.reference, x, 0), color=ACCENT, linestyle=":", label="ε = 0, exact")
    right.set_ylim(-0.02, 0.9)
    right.legend(frameon=False, fontsize=8, ncols=2, loc="upper center")
    label(right, "x", "V", title="Along y = 0")
    return figure


def limit_cycle(find: Find) -> Canvas:
    return _with_cut(find("example2", "known", 0.1), eps=0.1, y=2)


def cross_sections(find: Find) -> Canvas:
    result = find("example3", "trajectory", 0.1)
    figure, grid = panels(2, 5, 2.2, 2.2)
    for row, name, potential in zip(grid, ("Learned", "Reference"), (result.learned, result.reference), strict=True):
        for other, axes in enumerate(row, start=1):
            contours = _contours(axes, potential, result.domain, other, DEPTH_SHOWN * 0.1)
            label(axes, "x1", f"x{other + 1}", title=name)
    figure.colorbar(contours, ax=grid, ticks=np.linspace(0, 2, 5), pad=0.01, aspect=30)
    return figure


FIGURES = {
    "figure1": three_ways,
    "figure2": from_trajectories,
    "figure3": quasipotential,
    "figure4": limit_cycle,
    "figure5": cross_sections,
}


def _with_cut(result: Result, eps: float, y: float) -> Canvas:
    figure, [[left, middle, right]] = panels(1, 3, *PANEL)
    shown = {f"Learned V, ε = {eps}": result.learned, "Finite differences": result.reference}
    _contour_row([left, middle], shown, result.domain, DEPTH_SHOWN * eps)
    x = np.linspace(result.domain[0, 0], result.domain[0, 1], 2 * GRID)
    right.plot(x, _cut(result.learned, x, y), color=INK, label="Learned")
    right.plot(x, _cut(result.reference, x, y), color=ACCENT, linestyle="--", label="Finite differences")
    right.set_ylim(0, 1.3 * DEPTH_SHOWN * eps)
    right.legend(frameon=False, fontsize=8, loc="best")
    label(right, "x", "V", title=f"Along y = {y}")
    return figure


def _contour_row(row: Sequence[Axes], potentials: dict[str, Potential], domain: Array, top: float) -> None:
    for axes, (title, potential) in zip(row, potentials.items(), strict=True):
        contours = _contours(axes, potential, domain, 1, top)
        label(axes, "x", "y", title=title)
    axes.figure.colorbar(contours, ax=axes, ticks=np.linspace(0, top, 5), pad=0.02)


def _contours(axes: Axes, potential: Potential, domain: Array, other: int, top: float) -> Any:
    """In the plane of the first variable and another, with the rest at 0. Values above `top` stay blank."""
    x, y = (np.linspace(domain[k, 0], domain[k, 1], GRID) for k in (0, other))
    points = np.zeros((GRID, GRID, len(domain)))
    points[..., 0], points[..., other] = np.meshgrid(x, y)
    values = np.nan_to_num(evaluate(potential, points), nan=2 * top).clip(0, 2 * top)
    return axes.contourf(x, y, values, np.linspace(0, top, 21), cmap=COLOURS)


def _cut(potential: Potential, x: Array, y: float) -> Array:
    return evaluate(potential, np.stack([x, np.full_like(x, y)], axis=1))
