"""Published reaction networks with their own noise: `python benchmarks/chemical.py FILE...`.

Each is fitted with `noise="chemical"`, at the power of ten in size that gives a typical species some hundreds of
molecules, and compared with a long simulation of its own at a quarter of the step. Inputs that never settle are frozen
at t = 0. `--size` sets another size.
"""

import argparse
import time
import warnings
from pathlib import Path

import torch
from cases import RESULTS, Table
from real_models import simulated_pairs, worst_pair

import invdist
from invdist.dynamics.fate import followed
from invdist.simulation.derivatives import jacobian

MOLECULES = 300


def chemical_system(path: Path) -> invdist.System:
    try:
        return invdist.System.from_file(path, noise="chemical")
    except invdist.InputError as error:
        if "time=" not in str(error):
            raise
        return invdist.System.from_file(path, noise="chemical", time=0)


def size_for(system: invdist.System) -> float:
    """A species of n molecules has a variance of x²/n, which is also about εD over its rate of decay."""
    for x in (followed(system.sde(1), system.initial)[0][None], system.initial[None]):
        decay, noise = jacobian(system.drift, x)[1][0].diagonal().abs(), system.sde(1).diffusion_at(x)[0].diagonal()
        counts = (x[0] ** 2 * decay / noise)[(x[0] > 1e-8 * system.initial.max()) & (decay * noise > 0)]
        if len(counts) and counts.max() < 1e20:
            return 10.0 ** round(float(torch.log10(MOLECULES / counts.median())))
    return 1000.0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--size", type=float)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    table = Table("File", "Variables", "Size", "CPU seconds", "Route", "Wells", "Worst pair", "Verdict")
    for path in given.files:
        started, facts = time.process_time(), ["", ""]
        try:
            system = chemical_system(path)
            facts = [system.dim, size := given.size or size_for(system)]
            land = invdist.fit(system, 1 / size)
        except invdist.InvdistError as error:
            table.row(
                path.stem, *facts, round(time.process_time() - started), "", "", "", f"Refused: {str(error)[:170]}"
            )
            continue
        seconds = round(time.process_time() - started)
        land.save(RESULTS / f"{path.stem}.npz")
        distance = worst_pair(land, simulated_pairs(system, 1 / size, land.sample(256, seed=1), 3e10))
        failed = "; ".join(f"{check.name} {check.value:.2g}" for check in land.verdict.checks if not check.passed)
        wells = " ".join(well.kind for well in land.wells())
        table.row(path.stem, *facts, seconds, land.route, wells, distance, f"No: {failed}" if failed else "Trusted")
