"""mode=noisy on recordings: `python benchmarks/recordings.py FOLDER [real] [held_out] [counted] [intervals] ...`.

FOLDER holds the files that docs/recordings.md lists. `held_out` needs `pip install kramersmoyal`.
"""

import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.integrate
import scipy.ndimage
from cases import Table

import invdist
from invdist import System, Trajectories

LogDensity = Callable[[np.ndarray], np.ndarray]
BLOCKS, FOLDS = 20, 4


def recordings(folder: Path) -> dict[str, tuple[list[np.ndarray], float]]:
    """Each recording's runs, with NaN where a row is missing, and its step."""
    lines = [line for line in (folder / "NGRIP_10yr.csv").read_text().splitlines() if not line.startswith("#")]
    calcium = np.genfromtxt(lines, delimiter=",", names=True)["Ca"]
    cells = np.loadtxt(folder / "trajectories_x_pattern5.txt")
    return {
        "Cells": ([row[np.isfinite(row), None] for row in cells], 10),
        "Ice core": ([np.log(calcium[::-1, None])], 10),
        "Fish": ([np.genfromtxt(folder / "ectropus.csv", delimiter=",")], 0.12),
        "Müller–Brown": ([np.loadtxt(folder / "mueller_brown/COLVAR")[:, 1:3]], 1),
    }


def mueller_brown(states: np.ndarray) -> np.ndarray:
    x, y = states.T
    wells = -200 * np.exp(-((x - 1) ** 2) - 10 * y**2) - 100 * np.exp(-(x**2) - 10 * (y - 0.5) ** 2)
    wells -= 170 * np.exp(-6.5 * (x + 0.5) ** 2 + 11 * (x + 0.5) * (y - 1.5) - 6.5 * (y - 1.5) ** 2)
    wells += 15 * np.exp(0.7 * (x + 1) ** 2 + 0.6 * (x + 1) * (y - 1) + 0.7 * (y - 1) ** 2)
    return -(0.15 * wells + 1000 * (x - x.clip(-1.3, 1)) ** 2) / 2.5


def complete(runs: list[np.ndarray]) -> np.ndarray:
    states = np.concatenate(runs)
    return states[np.isfinite(states).all(1)]


def binned(log_density: LogDensity, states: np.ndarray) -> np.ndarray:
    """Its probabilities in 20, or 12 × 12, equal bins over the states' range."""
    dim, fine = states.shape[1], 30
    bins = 20 if dim == 1 else 12
    axes = states.min(0) + np.ptp(states, axis=0) * (np.arange(bins * fine)[:, None] + 0.5) / (bins * fine)
    values = np.exp(log_density(np.stack(np.meshgrid(*axes.T, indexing="ij"), -1).reshape(-1, dim)))
    return values.reshape([bins, fine] * dim).sum(tuple(range(1, 2 * dim, 2))) / values.sum()


def timed(data: Trajectories, **options: int) -> tuple[invdist.Landscape, str]:
    fit, started = invdist.fit, time.process_time()
    return fit(data, mode="noisy", **options), f"{time.process_time() - started:.0f}"


def failures(land: invdist.Landscape, part: str) -> str:
    return "; ".join(c.name for c in land.verdict.checks if c.part == part and not c.passed) or "None"


def real(folder: Path) -> None:
    table = Table("Recording", "Total variation", "Wells", "ε", "Failed of p", "Failed of the dynamics", "CPU seconds")

    def row(name: str, data: Trajectories, exact: LogDensity | None = None) -> None:
        (land, seconds), states = timed(data), data.states.numpy()
        fitted = binned(land.log_prob, states)
        target = binned(exact, states) if exact else np.histogramdd(states, fitted.shape)[0] / len(states)
        wells = ", ".join(f"{w.kind} {w.position.round(2)} ({w.probability:.2f})" for w in land.wells())
        verdicts = failures(land, "density"), failures(land, "dynamics")
        table.row(name, np.abs(fitted - target).sum() / 2, wells, land.eps, *verdicts, seconds)

    for name, (runs, step) in recordings(folder).items():
        row(name, Trajectories(runs, step=step), mueller_brown if name == "Müller–Brown" else None)
    row("Alanine", Trajectories.read(folder / "alanine/COLVAR"))
    random, x, path = np.random.default_rng(0), 1.0, []
    for _ in range(5000):
        path.append(x)
        for _ in range(10):
            x += 0.01 * (x - x**3) + 0.003**0.5 * random.normal()
    row("Measured double well", Trajectories((path + 0.17 * random.normal(size=5000)).round(4)[:, None], step=0.1))


def kernel_estimate(states: np.ndarray) -> LogDensity:
    """Gaussian, on a fine grid, with the width that best predicts each of 20 blocks from the others."""
    cells = 2000 if states.shape[1] == 1 else 500
    low, size = states.min(0) - np.ptp(states, axis=0) / 2, 2 * np.ptp(states, axis=0) / cells

    def index(x: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(((x - low) / size).astype(int).clip(0, cells - 1).T)

    def smoothed(x: np.ndarray, width: float) -> np.ndarray:
        counts = np.zeros([cells] * x.shape[1])
        np.add.at(counts, index(x), 1 / size.prod())
        spectrum = scipy.ndimage.fourier_gaussian(np.fft.rfftn(counts), width * states.std(0) / size, cells)
        return np.fft.irfftn(spectrum)

    def score(width: float) -> float:
        whole, total = smoothed(states, width), 0.0
        for block in np.array_split(states, BLOCKS):
            others = (whole - smoothed(block, width))[index(block)] / (len(states) - len(block))
            total += np.log(others.clip(1e-12)).sum()
        return total

    density = smoothed(states, max(np.geomspace(0.02, 1, 12), key=score)) / len(states)
    return lambda x: np.log(density[index(x)].clip(1e-12))


def kramers_moyal(states: np.ndarray) -> LogDensity:
    """p ∝ exp(∫ f/a) / a, from the package's coefficients with 500 bins and its default kernel. One variable only."""
    from kramersmoyal import km

    (_, drift, noise), (x,) = km(states, bins=[500], powers=2)
    x, drift, noise = (part[(x >= states.min()) & (x <= states.max()) & (noise > 0)] for part in (x, drift, noise))
    logs = scipy.integrate.cumulative_trapezoid(drift / noise, x, initial=0) - np.log(noise)
    logs -= logs.max() + np.log(np.trapezoid(np.exp(logs - logs.max()), x))
    return lambda points: np.interp(points[:, 0], x, logs)  # Held level beyond the data, which only flatters it.


def held_out(folder: Path) -> None:
    """Every fourth of 20 blocks is held out, in turn, so that each row is scored once."""
    table = Table("Log likelihood for each held-out row", "invdist", "Kernel estimate", "kramersmoyal")
    for name, (runs, step) in recordings(folder).items():
        states, ends = np.concatenate(runs), np.cumsum([len(run) for run in runs])[:-1]
        fold, sums = np.arange(len(states)) * BLOCKS // len(states) % FOLDS, np.zeros(3)
        for k in range(FOLDS):
            kept = [run for run in np.split(np.where(fold[:, None] == k, np.nan, states), ends) if len(complete([run]))]
            land, seen = timed(Trajectories(kept, step=step), resamples=0)[0], complete(kept)
            rivals = [kernel_estimate(seen)] + ([kramers_moyal(seen)] if land.dim == 1 else [])
            for j, estimate in enumerate([land.log_prob, *rivals]):
                sums[j] += estimate(complete([states[fold == k]])).sum()
        table.row(name, *(f"{total / len(complete(runs)):.3f}" if total else "" for total in sums))


def simulated(_: Path) -> None:
    """One long run of a double well whose noise depends on the state, against the exact passage time."""
    system = System.from_equations({"x": "x - x^3"}, sigma={"x": "sqrt(1 + 0.5 * sin(1.5 * x))"}, domain=(-1.5, 1.5))
    x, eps = np.linspace(-2.5, 2.5, 5001), 0.1
    noise = eps * (1 + 0.5 * np.sin(1.5 * x))
    p = np.exp(scipy.integrate.cumulative_trapezoid((x - x**3) / noise, x, initial=0)) / noise
    top = np.argmin(np.where(np.abs(x) < 0.7, p, np.inf))
    cores = []
    for side in (np.arange(top), np.arange(top, len(x))):
        ranked = side[np.argsort(-p[side])]
        cores.append(ranked[np.cumsum(p[ranked]) <= p[side].sum() / 2])
    exact = (np.cumsum(p) / (noise * p))[cores[0].max() : cores[1].min()].sum() * 1e-6
    table = Table("Seed", "Worst error of D(x)", f"Passage time over the exact {exact:.0f}", "Trusted", "CPU seconds")
    for seed in range(3):
        data = system.simulate(eps=eps, duration=20_000, step=0.05, paths=1, seed=seed)
        land, seconds = timed(data)
        places = np.linspace(*np.quantile(data.states.numpy(), [0.005, 0.995]), 100)
        error = np.abs(land.eps * land.diffusion_at(places)[:, 0, 0] / np.interp(places, x, noise) - 1).max()
        passage = land.passage_time(*np.argsort([well.position[0] for well in land.wells()]).tolist())
        table.row(seed, error, passage.value / exact, land.verdict.trusted, seconds)


def short(_: Path) -> None:
    """Short recordings of a double well, scored on a long one."""
    system = System.from_equations({"x": "x - x^3"}, domain=(-1.5, 1.5))
    fresh = system.simulate(eps=0.2, duration=20_000, step=1.0, paths=1, seed=100).states.numpy()
    table = Table("Rows; median of 7", "invdist", "Kernel estimate", "kramersmoyal", "invdist's worst")
    for rows in (500, 2000):
        scores = []
        for seed in range(7):
            data = system.simulate(eps=0.2, duration=rows / 10, step=0.1, paths=1, seed=seed)
            rivals = kernel_estimate(data.states.numpy()), kramers_moyal(data.states.numpy())
            scores.append([estimate(fresh).mean() for estimate in (timed(data, resamples=0)[0].log_prob, *rivals)])
        table.row(rows, *(f"{score:.3f}" for score in (*np.median(scores, 0), np.min(scores, 0)[0])))


def counted(folder: Path) -> None:
    """Passage times between the two likeliest wells, and the seconds that they take after the fit."""
    sources = {
        "Chignolin": Trajectories.read(folder / "chignolin/COLVAR", columns=["rmsd_ca", "hbonds"]),
        "Ice core": Trajectories.read(folder / "NGRIP_10yr.csv", columns=["Ca"], log=True),
        "Cells": Trajectories.read(folder / "trajectories_x_pattern5.txt", runs="rows", step=10),
    }
    table = Table("Recording", "From well 0", "From well 1", "CPU seconds")
    for name, data in sources.items():
        land, started = timed(data)[0], time.process_time()
        times = [land.passage_time(0, 1), land.passage_time(1, 0)]
        table.row(name, *(f"{value:.0f} ± {error:.0f}" for value, error in times), time.process_time() - started)


def _double_well(x: np.ndarray, scale: float) -> np.ndarray:
    """U = V/ε."""
    return scale * (x**4 / 4 - x**2 / 2 + 0.04 * x)


def _held(land: invdist.Landscape, scale: float) -> list[bool]:
    """Whether the intervals hold the probability of the well at x > 0, and the barrier out of the other."""
    x = np.linspace(-3, 3, 60_001)
    u = _double_well(x, scale)
    top = np.where(np.abs(x) < 0.5, u, -np.inf).argmax()
    left, right = np.argsort([well.position[0] for well in land.wells()[:2]])
    lower, upper = land.wells()[right].interval
    low, high = np.array(next(b.interval for b in land.barriers() if b.source == left)) / land.eps
    return [lower < np.exp(-u[top:]).sum() / np.exp(-u).sum() < upper, low < u[top] - u.min() < high]


def _runs(eps: float, duration: float, seed: int) -> Trajectories:
    system = System.from_equations({"x": "x - x^3 - 0.04"}, domain=(-1.5, 1.5))
    return system.simulate(eps=eps, duration=duration, step=0.05, paths=1, seed=seed)


def intervals(_: Path, eps: float = 0.1, seeds: int = 30) -> None:
    """How often the 90% intervals hold the truth, for runs of a double well with about 35 passages each way."""
    x = np.linspace(-3, 3, 60_001)
    p = np.exp(-_double_well(x, 1 / eps))
    ends = []
    for side in (np.flatnonzero(x < 0.04), np.flatnonzero(x >= 0.04)):
        ranked = side[np.argsort(-p[side])]
        ends.append(ranked[np.cumsum(p[ranked]) <= p[side].sum() / 2])
    times = np.cumsum((np.cumsum(p) / (eps * p))[ends[0].max() :]) * 1e-8
    exact = [times[end - ends[0].max()] for end in (ends[1].min(), np.searchsorted(x, 0.2))]
    found = []
    for seed in range(seeds):
        land = timed(_runs(eps, 5000, seed))[0]
        left, right = np.argsort([well.position[0] for well in land.wells()[:2]]).tolist()
        estimates = [land.passage_time(left, target, method="counted") for target in (right, "x > 0.2")]
        misses = [abs(value - true) / error for (value, error), true in zip(estimates, exact, strict=True)]
        found.append([*_held(land, 1 / eps), *(miss < 1.645 for miss in misses)])
    table = Table("Probability", "Barrier", "Counted time to the other well", "To a region")
    table.row(*(f"{count} of {seeds}" for count in np.sum(found, 0)))


def biased(_: Path, seeds: int = 30) -> None:
    """The same for a barrier of 15 kT, of which a steady bias leaves 2."""
    found = []
    for seed in range(seeds):
        states = _runs(1 / 7, 3000, seed).states.numpy()
        data = Trajectories(states, step=0.05, weights=np.exp(-_double_well(states[:, 0], 52 - 7)))
        found.append(_held(timed(data)[0], 52))
    Table("Probability", "Barrier").row(*(f"{count} of {seeds}" for count in np.sum(found, 0)))


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    warnings.simplefilter("ignore")
    for part in (real, held_out, simulated, short, counted, intervals, biased):
        if part.__name__ in (sys.argv[2:] or [part.__name__]):
            part(Path(sys.argv[1]))
