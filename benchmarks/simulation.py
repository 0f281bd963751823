"""A run's landscape against a long simulation of its drift: `python benchmarks/simulation.py RUN_FOLDER X Y`.

The walkers start uniformly, with no help from the landscape. They form independent groups, whose scatter is the
simulation's own error. Two halves of the time that disagree show that it has not reached equilibrium.
"""

import argparse

import numpy as np
import torch
from cases import RESULTS, Table
from matplotlib.figure import Figure

import invdist
from invdist.seeds import stream
from invdist.simulation.sde import SDE
from invdist.simulation.steps import rk2_step

GROUPS, BINS = 8, 20


@torch.no_grad()
def simulate(land: invdist.Landscape, walkers: int, duration: float, dt: float) -> torch.Tensor:
    """(snapshots, walkers, d), after a burn-in of a third of the time."""
    sde = SDE(land._drift, torch.from_numpy(land.diffusion), land.eps, land.box, land.box)
    generator, snapshots = stream(0, "simulation"), []
    x = land.box.uniform(walkers, generator)
    for _ in range(60):
        for _ in range(round(duration / 60 / dt)):
            x = sde.step(x, dt, generator)
        snapshots.append(x)
    return torch.stack(snapshots[20:])


@torch.no_grad()
def well_of(land: invdist.Landscape, x: torch.Tensor) -> np.ndarray:
    for _ in range(150):
        x = land.box.clamp(rk2_step(land._drift, x, 0.2))
    return torch.cdist(x, torch.from_numpy(np.stack([well.position for well in land.wells()]))).argmin(1).numpy()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run")
    parser.add_argument("axes", nargs=2)
    for name, default in (("--walkers", 2000), ("--duration", 1500.0), ("--dt", 0.025)):
        parser.add_argument(name, type=type(default), default=default)
    given = parser.parse_args()
    land = invdist.load(given.run)
    states = simulate(land, given.walkers // GROUPS * GROUPS, given.duration, given.dt)

    labels = well_of(land, states[::2].flatten(0, 1)).reshape(len(states) // 2, GROUPS, -1)
    table = Table("Well", "Landscape", "Simulation", "Its first half", "Its second half")
    for k, well in enumerate(land.wells()):
        shares = (labels == k).mean(2)
        error = shares.mean(0).std(ddof=1) / GROUPS**0.5
        halves = (f"{half.mean():.4f}" for half in np.split(shares, 2))
        table.row(k, f"{well.probability:.4f}", f"{shares.mean():.4f} ± {error:.4f}", *halves)

    learned, walked = land.sample(100_000, seed=0), states.numpy()
    frame = np.quantile(walked, [0, 1], axis=(0, 1)).T

    def histogram(x: np.ndarray, columns: list[int]) -> np.ndarray:
        x = x.reshape(-1, land.dim)[:, columns]
        return np.histogramdd(x.clip(*frame[columns].T), BINS, frame[columns])[0] / len(x)

    pair = [land.names.index(axis) for axis in given.axes]
    table = Table("Marginal", "Total variation from the simulation", "Between two halves of the walkers")
    for columns in [pair, *([k] for k in (range(land.dim) if land.dim <= 8 else pair))]:
        first, second = (histogram(half, columns) for half in np.split(walked, 2, axis=1))
        distances = (
            np.abs(a - b).sum() / 2 for a, b in ((histogram(learned, columns), (first + second) / 2), (first, second))
        )
        table.row(", ".join(land.names[k] for k in columns), *map(float, distances))

    figure = Figure(figsize=(8, 3.6), layout="constrained")
    for axes, title, x in zip(figure.subplots(1, 2), ("Landscape", "Simulation"), (learned, walked), strict=True):
        with np.errstate(divide="ignore"):
            image = axes.imshow(
                -np.log(histogram(x, pair)).T, vmin=2, vmax=11, origin="lower", extent=frame[pair].ravel()
            )
        axes.set(title=title, xlabel=given.axes[0], ylabel=given.axes[1])
    figure.colorbar(image, label="−log probability of a bin")
    RESULTS.mkdir(parents=True, exist_ok=True)
    figure.savefig(RESULTS / "simulation.png", dpi=90)


if __name__ == "__main__":
    main()
