"""Whether the 90% intervals hold the truth, on systems with exact answers: `python benchmarks/intervals.py [WORD...]`.

In each, one coordinate y is a diffusion of its own, so quadrature gives the wells' weights and the passage times.
"""

import argparse
import time
import warnings
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import torch
from cases import Table
from scipy.integrate import cumulative_trapezoid

import invdist
from invdist.seeds import stream
from invdist.simulation.simulator import Simulator


class Exact(NamedTuple):
    """V = (y² − 1)²/4 + tilt·y, with noise 1 + swell·y², among `dim` variables.

    The others are "apart": damped rotations, mixed with y by a fixed turn, which leaves V's barriers exact too. Or they
    "follow" y, against walls. With tilt None, V = y²/2, and the time is that to the region where V is so high.
    """

    dim: int
    barrier: float  # Of the deeper well, in ε.
    tilt: float | None = 0.03
    others: str = "apart"
    swell: float = 0.0
    route: str = "auto"

    def potential(self, y):
        return y**2 / 2 if self.tilt is None else (y**2 - 1) ** 2 / 4 + self.tilt * y

    @property
    def eps(self):
        return (2 if self.tilt is None else 0.25 + self.tilt) / self.barrier

    @property
    def turn(self):
        mixed = self.others == "apart" and not self.swell and self.tilt is not None and self.dim > 1
        return (
            np.linalg.qr(np.random.default_rng(self.dim).normal(size=(self.dim,) * 2))[0] if mixed else np.eye(self.dim)
        )

    def system(self):
        dim, turn, noise = self.dim, self.turn, f"(1 + {self.swell}*y0^2)"
        slope = "y0" if self.tilt is None else f"(y0^3 - y0 + {self.tilt})"
        functions = {f"y{k}": " + ".join(f"({turn[i, k]})*x{i}" for i in turn[:, k].nonzero()[0]) for k in range(dim)}
        functions["f0"] = f"-{noise}*{slope} + {2 * self.swell * self.eps}*y0"
        for k in range(1, dim):
            partner = min(k + 1 if k % 2 else k - 1, dim - 1)
            turning = f"{0.7 * (partner - k)}*{1 + partner / dim}*y{partner}"
            pull = f"1/(1 + exp({2 * (-1) ** k}*y{(k - 1) // 2}))" if self.others == "follow" else turning
            functions[f"f{k}"] = f"{pull} - {1 + k / dim}*y{k}"
        equations = {f"x{i}": " + ".join(f"({turn[i, k]})*f{k}" for k in turn[i].nonzero()[0]) for i in range(dim)}
        sigma = [f"sqrt(1 + {self.swell}*x0^2)", *[1] * (dim - 1)] if self.swell else 1.0
        walls = {f"x{k}": "lower" for k in range(1, dim)} if self.others == "follow" else None
        return invdist.System.from_equations(equations, {}, functions, sigma=sigma, walls=walls)

    def time(self, start, end):
        y = np.linspace(-6 if end > start else 6, end, 200_001)
        p = np.exp(-self.potential(y) / self.eps)
        integrand = cumulative_trapezoid(p, y, initial=0) / (self.eps * (1 + self.swell * y**2) * p.clip(1e-300))
        on_the_way = (y - start) * (end - start) >= 0
        return np.trapezoid(integrand[on_the_way], y[on_the_way])


CASES = [
    *(Exact(1, barrier, tilt) for barrier, tilt in [(7, 0.01), (15, 0.03), (30, 0.1), (60, 0.02)]),
    *(Exact(1, barrier, 0.05, swell=swell) for barrier, swell in [(10, 0.5), (25, 2)]),
    *(Exact(2, barrier, tilt) for barrier, tilt in [(8, 0.02), (15, 0.03), (30, 0.06)]),
    *(Exact(2, barrier, 0.04, "follow") for barrier in (10, 20)),
    Exact(2, 12, swell=1),
    *(Exact(dim, barrier, None) for dim, barrier in [(1, 20), (2, 10), (5, 15), (12, 8), (30, 12)]),
    *(Exact(dim, barrier, route="residual") for dim, barrier in [(1, 9), (1, 15), (1, 28), (2, 12), (3, 10), (4, 15)]),
    *(Exact(dim, barrier, 0.05, route="simulation") for dim, barrier in [(1, 20), (3, 8), (6, 15), (20, 25)]),
    Exact(4, 12, swell=1, route="simulation"),
    *(Exact(dim, barrier, 0.04, "follow") for dim, barrier in [(5, 22), (12, 10), (50, 15)]),
]


def measured(case, land):
    """Rows of (quantity, truth, estimate, low, high)."""

    def timed(truth, estimate):
        return "time", truth, estimate.value, *(estimate.value + np.array([-1.645, 1.645]) * estimate.error)

    if case.tilt is None:
        return [timed(case.time(0, 2), land.passage_time(0, "x0 > 2"))]
    left, top, right = np.sort(np.roots([1, 0, -1, case.tilt]))
    y, short = np.linspace(-3, 3, 60_001), 0.67 * (case.eps / 2) ** 0.5  # A core begins so far short of the bottom.
    p = np.exp(-(case.potential(y) - case.potential(left)) / case.eps)
    rare = land.wells()[1]
    rows = [("weight", p[y > top].sum() / p.sum(), rare.probability, *rare.interval)]
    rows += [timed(case.time(left, right - short), land.passage_time(0, 1))]
    rows += [timed(case.time(right, left + short), land.passage_time(1, 0))]
    for well, bottom in enumerate([left, right] if case.others == "apart" else []):
        barrier = next(barrier for barrier in land.barriers() if barrier.source == well)
        rows.append(("barrier", case.potential(top) - case.potential(bottom), barrier.height, *barrier.interval))
    return rows


def direct_seconds(case, land, passage_time):
    """For the 100 passages that give 10%, projected from the compiled simulator's speed."""
    x = torch.from_numpy(land.sample(1024, seed=0))
    simulator = Simulator.around(case.system().sde(case.eps), x)
    duration, started = 1e9 / simulator.cost / len(x) * simulator.step, time.process_time()
    simulator.run(x, duration, 1, stream(0, "race"))
    return 100 * passage_time * (time.process_time() - started) / (len(x) * duration)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="only the cases whose description has one of these")
    parser.add_argument("--seed", type=int, default=0)
    given, held, wrong = parser.parse_args(), defaultdict(list), 0
    warnings.simplefilter("ignore", invdist.UntrustedWarning)
    columns = ("Trusted", "Held", "Weight, %", "Times, %", "Barriers / ε", "Seconds", "Direct / ours")
    table = Table("Case", "Route", *columns)
    for case in (case for case in CASES if not given.words or any(word in repr(case) for word in given.words)):
        started = time.process_time()
        land = invdist.fit(case.system(), case.eps, route=case.route, seed=given.seed)
        rows, seconds = measured(case, land), time.process_time() - started
        misses = defaultdict(list)
        for kind, truth, estimate, low, high in rows:
            held[kind].append(low <= truth <= high)
            misses[kind].append((estimate - truth) / case.eps if kind == "barrier" else 100 * (estimate / truth - 1))
            wrong += land.verdict.trusted and kind != "barrier" and not 0.5 < estimate / truth < 2
        longest = max(truth for kind, truth, *_ in rows if kind == "time")
        ratio = f"{direct_seconds(case, land, longest) / seconds:.0f}" if case.barrier == 15 else ""
        cells = [", ".join(f"{miss:+.2g}" for miss in misses[kind]) for kind in ("weight", "time", "barrier")]
        count = f"{sum(low <= truth <= high for _, truth, _, low, high in rows)} of {len(rows)}"
        table.row(
            " ".join(map(str, case[:5])), land.route, land.verdict.trusted, count, *cells, f"{seconds:.0f}", ratio
        )
    print("\n" + "; ".join(f"{kind}: {sum(found)} of {len(found)} held" for kind, found in held.items()))
    print(f"Trusted, with a weight or a time off by a factor of 2: {wrong}")


if __name__ == "__main__":
    main()
