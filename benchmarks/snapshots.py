"""Snapshots with velocities: `python benchmarks/snapshots.py [plane] [ten] [large] [lineage] [TABLE.csv ...]`.

A table has the columns x1, x2, v1 and v2, and a pseudotime t.
"""

import sys
import time
import warnings

import numpy as np
import torch
from cases import Table, peak_gigabytes
from scipy.spatial import KDTree

import invdist

EPS = 0.1


def potential(x: np.ndarray) -> np.ndarray:
    return (x[:, 0] ** 2 - 1) ** 2 / 4 + (x[:, 1:] ** 2).sum(1) / 2


def drift(x: np.ndarray) -> np.ndarray:
    """−∇V, and as much again at right angles to it in the first plane. V is then the landscape at any ε."""
    gradient = np.column_stack([x[:, 0] ** 3 - x[:, 0], x[:, 1:]])
    return -gradient + np.column_stack([gradient[:, 1], -gradient[:, 0], 0 * x[:, 2:]])


def draws(count: int, dim: int, eps: float, random: np.random.Generator) -> np.ndarray:
    line = np.linspace(-3, 3, 100_001)
    weights = np.exp(-potential(line[:, None]) / eps)
    others = random.normal(0, eps**0.5, (count, dim - 1))
    return np.column_stack([random.choice(line, count, p=weights / weights.sum()), others])


def timed(cells: invdist.Snapshots, eps: float | None = None) -> tuple[invdist.Landscape, str]:
    started, land = time.process_time(), invdist.fit(cells, eps)
    return land, f"{time.process_time() - started:.0f}"


def double_well(table: Table, count: int, dim: int, spread: str, outliers: float = 0.0) -> None:
    """The velocities' errors are half of the typical speed. The axes are turned at random, to hide the structure."""
    random = np.random.default_rng(0)
    turn = np.linalg.qr(random.normal(size=(dim, dim)))[0]
    x = draws(count, dim, EPS, random) if spread == "from p" else random.uniform(-2, 2, (count, dim))
    speed = np.sqrt((drift(x) ** 2).sum(1).mean())
    v = drift(x) + random.normal(0, 0.5 * speed / dim**0.5, x.shape)
    v[: int(outliers * count)] = 20 * speed * (1 + random.normal(size=(int(outliers * count), dim)))
    land, seconds = timed(invdist.Snapshots(x @ turn, v @ turn), EPS)
    points = random.uniform(-2, 2, (20_000, 2)) if dim == 2 else draws(20_000, dim, 1.5 * EPS, random)
    points = points[potential(points) <= 10 * EPS]
    error = np.linalg.norm(land.potential(points @ turn) - potential(points)) / np.linalg.norm(potential(points))
    cells = f"{count:,}, {spread}" + (f", {outliers:.0%} outliers" if outliers else "")
    table.row(dim, cells, len(land.wells()), error, land.verdict.trusted, land.route, seconds, peak_gigabytes())


def lineage(count: int = 100_000, dim: int = 10) -> None:
    """A stem that forks, and flows out of both tips at a speed of 1. Along the stem, V falls by the distance."""
    random = np.random.default_rng(0)
    place, side = random.uniform(0, 16, count), random.choice([-1, 1], count)
    axes = np.linalg.qr(random.normal(size=(dim, dim)))[0][:2]

    def curve(s: np.ndarray) -> np.ndarray:
        return np.column_stack([s, side * np.logaddexp(0, s - 8)]) @ axes

    offsets = random.normal(0, 0.6, (count, dim))
    v = (curve(place + 1e-6) - curve(place)) / 1e-6 - 0.3 * offsets + random.normal(0, 0.5 / dim**0.5, offsets.shape)
    cells = invdist.Snapshots(curve(place) + offsets, v)
    land, seconds = timed(cells)
    started, columns, stem = time.process_time(), land.annotate(cells), place < 5
    table = Table("Wells", "V's slope (-1)", "Fate (0.5)", "Trusted", "Seconds", "For the fates", "GB")
    slope, fate = np.polyfit(place[stem], columns["V"][stem], 1)[0], columns["fate_0"][stem].mean()
    further = f"{time.process_time() - started:.0f}"
    table.row(
        len(land.wells()), f"{slope:.3f}", f"{fate:.3f}", land.verdict.trusted, seconds, further, peak_gigabytes()
    )


def real(table: Table, path: str) -> None:
    """A fifth of the cells are kept from the fit altogether, and their outliers count in full."""
    cells = invdist.Snapshots.read(path, columns=["x1", "x2"], velocities=["v1", "v2"])
    x, v, pseudotime = (
        cells.states.numpy(),
        cells.velocities.numpy(),
        np.genfromtxt(path, delimiter=",", names=True)["t"],
    )
    unseen = np.random.default_rng(2).random(len(x)) < 0.2
    partial = invdist.fit(invdist.Snapshots(x[~unseen], v[~unseen]), resamples=0)
    ours = ((partial.drift(torch.from_numpy(x[unseen])).numpy() - v[unseen]) ** 2).sum()
    means = v[~unseen][KDTree(x[~unseen]).query(x[unseen], 100)[1]].cumsum(1) / np.arange(1, 101)[:, None]
    theirs = ((means - v[unseen, None]) ** 2).sum((0, 2)).min()
    land, seconds = timed(cells)
    times = [f"{pseudotime[KDTree(x).query(well.position, 30)[1]].mean():.2f}" for well in land.wells()[:2]]
    ratio, failed = f"{ours / theirs:.3f}", ", ".join(land.verdict.failed) or "none"
    table.row(cells.source, len(x), land.eps, len(land.wells()), ", ".join(times), ratio, failed, seconds)


if __name__ == "__main__":
    warnings.simplefilter("ignore", invdist.UntrustedWarning)
    wanted = sys.argv[1:] or ["plane", "ten", "large", "lineage"]
    wells = {
        "plane": [(4000, 2, "from p"), (4000, 2, "uniform"), (4000, 2, "uniform", 0.1)],
        "ten": [(20_000, 10, "from p")],
        "large": [(100_000, 10, "from p")],
    }
    if chosen := [case for name in wanted for case in wells.get(name, [])]:
        table = Table("Variables", "Cells", "Wells", "rRMSE, V ≤ 10ε", "Trusted", "Route", "Seconds", "GB")
        for case in chosen:
            double_well(table, *case)
    if "lineage" in wanted:
        lineage()
    if paths := [name for name in wanted if name.endswith(".csv")]:
        table = Table("File", "Cells", "ε", "Wells", "Pseudotime", "Error over neighbours'", "Failed", "Seconds")
        for path in paths:
            real(table, path)
