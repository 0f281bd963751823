"""The default solver against simulating and counting, in the bulk and in the tails: `python benchmarks/histograms.py`.

Both histograms use the compiled simulator, and are scored at whichever of three bin widths suits them best at the
time, which a user could not know.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from cases import RESULTS, Case, Table
from matplotlib.figure import Figure

from invdist.reference.mesh import Mesh
from invdist.seeds import stream
from invdist.simulation.runs import piloted
from invdist.simulation.splitting import WeightedEnsemble

BINS, BULK = 240, 5  # The bulk is where V ≤ 5ε, and the tails from there to 20ε.
Potential = Callable[[torch.Tensor], Any]


class Race:
    """Time against the root mean square error of V/ε. Scoring does not count."""

    def __init__(self, case: Case) -> None:
        reference, self.eps = case.references["converged"], case.eps
        every = 1 + len(reference.points) // 10_000
        self.x, self.true = reference.points[::every], (reference.values[::every] - reference.values.min()) / case.eps
        self.rows: list[tuple[float, float, float]] = []
        self.started = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def score(self, *potentials: Potential) -> None:
        seconds, bulk, errors = self.seconds, self.true <= BULK, []
        for potential in potentials:
            error = torch.as_tensor(potential(self.x)).nan_to_num(50 * self.eps) / self.eps - self.true
            error = error - (-self.true).softmax(0) @ error
            errors.append([float(error[part].square().mean().sqrt()) for part in (bulk, ~bulk)])
        self.rows.append((seconds, *np.min(errors, 0)))
        self.started = time.perf_counter() - seconds


def invdist(case: Case, race: Race, _cap: float) -> None:
    class Scoring(pl.Callback):
        def on_train_batch_end(self, trainer: pl.Trainer, objective: Any, *_: Any) -> None:
            if objective.finished or objective.steps_done + 1 == getattr(objective, "steps", 0) or due():
                race.score(objective.current_potential)

    def due() -> bool:
        return not race.rows or race.seconds > 1.1 * race.rows[-1][0]

    case.fit(watch=[Scoring()])


def counting(case: Case, race: Race, cap: float, splitting: bool) -> None:
    box, generator = case.system.box.widened(1.2), stream(0, "histogram")
    x = case.system.box.uniform(512, generator)
    simulator = piloted(case.system.sde(case.eps), x, np.inf, generator)
    x = simulator.run(x, 2000 * simulator.step, 1, generator)[0]
    x = x[x.isfinite().all(1)]
    ensemble, counts = WeightedEnsemble(simulator, x), torch.zeros(BINS**2, dtype=torch.float64)

    def cells(x: torch.Tensor, bins: int) -> torch.Tensor:
        index = ((x - box.lower) / box.widths * bins).long().clamp(0, bins - 1)
        return index[:, 0] * bins + index[:, 1]

    def potential(bins: int) -> Potential:
        mass = counts.view(bins, BINS // bins, bins, BINS // bins).sum((1, 3))
        values = -case.eps * mass.clamp(min=mass[mass > 0].min() / 2).log().numpy()  # An empty bin: half the least.
        return lambda x: Mesh(box.lower.numpy(), box.upper.numpy(), bins).interpolate(values, x.numpy(), 1)

    while race.seconds < cap:
        until = 1.3 * race.seconds
        while race.seconds < min(until, cap):
            if splitting:
                ensemble.resample(cells(ensemble.x, 48), 10, generator)
                ensemble.advance(3 * simulator.step, generator)
                counts += cells(ensemble.x, BINS).bincount(ensemble.weights, BINS**2)
            else:
                records = simulator.run(x, 10 * simulator.step, 200, generator)
                x = records[-1, records[-1].isfinite().all(1)]
                counts += cells(records.flatten(0, 1).nan_to_num(), BINS).bincount(minlength=BINS**2)
        race.score(*(potential(bins) for bins in (60, 120, 240)))


CONTENDERS = {
    "invdist": invdist,
    "histogram": lambda case, race, cap: counting(case, race, cap, False),
    "weighted ensemble": lambda case, race, cap: counting(case, race, cap, True),
}

if __name__ == "__main__":
    cap = float(sys.argv[1]) if sys.argv[1:] else 60
    warm = Case("double_well")  # Nobody pays for loading the libraries.
    warm.fit(), warm.system.simulate(0.1, 1, 1)
    figure = Figure(figsize=(9, 6.4), layout="constrained")
    table = Table("System", "Contender", "Bulk after 5 s", "Tails after 5 s", "Seconds", "Bulk", "Tails")
    for row, name in zip(figure.subplots(2, 2), ("example1", "example2"), strict=True):
        case = Case(name)
        for label, run in CONTENDERS.items():
            run(case, race := Race(case), cap)
            early = [result for result in race.rows if result[0] <= 5][-1:] or [(0, "", "")]
            table.row(name, label, *early[0][1:], round(race.rows[-1][0]), *race.rows[-1][1:])
            for axes, errors in zip(row, np.transpose(race.rows)[1:], strict=True):
                axes.loglog(np.transpose(race.rows)[0], errors, ".-", label=label)
        for axes, part in zip(row, ("bulk, V ≤ 5ε", "tails, 5ε to 20ε"), strict=True):
            axes.set(xlabel="seconds", ylabel="error of V / ε", title=f"{name}: {part}")
    figure.axes[0].legend(frameon=False)
    RESULTS.mkdir(parents=True, exist_ok=True)
    figure.savefig(RESULTS / "histograms.png", dpi=90)
