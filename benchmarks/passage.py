"""Passage times and committors against the backward equation, and against simulation.

python benchmarks/passage.py accuracy [CASE ...]   # Times, their error bars, and committors.
python benchmarks/passage.py simulation FILE       # A saved landscape against a long run of its own SDE.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from backward import Grid, Quadrature, UnderdampedGrid
from cases import RESULTS, Case, Table

import invdist
from invdist.markov.generator import NOWHERE
from invdist.seeds import stream

LEVELS = {  # Of eps, for barriers of 5 to 30 eps.
    "double_well": (0.03, 0.012),
    "rotated": (0.03, 0.012),
    "maier_stein": (0.026, 0.0105, 0.0057),
    "underdamped": (0.03, 0.012),
    "tristable": (0.005,),
}
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0]
POINTS = 24  # For each case's committor.


def system_of(name):
    if name != "rotated":
        return Case(name).system
    functions = {f"y{k}": " + ".join(f"({TURN[i, k]})*x{i}" for i in range(10)) for k in range(10)}
    functions |= {"f0": "y0 - y0^3 - 0.1"} | {f"f{k}": f"-{r}*y{k}" for k, r in enumerate(np.linspace(1, 2, 9), 1)}
    equations = {f"x{i}": " + ".join(f"({TURN[i, k]})*f{k}" for k in range(10)) for i in range(10)}
    return invdist.System.from_equations(equations, {}, functions, domain=(-2, 2))


def reference(name, land):
    if name in ("double_well", "rotated"):
        return Quadrature(land, TURN[:, 0] if name == "rotated" else np.ones(1))
    if name == "underdamped":
        return UnderdampedGrid(land, system_of(name), [(-1.7, 1.6), (-1.2, 1.2)], (240, 240))
    if name == "maier_stein":
        return Grid(land, system_of(name), [(-1.5, 1.5), (-0.8, 0.8)], (600, 320))
    return Grid(land, system_of(name), [(-0.3, 2.4), (-0.3, 2.4)], (400, 400))


def timed(function, *arguments, **options):
    started = time.process_time()
    return function(*arguments, **options), time.process_time() - started


def fitted(name, eps, folder):
    """Fits are kept in the folder, with the time that they took."""
    path = folder / f"{name}_{eps}.npz"
    if not path.exists():
        land, seconds = timed(invdist.fit, system_of(name), eps=eps)
        land.about["cpu_seconds"] = seconds
        land.save(path)
    return invdist.load(path)


def accuracy(names, folder, method):
    table = Table("Case", "ε", "Wells", "Barrier / ε", "Exact", "Error, %", "Error bar, %", "Seconds", "Committor")
    misses = []
    for name, eps in [(case, eps) for case in names or LEVELS for eps in LEVELS[case]]:
        land = fitted(name, eps, folder)
        exact = reference(name, land)
        (times, errors), seconds = timed(land.passage_times, method=method)
        x = exact.on_the_way(land, POINTS, np.random.default_rng(0))
        worst = np.abs(land.committor(x, 0, 1) - exact.committor(x)).max() if method == "auto" else ""
        heights = {(b.source, b.target): b.height / eps for b in reversed(land.barriers())}
        for pair in zip(*exact.times.nonzero(), strict=True):
            miss, bar = times[pair] / exact.times[pair] - 1, errors[pair] / exact.times[pair]
            height = f"{heights[pair]:.1f}" if pair in heights else "two"
            cells = (f"{exact.times[pair]:.4g}", f"{100 * miss:+.1f}", f"{100 * bar:.1f}", seconds, worst)
            table.row(name, f"{eps}", "{} → {}".format(*pair), height, *cells)
            misses.append((abs(miss), bar))
        if isinstance(exact, Grid):
            table.row("", "", "", "", f"± {exact.error:.1%}", "", "", "", "")
    miss, bar = np.array(misses).T
    print(f"\nWorst error {miss.max():.1%}; within two error bars: {(miss <= 2 * bar).sum()} of {len(miss)}.")


def simulation(path, walkers, looks, method):
    """The time since the last visit to the target, counted from the first visit to the source, over the arrivals."""
    land = invdist.load(path)
    (times, errors), seconds = timed(land.passage_times, method=method)
    shooter, wells, generator = land._shooter, len(land.wells()), stream(0, "direct")
    simulator, interval = shooter.simulator.halved(), shooter.descent / 4
    x = torch.from_numpy(land.sample(walkers, seed=0))
    under_way = torch.zeros(walkers, wells, wells, dtype=torch.bool)
    waited, arrivals, last = torch.zeros(under_way.shape), torch.zeros(under_way.shape), torch.full((walkers,), NOWHERE)
    for look in range(looks):
        x = simulator.run(x, interval, 1, generator)[0]
        cores = shooter.cores(x, last, shooter.margins(interval))
        rows = (cores != NOWHERE).nonzero()[:, 0]
        if look >= looks // 3:  # By then, who is under way no longer depends on the start.
            waited += under_way
            arrivals[rows, :, cores[rows]] += under_way[rows, :, cores[rows]]
        under_way[rows, cores[rows]] = True
        under_way[rows, :, cores[rows]] = False
        last[rows] = cores[rows]
    direct = interval * waited.sum(0) / arrivals.sum(0)
    scatter = (interval * waited - direct * arrivals).norm(dim=0) / arrivals.sum(0)
    table, gaps = Table("Wells", "Landscape", "Simulation", "Passages", "Gap, in error bars"), []
    for i, j in (arrivals.sum(0) >= 100).nonzero().tolist():
        gaps.append((times[i, j] - float(direct[i, j])) / np.hypot(errors[i, j], float(scatter[i, j])))
        cells = (f"{times[i, j]:.4g} ± {errors[i, j]:.2g}", f"{direct[i, j]:.4g} ± {scatter[i, j]:.2g}")
        table.row(f"{i} → {j}", *cells, int(arrivals[:, i, j].sum()), f"{gaps[-1]:+.1f}")
    print(f"\n{seconds:.0f} s for the times; within two error bars: {(np.abs(gaps) <= 2).sum()} of {len(gaps)}.")
    print(*land.passage_caveats(method=method), sep="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["accuracy", "simulation"])
    parser.add_argument("names", nargs="*")
    parser.add_argument("--fits", type=Path, default=RESULTS / "passage", help="where the fits are kept")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--walkers", type=int, default=1000)
    parser.add_argument("--looks", type=int, default=6000, help="at each walker, four to a descent from a saddle")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", invdist.UntrustedWarning)
    with torch.no_grad():
        if arguments.part == "accuracy":
            accuracy(arguments.names, arguments.fits, arguments.method)
        else:
            simulation(arguments.names[0], arguments.walkers, arguments.looks, arguments.method)
