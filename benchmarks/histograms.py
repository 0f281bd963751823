"""The defaults against counting and a mesh for p, in the bulk and in the tails: `python benchmarks/histograms.py`.

Each system has an exact V. The histogram uses the compiled simulator, and is scored at whichever of three bin widths
suits it best at the time, which a user could not know. The rivals are given the box, and invdist finds its own.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from cases import RESULTS, Case, Table
from matplotlib.figure import Figure

from invdist.reference.mesh import EvenMesh
from invdist.reference.scheme import log_density
from invdist.seeds import stream
from invdist.settings.fast import FastSettings
from invdist.simulation.runs import piloted

BINS, BULK = 240, 5  # The bulk is where V ≤ 5ε, and the tails from there to 20ε.
Potential = Callable[[torch.Tensor], Any]


class Race:
    """CPU time against the root mean square error of V/ε. Scoring does not count."""

    def __init__(self, case: Case) -> None:
        reference, self.eps = case.references["converged"], case.eps
        every = 1 + len(reference.points) // 10_000
        self.x, self.true = reference.points[::every], (reference.values[::every] - reference.values.min()) / case.eps
        self.lowest = reference.values.argmin()
        self.rows: list[tuple[float, float, float]] = []
        self.started = time.process_time()

    @property
    def seconds(self) -> float:
        return time.process_time() - self.started

    def score(self, *potentials: Potential) -> None:
        seconds, bulk, errors = self.seconds, self.true <= BULK, []
        for potential in potentials:
            error = torch.as_tensor(potential(self.x)).nan_to_num(50 * self.eps) / self.eps - self.true
            error = error - (-self.true).softmax(0) @ error
            errors.append([float(error[part].square().mean().sqrt()) for part in (bulk, ~bulk)])
        self.rows.append((seconds, *np.min(errors, 0)))
        self.started = time.process_time() - seconds


def default(case: Case, race: Race, _cap: float) -> None:
    """All in: the search for attractors, the meshes, the verdict and the wells."""
    race.score(case.fit(solver=FastSettings()).potential)


def mesh_for_p(case: Case, race: Race, cap: float) -> None:
    """The scheme of the paper's Appendix A. Each mesh is timed by itself."""
    box, seconds = case.system.box, 0.0
    cells, peak = 100, case.references["converged"].points[race.lowest].numpy()
    while 3 * seconds < cap and cells**box.dim < 2e6:
        race.started = time.process_time()
        mesh = EvenMesh(box.lower.numpy(), box.upper.numpy(), cells)
        values, seconds = -case.eps * log_density(case.system, case.eps, mesh, peak), race.seconds
        race.score(lambda x, mesh=mesh, values=values: mesh.interpolate(values, x.numpy(), 3))
        cells = round(cells * (4 if box.dim == 1 else 1.5))


def counting(case: Case, race: Race, cap: float) -> None:
    box, generator = case.system.box.widened(1.2), stream(0, "histogram")
    x = case.system.box.uniform(512, generator)
    simulator = piloted(case.system.sde(case.eps), x, np.inf, generator)
    x = simulator.run(x, 2000 * simulator.step, 1, generator)[0]
    x = x[x.isfinite().all(1)]
    counts = torch.zeros(BINS**box.dim, dtype=torch.float64)

    def cells(x: torch.Tensor, bins: int) -> torch.Tensor:
        index = ((x - box.lower) / box.widths * bins).long().clamp(0, bins - 1)
        return index[:, 0] if box.dim == 1 else index[:, 0] * bins + index[:, 1]

    def potential(bins: int) -> Potential:
        mass = counts.view([bins, BINS // bins] * box.dim).sum((1, 3)[: box.dim])
        values = -case.eps * mass.clamp(min=mass[mass > 0].min() / 2).log().numpy()  # An empty bin: half the least.
        return lambda x: EvenMesh(box.lower.numpy(), box.upper.numpy(), bins).interpolate(values, x.numpy(), 1)

    while race.seconds < cap:
        until = 1.3 * race.seconds
        while race.seconds < min(until, cap):
            records = simulator.run(x, 10 * simulator.step, 200, generator)
            x = records[-1, records[-1].isfinite().all(1)]
            counts += cells(records.flatten(0, 1).nan_to_num(), BINS).bincount(minlength=len(counts))
        race.score(*(potential(bins) for bins in (60, 120, 240)))


CONTENDERS = {"invdist": default, "histogram": counting, "mesh for p": mesh_for_p}
ROTATING = {
    "equations": {"x": "-Vx + 2*Vy", "y": "-Vy - 2*Vx"},
    "functions": {"Vx": "x^3 - x + 0.02 + 0.3*y*cos(x)", "Vy": "y + 0.3*sin(x)"},
    "parameters": {},
    "domain": [-2.2, 2.2],
    "eps": 0.05,
    "reference": {"potential": "x^4/4 - x^2/2 + 0.02*x + y^2/2 + 0.3*y*sin(x)"},
}

if __name__ == "__main__":
    cap = float(sys.argv[1]) if sys.argv[1:] else 10
    cases = {"double_well": Case("double_well"), "rotating wells": Case("ring", **ROTATING), "ring": Case("ring")}
    warm = cases["double_well"]  # Nobody pays for loading the libraries.
    warm.fit(solver=FastSettings()), warm.system.simulate(0.1, 1, 1)
    figure = Figure(figsize=(11, 6), layout="constrained")
    table = Table("System", "Contender", "Bulk in invdist's time", "Tails", "Last seconds", "Bulk", "Tails")
    for column, (name, case) in zip(figure.subplots(2, 3).T, cases.items(), strict=True):
        for label, run in CONTENDERS.items():
            run(case, race := Race(case), cap)
            if run is default:
                allowed = race.rows[0][0]
            early = [result for result in race.rows if result[0] <= allowed][-1:] or [(0, "", "")]
            table.row(name, label, *early[0][1:], *race.rows[-1])
            for axes, errors in zip(column, np.transpose(race.rows)[1:], strict=True):
                axes.loglog(
                    np.transpose(race.rows)[0], errors, "o-", label=label, markersize=7 if run is default else 3
                )
        for axes, part in zip(column, ("bulk, V ≤ 5ε", "tails, 5ε to 20ε"), strict=True):
            axes.set(xlabel="CPU seconds", ylabel="error of V / ε", title=f"{name}: {part}")
    figure.axes[0].legend(frameon=False)
    RESULTS.mkdir(parents=True, exist_ok=True)
    figure.savefig(RESULTS / "histograms.png", dpi=90)
