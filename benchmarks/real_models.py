"""Default fits of oscillators, chaos and gene networks: `python benchmarks/real_models.py [NAME...] --seeds 0 1 2`.

The worst-pair distance is the largest total variation, over all pairs of variables on 20 × 20 bins, between 200,000
draws from the landscape and a long simulation. That simulation is this script's own, at a quarter of the usual step,
unless `--references` names a folder of independent ones, `pairs_NAME.npz`. `--models` adds a folder of model files.
"""

import argparse
import time
import warnings
from itertools import combinations
from pathlib import Path

import numpy as np
import torch
from cases import RESULTS, ROOT, Case, Table, peak_gigabytes

import invdist
from invdist.reference.scoring import Reference
from invdist.seeds import stream
from invdist.simulation.runs import piloted

GENES = {"domain": (0, 3), "walls": True}
# The file, ε, and any settings that the file lacks.
MODELS = {
    "predator_prey": ("predator_prey.yaml", 0.002, {}),
    "goodwin": ("goodwin.yaml", 0.002, {}),
    "van_der_pol": ("van_der_pol.yaml", 0.05, {}),
    "brusselator": ("brusselator.yaml", 0.005, {}),
    "lorenz": ("lorenz.yaml", 2, {}),
    "hodgkin_huxley": ("hodgkin_huxley.yaml", 0.5, {}),
    "morris_lecar": ("morris_lecar.yaml", 0.5, {}),
    "hindmarsh_rose": ("hindmarsh_rose.yaml", 0.002, {}),
    "roessler": ("roessler.yaml", 0.01, {}),
    "lorenz96": ("lorenz96.yaml", 0.5, {}),
    "genes6": ("Li_and_Wang_CancerRes_2015_dy_dt.ode", 0.02, GENES),
    "genes16": ("Lang_BJ_2021.ode", 0.5, {"walls": "lower"}),
    "genes52": ("Chunhe_52_genes.ode", 0.02, GENES),
}


def pair_masses(x: np.ndarray, edges: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    cells = [np.searchsorted(edge, column) for edge, column in zip(edges, x.T, strict=True)]
    return np.array([np.bincount(20 * cells[i] + cells[j], minlength=400) / len(x) for i, j in pairs])


def simulated_pairs(system: invdist.System, eps: float, work: float = 4e10) -> dict:
    """From a run that knows nothing of the fit: it starts all over the domain, or around the model's initial state."""
    generator = stream(1, "benchmark")
    if system.box is not None:
        x = system.box.uniform(256, generator)
    else:
        home = torch.ones(system.dim).double() if system.initial is None else system.initial
        x = system.space.clamp(home * (0.5 + torch.rand(256, system.dim, generator=generator)))
    simulator = piloted(system.sde(eps), x, np.inf, generator).halved().halved()
    interval = np.ceil(work / simulator.cost / len(x) / 4000) * simulator.step
    states = simulator.run(x, interval, 4000, generator)[1000:].flatten(0, 1).numpy()
    states = states[np.isfinite(states).all(1)]
    edges = np.linspace(*np.quantile(states, [0.001, 0.999], axis=0), 21).T[:, 1:-1]
    pairs = np.array(list(combinations(range(system.dim), 2)) or [(0, 0)])
    return {"edges": edges, "pairs": pairs, "mass": pair_masses(states, edges, pairs)}


def worst_pair(land: invdist.Landscape, reference: dict) -> float:
    masses = pair_masses(land.sample(200_000, seed=0), reference["edges"], reference["pairs"])
    return float(np.abs(masses - reference["mass"]).sum(1).max() / 2)


def grid_of(path: Path, eps: float) -> Reference:
    grid = np.load(path)
    values, points = grid["V"] - np.nanmin(grid["V"]), np.stack(np.meshgrid(grid["x"], grid["y"], indexing="ij"), -1)
    points, values = (torch.from_numpy(part[values <= 20 * eps]).double() for part in (points, values))
    return Reference(lambda x: x, points, "an independent grid", values)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="also built-in systems, as NAME, NAME@EPS or NAME@EPS@MODE")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--models", type=Path, default=ROOT)
    parser.add_argument("--references", type=Path, default=ROOT)
    parser.add_argument("--depth", type=float, help="solver.depth")
    given = parser.parse_args()
    files = {path.name: path for folder in (given.models, ROOT / "examples") for path in folder.iterdir()}
    warnings.simplefilter("ignore", invdist.UntrustedWarning)
    table = Table("Model", "Seed", "Route", "Worst pair", "rRMSE", "Trusted to", "Seconds", "CPU seconds", "Peak GB")
    for name in given.names or [name for name, (file, _, _) in MODELS.items() if file in files]:
        if name in MODELS:
            (file, eps, settings), options = MODELS[name], {}
            system, grid = invdist.System.from_file(files[file], **settings), given.references / f"{name}_{eps}.npz"
            exact = grid_of(grid, eps) if grid.exists() else None
        else:
            built_in, level, mode = (*name.split("@"), "", "")[:3]
            case = Case(built_in, **({"eps": float(level)} if level else {}))
            system, eps, exact = case.system, case.eps, case.references.get("converged")
            options = {"mode": mode or None}
        for seed in given.seeds:
            wall, cpu = time.perf_counter(), time.process_time()
            land = invdist.fit(system, eps, seed=seed, depth=given.depth, **options)
            seconds = [round(time.perf_counter() - wall), round(time.process_time() - cpu)]
            land.save(RESULTS / f"{name}_{seed}.npz")
            stored = given.references / f"pairs_{name}.npz"
            pairs = np.load(stored) if stored.exists() else simulated_pairs(system, eps)
            failed = "; ".join(f"{c.name} {c.value:.2g}" for c in land.verdict.checks if not c.passed)
            errors = [worst_pair(land, pairs), exact.score(land.potential)[0] if exact else ""]
            trusted = f"No: {failed}" if failed else f"{land.verdict.depth:g}ε"
            table.row(name, seed, land.route, *errors, trusted, *seconds, peak_gigabytes())


if __name__ == "__main__":
    main()
