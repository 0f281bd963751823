"""The simulator's speed beside a numba loop written out for the one model: `python benchmarks/simulator.py FILE...`.

The loop takes Heun's steps with mirror walls at a fixed step, and is what an expert would write by hand: straight-line
code for the drift, with `fastmath`. Only arithmetic models are supported. Both run on one thread.
"""

import sys
import time

import numba
import numpy as np
import torch
from cases import ROOT, Table

import invdist
from invdist.seeds import stream
from invdist.simulation.runs import piloted

WALKERS, EPS = 256, 0.02
LOOP = """
def loop(starts, sigma, lower, h, steps):
    f, g, y, kick = np.empty((4, starts.shape[1]))
    for x in starts:
        for _ in range(steps):
            drift(x, f)
            for j in range(len(x)):
                kick[j] = sigma[j] * np.random.standard_normal()
                y[j] = x[j] + h * f[j] + kick[j]
                if y[j] < lower[j]:
                    y[j] = 2 * lower[j] - y[j]
            drift(y, g)
            for j in range(len(x)):
                x[j] += h / 2 * (f[j] + g[j]) + kick[j]
                if x[j] < lower[j]:
                    x[j] = 2 * lower[j] - x[j]
"""


def written_out(graph: dict):
    lines = [f"v{k} = x[{k}]" for k in range(graph["dim"])]
    for k, (operation, arguments, numbers) in enumerate(graph["nodes"], graph["dim"]):
        names = [f"v{argument}" for argument in arguments]
        terms = [f"{weight!r} * {name}" for weight, name in zip(numbers[1:], names, strict=False)]
        forms = {"linear": " + ".join([*map(repr, numbers[:1]), *terms]), "mul": " * ".join(names)}
        lines.append(f"v{k} = " + (forms | {"reciprocal": "1 / " + "".join(names)})[operation])
    lines += [f"f[{k}] = v{output}" for k, output in enumerate(graph["outputs"])]
    scope, compiled = {"np": np}, numba.njit(fastmath=True, error_model="numpy")
    exec("def drift(x, f):\n    " + "\n    ".join(lines) + LOOP, scope)
    scope["drift"] = compiled(scope["drift"])
    return compiled(scope["loop"])


def rate(run, steps: int) -> float:
    run(1)
    seconds = []
    for _ in range(3):
        started = time.process_time()
        run(steps)
        seconds.append(time.process_time() - started)
    return WALKERS * steps / min(seconds)


def compared(path: str) -> list[float]:
    system, generator = (
        invdist.System.from_file(path, **({"walls": "lower"} if path.endswith("ode") else {})),
        stream(0),
    )
    x = torch.ones(WALKERS, system.dim, dtype=torch.float64)
    simulator, loop = piloted(system.sde(EPS), x, np.inf, generator), written_out(system.graph)
    h, steps = simulator.step, int(3e9 / simulator.cost / WALKERS)
    sigma, lower = (2 * EPS * h * system.diffusion.diagonal()).sqrt().numpy(), system.space.limits[0].numpy()
    ours = rate(lambda steps: simulator.run(x, steps * h, 1, generator), steps)
    theirs = rate(lambda steps: loop(x.numpy().copy(), sigma, lower.clip(-1e300), h, steps), steps)
    return [ours, theirs, ours / theirs]


if __name__ == "__main__":
    torch.set_num_threads(1)
    table = Table("Model", "Steps a second", "Written out", "Ratio")
    for path in [str(ROOT / "examples" / "van_der_pol.yaml"), *sys.argv[1:]]:
        table.row(path.rpartition("/")[2], *compared(path))
