"""Published reaction networks with their own noise: `python benchmarks/chemical.py FILE[@SIZE]...`.

Each is fitted with `noise="chemical"`, by default at the power of ten in size that gives its median species about 300
molecules. Inputs that never settle are frozen at t = 100. A single well around a rest point is compared with the linear
noise approximation, which is worked out here apart from the solver. Any other, and one that differs from it by more
than 0.2 standard deviations in a mean or 10% in a deviation, is compared with a simulation of its own.
"""

import argparse
import math
import signal
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.integrate
import scipy.linalg
import torch
from cases import RESULTS, Table, peak_gigabytes
from real_models import simulated_pairs, worst_pair

import invdist

MOLECULES = 300


class OutOfTime(BaseException):
    """No handler of the solver's catches it."""


def give_up(*_):
    raise OutOfTime


def chemical_system(path: Path) -> invdist.System:
    try:
        return invdist.System.from_file(path, noise="chemical")
    except invdist.InputError as error:
        if "time=" not in str(error):
            raise
        return invdist.System.from_file(path, noise="chemical", time=100)


def size_for(system: invdist.System) -> float:
    counts = sorted(count for count in system.molecules(1).values() if count > 0)
    return 10.0 ** round(math.log10(MOLECULES / counts[len(counts) // 2]))


def gaps_to_linear_noise(land: invdist.Landscape, system: invdist.System) -> tuple[float, float]:
    """The largest in a mean, in standard deviations, and the largest relative one in a standard deviation."""
    run = scipy.integrate.solve_ivp(
        lambda _, x: system.drift(x),
        (0, 1e13),
        system.initial.numpy(),
        "BDF",
        rtol=1e-6,
        atol=1e-9 * (system.initial.max().item() or 1),
    )
    rest = run.y[:, -1]
    steps = 1e-6 * np.diag(rest)
    slopes = (system.drift(rest + steps) - system.drift(rest - steps)).T / 2e-6 / rest[:, None]  # In units of the rest.
    noise = land.eps * system.sde(land.eps).diffusion_at(torch.from_numpy(rest)[None])[0].numpy() / np.outer(rest, rest)
    spread = np.abs(rest) * np.sqrt(scipy.linalg.solve_continuous_lyapunov(slopes, -2 * noise).diagonal())
    mean, square = land.expectation(lambda x: np.stack([(x - rest) / spread, ((x - rest) / spread) ** 2], 1)).value
    return float(np.abs(mean).max()), float(np.abs(np.sqrt(square - mean**2) - 1).max())


def comparison(land: invdist.Landscape, system: invdist.System, work: float) -> str:
    found = ""
    if [well.kind for well in land.wells()] == ["point"]:
        shift, widening = gaps_to_linear_noise(land, system)
        found = f"linear noise: means {shift:.3f}, deviations {widening:.3f}"
        if shift < 0.2 and widening < 0.1 and not given.simulate:
            return found
    pairs = f"simulation: worst pair {worst_pair(land, simulated_pairs(system, land.eps, work)):.3f}"
    return f"{found}; {pairs}" if found else pairs


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+")
    parser.add_argument("--seconds", type=float, default=300, help="of CPU time, after which a fit is given up")
    parser.add_argument("--comparing", type=float, default=300, help="seconds, after which a comparison is given up")
    parser.add_argument("--work", type=float, default=3e10, help="of a simulation, in products")
    parser.add_argument("--simulate", action="store_true", help="whatever the linear noise approximation says")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGPROF, give_up)
    table = Table("File", "Variables", "Size", "Fewest", "CPU seconds", "Peak GB", "Route", "Verdict", "Against")
    for file, _, size in (name.partition("@") for name in given.files):
        started, facts, name = time.process_time(), ["", "", ""], Path(file).stem
        try:
            signal.setitimer(signal.ITIMER_PROF, given.seconds)
            system = chemical_system(Path(file)).long_term
            size = float(size or size_for(system))
            facts = [system.dim, size, min(count for count in system.molecules(1 / size).values() if count > 0)]
            land = invdist.fit(system, 1 / size)
        except (invdist.InvdistError, OutOfTime) as error:
            outcome = "Unfinished" if isinstance(error, OutOfTime) else f"Refused: {str(error)[:170]}"
            table.row(name, *facts, round(time.process_time() - started, 1), peak_gigabytes(), "", outcome, "")
            continue
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
        cost = round(time.process_time() - started, 1), peak_gigabytes()
        land.save(RESULTS / f"{name}.npz")
        failed = "; ".join(f"{check.name} {check.value:.2g}" for check in land.verdict.checks if not check.passed)
        verdict = f"No: {failed}" if failed else f"Trusted to {land.verdict.depth:g}ε"
        try:
            signal.setitimer(signal.ITIMER_PROF, given.comparing)
            against = comparison(land, system, given.work)
        except OutOfTime:
            against = "unchecked: the comparison was unfinished"
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
        table.row(name, *facts, *cost, land.route, verdict, against)
