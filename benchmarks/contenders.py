"""Time against error for the default solver and its alternatives: `make benchmark`, or name the ones to run."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import pytorch_lightning as pl
import rivals
from cases import RESULTS, Case, Stopwatch, Table
from matplotlib.figure import Figure

from invdist.settings.fast import FastSettings

Contender = Callable[[Case, Stopwatch], None]


def fast(case: Case, watch: Stopwatch, mode: str = "known", **settings: Any) -> None:
    class Scoring(pl.Callback):
        def on_train_batch_end(self, trainer: pl.Trainer, objective: Any, *_: Any) -> None:
            if objective.current_potential(watch.reference.points[:1]) is not None:
                watch.score(objective.current_potential)

    case.fit(mode, watch=[Scoring()], solver=FastSettings(**settings))


RACES: dict[str, tuple[tuple[float, ...], dict[str, Contender]]] = {
    "example1": (
        (0.0107, 1e-3, 1e-4),
        {
            "invdist": fast,
            "paper's recipe": partial(rivals.nested_autograd, cap=400, mode="known"),
            "DeepXDE": partial(rivals.deepxde, cap=60, steepness=3.0, rate=1e-2, width=16),
            "grid": partial(rivals.grid, cap=10),
        },
    ),
    "example3": (
        (1e-2, 1e-3, 1e-4),
        {
            "invdist": partial(fast, mode="trajectory"),
            "invdist, effort=0.2": partial(fast, mode="trajectory", effort=0.2),
            "paper's recipe": partial(rivals.nested_autograd, cap=1000, mode="trajectory", steps=5000),
        },
    ),
}


def first_below(watch: Stopwatch, target: float) -> str:
    """The time from which on the error stays at or below the target."""
    above = [k for k, (_, error) in enumerate(watch.curve) if not error <= target]
    k = max(above, default=-1) + 1
    return f"{watch.curve[k][0]:.3g}" if k < len(watch.curve) else f"> {watch.curve[-1][0]:.3g}"


if __name__ == "__main__":
    Case("double_well").fit()  # Nobody pays for loading the libraries.
    figure = Figure(figsize=(10, 4), layout="constrained")
    for axes, (name, (targets, contenders)) in zip(figure.subplots(1, 2), RACES.items(), strict=True):
        case, watches = Case(name), {}
        for label, run in contenders.items():
            if any(word in f"{name} {label}" for word in sys.argv[1:] or [""]):
                watches[label] = Stopwatch(case.references["converged"])
                run(case, watches[label])
                axes.loglog(*zip(*watches[label].curve, strict=True), ".-", label=label)
        table = Table(name, *(f"Seconds to {target:g}" for target in targets), "Last rRMSE")
        for label, watch in watches.items():
            table.row(label, *(first_below(watch, target) for target in targets), watch.curve[-1][1])
        axes.axhline(targets[0], color="grey", lw=0.8)
        axes.set(xlabel="seconds", ylabel="rRMSE", title=name + (", from trajectories" if name == "example3" else ""))
        if watches:
            axes.legend()
    RESULTS.mkdir(parents=True, exist_ok=True)
    figure.savefig(RESULTS / "contenders.png", dpi=100)
    print(f"\nThe plot is {RESULTS / 'contenders.png'}")
