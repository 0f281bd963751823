"""One Levenberg–Marquardt iteration on Example 3, against the machine's rate of matrix multiplication."""

import time
from collections.abc import Callable

import numpy as np
import torch
from cases import Case, Table

from invdist.optimisers.levenberg import LevenbergMarquardt, Linearisation
from invdist.settings.fast import FastSettings
from invdist.solvers.inputs import from_equations
from invdist.solvers.residual.training import solve_fast
from invdist.solvers.supervision import Session


def seconds(work: Callable[[], object], repeats: int = 5) -> float:
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return float(np.median(times))


@torch.no_grad()
def main() -> None:
    square = np.random.default_rng(0).normal(size=(2000, 2000))
    a, b, c = square, square.copy(), torch.from_numpy(square)
    rate = 2 * len(square) ** 3 / min(seconds(lambda: a @ b), seconds(lambda: c @ c))
    print(f"Matrix multiplication in float64, the faster of NumPy and torch: {rate / 1e9:.0f} GFLOP/s")
    case = Case("example3")
    problem = from_equations(case.system, case.system.box, "known", case.eps, 0)
    table = Table("Width", "Rows × parameters", "ms", "J and JᵀJ", "Share, as 2NP²", "Share, as NP² + P³/3")
    for width in (20, 36):
        settings = FastSettings(width=width, pseudo_steps=6, iterations=1)
        constraint = solve_fast(*problem.search[:2], settings, 0, Session()).constraint()
        theta = constraint.equation.network.theta
        rows, columns, optimizer = len(constraint.residuals(theta)), len(theta), LevenbergMarquardt(theta, 1e-7)
        optimizer.param_groups[0]["trace"] = 1e9  # So that it works in float64, as at the end of a fit.
        whole = seconds(lambda o=optimizer, c=constraint: o.minimise(c, 6), 1) / 6
        part = seconds(lambda c=constraint, t=theta, n=rows: Linearisation(c, t.data, n, torch.float64), 3)
        shares = (flops / whole / rate for flops in (2 * rows * columns**2, rows * columns**2 + columns**3 / 3))
        table.row(
            width, f"{rows} × {columns}", f"{1000 * whole:.0f}", f"{part / whole:.0%}", *map("{:.0%}".format, shares)
        )


if __name__ == "__main__":
    main()
