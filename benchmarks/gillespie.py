"""Chemical noise against Gillespie's exact method: `python benchmarks/gillespie.py FILE SIZE...`.

For models in one compartment of size 1, in which each reaction changes some species by one molecule.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import torch
from cases import Table
from chemical import chemical_system

import invdist
from invdist.seeds import stream

WALKERS, JUMPS = 2000, 12_000


@torch.no_grad()
def exact_states(system: invdist.System, size: float, starts: torch.Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Molecule numbers along the jump chain, and the mean time that each is held. σ's columns are S sqrt(rate / 2)."""
    columns = system.noise.sigma(starts).mean(0)
    columns = columns.where(columns.abs() > 1e-9 * columns.abs().amax(0), 0)
    changes = (columns / columns.abs().where(columns != 0, torch.inf).amin(0)).round()

    def rates(x: torch.Tensor) -> torch.Tensor:
        return 2 * system.noise.sigma(x).square().sum(1) / changes.square().sum(0)

    assert torch.allclose(rates(starts) @ changes.T, system.drift(starts), atol=1e-8 * float(rates(starts).max()))
    counts, generator, states, times = (starts * size).round(), stream(0, "gillespie"), [], []
    for jump in range(JUMPS):
        totals = (rates(counts / size) * (counts[:, :, None] + changes >= 0).all(1)).cumsum(1)
        if jump > JUMPS // 2 and jump % 11 == 0:
            states.append(counts)
            times.append(1 / totals[:, -1])
        chosen = (totals < totals[:, -1:] * torch.rand(len(counts), 1, generator=generator)).sum(1)
        counts = counts + changes.T[chosen]
    return torch.cat(states).numpy(), torch.cat(times).numpy()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    system = chemical_system(path := Path(sys.argv[1]))
    table = Table("File", "Size", "Species", "Molecules", "Mean / exact", "Deviation / exact", "Largest gap", "Trusted")
    for size in map(float, sys.argv[2:]):
        land = invdist.fit(system, 1 / size)
        exact, times = exact_states(system, size, torch.from_numpy(land.sample(WALKERS, seed=0)))
        for name, counts, drawn in zip(system.names, exact.T, size * land.sample(100_000, seed=1).T, strict=True):
            mean = np.average(counts, weights=times)
            deviation = np.average((counts - mean) ** 2, weights=times) ** 0.5
            below = np.bincount(counts.astype(int), times).cumsum() / times.sum()
            gap = np.abs(np.searchsorted(np.sort(drawn), np.arange(len(below)) + 0.5) / len(drawn) - below).max()
            ratios = (f"{ratio:.3f}" for ratio in (drawn.mean() / mean, drawn.std() / deviation))
            table.row(path.stem, f"{size:g}", name, f"{mean:.3g}", *ratios, gap, land.verdict.trusted)
