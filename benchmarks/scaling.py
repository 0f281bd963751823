"""How time and memory grow with the dimension and the data: `python benchmarks/scaling.py [dimension] [data] [csv]`."""

import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from cases import Case, Table, peak_gigabytes

import invdist


def fit(dim: int, mode: str, trajectories: int) -> tuple[Any, ...]:
    case = Case("example3", dim=dim)
    land = case.fit(mode, data=case.data(trajectories=trajectories))
    seconds, memory = (f"{land.seconds[part]:.0f}" for part in ("fit", "verdict")), peak_gigabytes()
    return case.error(land, "density"), *seconds, memory, land.verdict.trusted


def read(path: Path) -> tuple[Any, ...]:
    reader, started = invdist.Trajectories.read, time.perf_counter()
    reader(path)
    return time.perf_counter() - started, peak_gigabytes()


def alone(function: Callable[..., tuple[Any, ...]], *arguments: Any) -> tuple[Any, ...]:
    """In a new process, whose peak memory is then this job's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


if __name__ == "__main__":
    parts, columns = sys.argv[1:] or ("dimension", "data", "csv"), ("rRMSE", "Seconds", "Verdict's", "GB", "Trusted")
    if "dimension" in parts:
        table = Table("Dimension", *columns)
        for dim in (10, 20, 50, 100):
            table.row(dim, *alone(fit, dim, "known", 1))
    if "data" in parts:
        table = Table("Points", *columns)
        for trajectories in (1000, 10_000):
            table.row(f"{100 * trajectories:,}", *alone(fit, 10, "trajectory", trajectories))
    if "csv" in parts:
        table = Table("Rows of a CSV file", "Seconds", "GB")
        for rows in (10**5, 10**6, 10**7):
            with tempfile.TemporaryDirectory() as folder:
                path, states = Path(folder, "runs.csv"), np.random.default_rng(0).normal(size=(1000, 2))
                tails = [f",{k / 100},{x:.8g},{y:.8g}\n" for k, (x, y) in enumerate(states)]
                with path.open("w") as file:
                    file.write("run,t,x,y\n")
                    file.writelines(f"{run}{tail}" for run in range(rows // 1000) for tail in tails)
                table.row(f"{rows:,}", *alone(read, path))
