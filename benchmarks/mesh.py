"""The default solver in one to three variables: `python benchmarks/mesh.py [WORD...]` for matching rows.

The error is against an exact V where there is one. The meshes' own difference stands beside it.
"""

import sys
import time
from functools import partial

import numpy as np
import torch
from cases import ROOT, Case, Table

import invdist
from invdist import System


def quartic(x, tilt=0.0):
    return x**4 / 4 - x**2 / 2 - tilt * x


def written(equations, **settings):
    return partial(System.from_equations, equations, **settings)


PHASES = {k: f"1 + sin({i} - {k}) + sin({j} - {k})" for k, i, j in ("abc", "bca", "cab")}
SLOPES = {"Vx": "x^3 - x + 0.02 + 0.3*y*cos(x)", "Vy": "y + 0.3*sin(x)"}
EXACT = {
    "hot double well": (written({"x": "x - x^3"}), 100, quartic),
    "growing noise": (written({"x": "exp(3*x)*(x - x^3 + 0.06)"}, sigma="exp(1.5*x)"), 0.02, quartic),
    "inverse gamma": (written({"x": "1 - x"}, sigma="x", walls="lower"), 0.4, lambda x: 1.8 * np.log(x) + 1 / x),
    "square root at a wall": (
        written({"v": "0.5*(0.04 - v)"}, sigma="1.1*sqrt(v)", walls="lower"),
        0.5,
        lambda v: (0.585 * np.log(v) + v / 2) / 1.21,
    ),
    "low friction": (
        written({"x": "v", "v": "x - x^3 + 0.03 - 0.01*v"}, sigma={"x": 0, "v": 0.1}),
        0.05,
        lambda x, v: quartic(x, 0.03) + v**2 / 2,
    ),
    "fast follower": (
        written({"x": "x - x^3 + 0.03 + (y - x)", "y": "-1e4*(y - x)"}, sigma=[1, 100]),
        0.05,
        lambda x, y: quartic(x, 0.03) + (y - x) ** 2 / 2,
    ),
    "barriers of 100 eps": (
        written({"x": "-Vx + 2*Vy", "y": "-Vy - 2*Vx"}, functions=SLOPES),
        0.003,
        lambda x, y: quartic(x, -0.02) + y**2 / 2 + 0.3 * y * np.sin(x),
    ),
    "three phases": (
        written(PHASES, periodic=True),
        0.2,
        lambda a, b, c: -np.cos(a - b) - np.cos(b - c) - np.cos(a - c),
    ),
}
TEXTBOOK = {"van_der_pol": 0.05, "morris_lecar": 0.5, "brusselator": 0.005, "predator_prey": 0.002}
BUILT_IN = [(name, {}) for name in ("double_well", "ring", "underdamped", "maier_stein", "tristable", "example1")]
BUILT_IN += [("example2", {"eps": eps}) for eps in (0.3, 0.2, 0.1)]


def error(land: invdist.Landscape, exact) -> float:
    x = land.box.uniform(100_000, torch.Generator().manual_seed(0)).numpy()
    true = exact(*x.T) - exact(*x.T).min()
    x, true = x[true <= 20 * land.eps], true[true <= 20 * land.eps]
    found = land.potential(x)
    return float(np.linalg.norm(found - found.min() - true) / np.linalg.norm(true))


def rows():
    """A label, the system, ε, and the function that scores a landscape, if there is one."""
    for label, (make, eps, exact) in EXACT.items():
        yield label, make(), eps, partial(error, exact=exact)
    for name, eps in TEXTBOOK.items():
        yield name, System.from_file(ROOT / "examples" / f"{name}.yaml"), eps, None
    for name, changes in BUILT_IN:
        case = Case(name, **changes)
        yield name, case.system, case.eps, case.error if "potential" in case.config["reference"] else None


if __name__ == "__main__":
    invdist.fit(System.from_equations({"x": "-x", "y": "-y"}), 0.1)  # Nobody pays for loading the libraries.
    table = Table("Case", "Variables", "ε", "rRMSE", "Two meshes", "Trusted to", "CPU seconds")
    for label, system, eps, score in rows():
        if any(word in label for word in sys.argv[1:] or [""]):
            started = time.process_time()
            land = invdist.fit(system, eps)
            seconds, verdict = f"{time.process_time() - started:.1f}", land.verdict
            depth = f"{verdict.depth:.0f}ε" if verdict.trusted and land.route == "mesh" else f"({land.route})"
            table.row(
                label, land.dim, f"{eps:g}", score(land) if score else "", verdict.checks[0].value, depth, seconds
            )
