"""Deep wells in many variables: the weights, barriers and passage times of whole fits.

python benchmarks/rare.py MODEL@EPS ... [--domain 0 3]   # A model file, between walls if a domain is given.
python benchmarks/rare.py 30@20                          # An exact V in 30 variables, with barriers of 20 ± 0.5 eps.
"""

import argparse
import time
import warnings

import numpy as np
from cases import Table, peak_gigabytes

import invdist

EPS, BEND = 0.02, 0.6


def curved(dim, barrier):
    """f = −(I + Q)∇V, for V = h (y₀² − 1)² + ε y₀/2 + (y₁ − 0.6 y₀²)² + Σ k y²/2 in turned coordinates y."""
    random = np.random.default_rng(dim)
    turn, stiffness = np.linalg.qr(random.normal(size=(dim, dim)))[0], random.uniform(1, 2, dim)
    spin = (square := random.normal(size=(dim, dim))) - square.T
    spin *= 0.7 / np.linalg.norm(spin, 2)
    spin[[0, 1], [1, 0]] += [0.5, -0.5]
    functions = {f"y{i}": " + ".join(f"({turn[i, j]})*x{j}" for j in range(dim)) for i in range(dim)}
    functions |= {f"g{i}": f"{stiffness[i]}*y{i}" for i in range(2, dim)} | {"g1": f"2*(y1 - {BEND}*y0^2)"}
    functions["g0"] = f"{4 * barrier * EPS}*y0*(y0^2 - 1) - {2 * BEND}*y0*g1 + {EPS / 2}"
    weights = -turn.T @ (np.eye(dim) + spin)
    equations = {f"x{i}": " + ".join(f"({weights[i, j]})*g{j}" for j in range(dim)) for i in range(dim)}
    return invdist.System.from_equations(equations, functions=functions)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="+")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--domain", type=float, nargs=2)
    given = parser.parse_args()
    warnings.simplefilter("ignore", invdist.UntrustedWarning)
    table = Table("Case", "Seed", "Route", "Trusted", "Weights", "Barriers / ε", "0 → 1", "1 → 0", "Seconds", "Peak GB")
    walls = {"domain": tuple(given.domain), "walls": True} if given.domain else {}
    for case in given.cases:
        name, number = case.rsplit("@", 1)
        if name.isdigit():
            system, eps = curved(int(name), float(number)), EPS
        else:
            system, eps = invdist.System.from_file(name, **walls), float(number)
        for seed in given.seeds:
            started = time.process_time()
            land = invdist.fit(system, eps, seed=seed)
            times = [land.passage_time(*wells) for wells in ((0, 1), (1, 0))]
            cells = [
                ", ".join(f"{well.probability:.3g}" for well in land.wells()[:8]),
                ", ".join(f"{barrier.height / eps:.2f}" for barrier in land.barriers()[:4]),
                *(f"{value:.3g} ± {error / value:.0%}" for value, error in times),
            ]
            seconds = round(time.process_time() - started)
            table.row(case, seed, land.route, land.verdict.trusted, *cells, seconds, peak_gigabytes())


if __name__ == "__main__":
    main()
