"""The verdict against the true error, on good fits and on fits that are spoilt on purpose."""

import warnings
from collections.abc import Iterator
from typing import Any

from cases import Case, Table

import invdist
from invdist.datamodules.trajectory import deterministic_trajectories
from invdist.systems.arguments import as_box

UNAIDED = {"retries": 0, "route": "residual"}  # A retry, or the other route, would mend the spoilt ones.


def fit(case: Case, seed: int = 0, **settings: Any) -> invdist.Landscape:
    return invdist.fit(case.system, case.eps, seed=seed, **UNAIDED, **settings)


def from_part(case: Case, starts: Any, whole_domain: bool) -> invdist.Landscape:
    """From trajectories that start in a part of the domain."""
    system = case.system.with_box(as_box(starts, False, case.system.names))
    runs = deterministic_trajectories(system, case.data(trajectories=200), 0)
    domain = case.config["domain"] if whole_domain else None
    return invdist.fit(runs, case.eps, sigma=case.config["sigma"], domain=domain, **UNAIDED)


def fits() -> Iterator[tuple[str, Case, invdist.Landscape]]:
    one, well = Case("example1"), Case("double_well")
    for name in ("example1", "example3", "ring", "underdamped", "double_well", "linear", "mixture", "tristable"):
        yield f"good: {name}", (case := Case(name)), fit(case)
    for seed, eps in enumerate((0.2, 0.05), 1):
        yield f"good: example1, ε = {eps}", (case := Case("example1", eps=eps)), fit(case, seed)
    for name in ("example1", "double_well", "ring"):
        yield f"good: {name}, trajectory", (case := Case(name)), fit(case, mode="trajectory")
    for name in ("example1", "ring", "underdamped"):
        for seed in range(2):
            yield f"no flow: {name}, seed {seed}", (case := Case(name)), fit(case, seed, pseudo_steps=0, iterations=30)
    deep = [Case("tristable"), Case("mixture"), Case("double_well", eps=0.01), Case("example1", eps=0.03)]
    for case in deep:
        yield f"no balance: {case.config['name']}", case, fit(case, balance=False, iterations=30)
    for name in ("example1", "ring", "maier_stein"):
        for steps, width in ((2, 20), (6, 20), (12, 5)):
            case = Case(name)
            yield (
                f"{steps} steps, width {width}: {name}",
                case,
                fit(case, pseudo_steps=steps, iterations=2, width=width),
            )
    for name, domain in (("example1", [[-1.2, 0], [-0.5, 0.5]]), ("ring", [-0.9, 0.9]), ("underdamped", [-1, 1])):
        yield f"small domain: {name}", Case(name), fit(Case(name, domain=domain), iterations=30)
    for whole_domain in (True, False):
        label = "one basin's data" + ("" if whole_domain else ", no domain given")
        yield f"{label}: example1", one, from_part(one, [[-1.5, -0.7], [-0.4, 0.4]], whole_domain)
        yield f"{label}: double_well", well, from_part(well, [-2, -0.1], whole_domain)


if __name__ == "__main__":
    warnings.simplefilter("ignore", invdist.UntrustedWarning)
    table, results = Table("Fit", "rRMSE", "Trusted", "Failed checks"), []
    for label, case, land in fits():
        results.append((case.error(land), land.verdict.trusted))
        table.row(label, *results[-1], "; ".join(check.name for check in land.verdict.checks if not check.passed))
    table = Table("rRMSE", "Fits", "Trusted")
    for low, high in ((0, 0.005), (0.005, 0.05), (0.05, float("inf"))):
        verdicts = [trusted for error, trusted in results if low <= error < high]
        table.row(f"{low} to {high}", len(verdicts), sum(verdicts))
