"""What was solved: the equations or the data, the noise, the domain, and by what."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from invdist.landscape.landscape import Landscape
from invdist.landscape.solution import Trait
from invdist.notation import number, rounded
from invdist.report.markup import Html, facts, joined, shortened, tag

MOST_LINES, MOST_ITEMS = 12, 12  # Shown without unfolding.
ROUTES = {
    "mesh": "V was solved for on a mesh, from the stationary Fokker–Planck equation (the mesh route).",
    "lattice": "V was solved for on a lattice over the cells.",
    "projection": "V was fitted to the gradient part of the drift, along paths from the cells.",
    "gaussian": "V is a series around the drift's one rest point, which starts from a Gaussian (the Gaussian route).",
    "paper": "V was trained by the recipe of Lin, Li and Ren.",
    "residual": "V was fitted to the stationary Fokker–Planck equation (the residual route).",
    "simulation": "V was fitted to a long simulation, and checked against a second one (the simulation route).",
    "occupancy": "V was fitted to where the data are, and the dynamics to how they move (the occupancy route).",
}
MODES = {
    "known": "The drift was given.",
    "trajectory": "The drift was fitted to trajectories without noise.",
    "noisy": "The drift and the noise were fitted to noisy trajectories.",
    "snapshots": "The drift was fitted to the velocities of cells, and is kept to where there are cells.",
    "density": "The network stands for p itself, as a baseline.",
    "quasipotential": "V is the quasipotential: the limit of small noise.",
}


def model_section(title: str, land: Landscape, metrics: Mapping[str, Any]) -> Html:
    about, made_from = land.about, metrics.get("input", {})
    equations = [f"d{name}/dt = {rate}" for name, rate in about.get("equations", {}).items()]
    if equations and len(equations) < land.dim:
        equations.append(f"… and {land.dim - len(equations)} more")
    equations += [f"{name} = {body}" for name, body in about.get("functions", {}).items()]
    parameters = about.get("parameters") or made_from.get("parameters") or {}
    source = str(about.get("source") or title)
    if "rows" in made_from:
        count = made_from["trajectories"]
        source += f": {made_from['rows']:,} rows in {count:,} {'trajectory' if count == 1 else 'trajectories'}"
        source += f", {number(made_from['step'], 4)} apart in time" if made_from.get("step") else ""
    elif "cells" in made_from:
        source += f": {made_from['cells']:,} cells with velocities"
    elif made_from.get("builder"):
        source += f", whose drift is made by invdist's builder {made_from['builder']}"
    elif not equations and "version" in about and "noise" in about:
        source += ", whose drift is a Python function"
    settings = [f"{key}={value}" for key, value in made_from.get("reading", {}).items()]
    version = about.get("version") or metrics.get("version")
    entries = {
        "Source": source + (f" (SHA-256 {made_from['sha256'][:12]}…)" if made_from.get("sha256") else ""),
        "Read with": ", ".join(settings),
        "Process": "dx = f(x) dt + √(2ε) σ dW, with invariant density p and landscape V = −ε log p.",
        "Drift f": _lines(equations),
        "Parameters": shortened([f"{name}\u00a0=\u00a0{_value(v)}" for name, v in parameters.items()], 2 * MOST_ITEMS),
        "Eliminated": _lines([f"{name} = {_linear(land, row)}" for name, row in land.eliminated.items()]),
        "Noise": _noise(land),
        "Domain": shortened(_grouped(land, _intervals(land)), MOST_ITEMS, "; "),
        "Walls": _walls(land),
        "Method": _method(land),
        "Made by": f"invdist {version or '(version not recorded)'}, with mode={land.mode}, "
        f"solver={metrics['solver']} and seed={metrics['seed']}.",
    }
    return facts(entries, "model")


def _lines(lines: list[str]) -> Html:
    if len(lines) <= MOST_LINES:
        return tag("pre", "\n".join(lines)) if lines else Html()
    start = MOST_LINES // 2
    rest = tag("details", tag("summary", f"and {len(lines) - start} more"), tag("pre", "\n".join(lines[start:])))
    return joined(tag("pre", "\n".join(lines[:start])), rest)


def _value(value: Any) -> str:
    return number(value, 10) if isinstance(value, float) else str(value)


def _linear(land: Landscape, row: np.ndarray) -> str:
    terms = [number(row[-1], 6)] if row[-1] or not row.any() else []
    for name, factor in zip(land.names, row, strict=False):
        if factor:
            terms.append(f"{'−' if factor < 0 else '+'} {f'{number(abs(factor), 6)} '.removeprefix('1 ')}{name}")
    return " ".join(terms).removeprefix("+ ")


def _method(land: Landscape) -> str:
    if Trait.NO_DYNAMICS in land.traits:
        return "V was fitted to where a biased run spends its time, with weights that undo the bias."
    return f"{MODES.get(land.mode, '')} {ROUTES.get(land.route, f'The route was {land.route}.')}".strip()


def _noise(land: Landscape) -> str:
    level, given = f"ε = {number(land.eps, 4)}.", land.about.get("noise")
    if Trait.NO_DYNAMICS in land.traits:
        return f"{level} A reweighted run does not show σ."
    if given and land.mode != "noisy":
        return f"{level} {given}"
    original = f" The data were simulated with {given}" if given else ""
    if land.state_noise is not None or land.about.get("unsaved_noise"):
        return f"{level} σ depends on the state.{original}"
    diffusion, sizes = land.diffusion, np.sqrt(np.diag(land.diffusion))
    if np.array_equal(diffusion, np.diag(np.diag(diffusion))) or land.dim > 4:
        listed = "; ".join(_grouped(land, [number(size) for size in sizes]))
        correlated = " The variables' noises are correlated: see land.diffusion." if np.triu(diffusion, 1).any() else ""
        return f"{level} σ is constant, with size {listed}.{correlated}{original}"
    rows = [
        ", ".join(rounded(value, 1e-3 * a * b) for value, b in zip(row, sizes, strict=True))
        for row, a in zip(diffusion, sizes, strict=True)
    ]
    return f"{level} σ is constant, with σσᵀ = [[{'], ['.join(rows)}]].{original}"


def _intervals(land: Landscape) -> list[str]:
    return [
        f"{rounded(low, (high - low) / 1e3)} to {rounded(high, (high - low) / 1e3)}"
        + (" (periodic)" if is_angle else "")
        for (low, high), is_angle in zip(land.domain, land.box.periodic.tolist(), strict=True)
    ]


def _grouped(land: Landscape, values: list[str]) -> list[str]:
    if land.dim > 2 and len(set(values)) == 1:
        return [f"{values[0]} in every variable"]
    return [f"{value} in {name}" for name, value in zip(land.names, values, strict=True)]


def _walls(land: Landscape) -> Html:
    if not land.box.has_walls:
        return joined("None.")
    sides = {
        (True, True): "at both ends",
        (True, False): "at the lower end",
        (False, True): "at the upper end",
        (False, False): "nowhere",
    }
    walls = _grouped(land, [sides[lower, upper] for lower, upper in land.box.walls.tolist()])
    walls = [wall for wall in walls if not wall.startswith("nowhere")]
    walls += [f"where {_linear(land, row)} = 0" for row in land.box.cuts.numpy()]
    return shortened([f"Reflecting {walls[0]}", *walls[1:]], MOST_ITEMS, "; ")
