"""The networks' error and time, over seeds 0–2: `python benchmarks/accuracy.py [WORD...]` for matching rows."""

import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from cases import Case, Table, mean, peak_gigabytes

import invdist
from invdist.datamodules.trajectory import deterministic_trajectories

SEEDS = range(3)
Fit = Callable[[int], invdist.Landscape]


def through_csv(case: Case, seed: int) -> invdist.Landscape:
    with tempfile.TemporaryDirectory() as folder:
        deterministic_trajectories(case.system, case.data(), seed).write(Path(folder, "runs.csv"))
        runs = invdist.Trajectories.read(Path(folder, "runs.csv"))
    return invdist.fit(runs, eps=case.eps, sigma=case.config["sigma"], route="network", seed=seed)


def rescaled_ring(length: float, rate: float) -> Case:
    return Case(
        "ring",
        eps=0.02 * rate,
        equations={"u": f"{rate * length}*(-y + s*x)", "y": f"{rate}*(x + s*y)"},
        functions={"x": f"u/{length}", "s": "k*(1 - x^2 - y^2)"},
        domain=[[-2 * length, 2 * length], [-2, 2]],
        sigma=[length, 1],
        reference={"potential": f"{rate}*k*(x^2 + y^2 - 1)^2/4"},
    )


def rows() -> Iterator[tuple[str, Case, Fit, str]]:
    """A label, the case, how to fit it, and the name of its reference."""

    def row(label: str, case: Case, mode: str = "known", against: str = "converged") -> tuple[str, Case, Fit, str]:
        return f"{label}, {mode}, ε = {case.eps:g}", case, partial(case.fit, mode), against

    for mode in ("known", "trajectory"):
        for eps in (0.2, 0.1, 0.05):
            yield row("example1", Case("example1", eps=eps), mode)
        yield row("example3", Case("example3"), mode)
    for eps in (0.3, 0.2, 0.1):
        yield row("example2", Case("example2", eps=eps))
    yield row("example2", Case("example2"), "trajectory")
    yield row("example2 with walls, against Appendix A", Case("example2", walls=True), against="paper")
    yield "example1 through a CSV file, ε = 0.1", (case := Case("example1")), partial(through_csv, case), "converged"
    for name in ("double_well", "ring", "underdamped", "linear", "maier_stein", "tristable", "mixture"):
        yield row(name, Case(name))
    yield row("ring, one variable × 10⁴", rescaled_ring(1e4, 1))
    yield row("ring, time × 10³", rescaled_ring(1, 1e3))


def worst_weight(land: invdist.Landscape, case: Case) -> float | str:
    """The largest relative error of a well's probability, in the systems whose wells are deep."""
    wells, reference = land.wells(), case.references["converged"]
    found = torch.tensor([well.probability for well in wells])
    if case.config["name"] == "mixture":
        return float((found / torch.tensor([0.6, 0.4]) - 1).abs().max())
    if case.config["name"] != "tristable":
        return ""
    return float((found / reference.probabilities(partial(case.nearest_well, land), len(wells)) - 1).abs().max())


if __name__ == "__main__":
    table = Table("Case", "Mean rRMSE", "Worst", "Wells' worst error", "Mean seconds", "Verdict's seconds", "Trusted")
    for label, case, fit, against in rows():
        if any(word in label for word in sys.argv[1:] or [""]):
            lands = [fit(seed) for seed in SEEDS]
            errors = [case.error(land, against) for land in lands]
            seconds = (f"{mean(land.seconds[part] for land in lands):.1f}" for part in ("fit", "verdict"))
            trusted = f"{sum(land.verdict.trusted for land in lands)} of {len(lands)}"
            weights = max(worst_weight(land, case) for land in lands)
            table.row(label, mean(errors), max(errors), weights, *seconds, trusted)
    print(f"\nPeak memory: {peak_gigabytes():.1f} GB")
