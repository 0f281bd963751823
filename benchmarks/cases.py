"""What the benchmarks share: built-in systems with their references, one fit, and a table."""

import platform
import resource
import sys
import time
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
import yaml

import invdist
from invdist.fitting import solve
from invdist.reference.catalogue import references
from invdist.reference.scoring import Reference
from invdist.settings.data import DataSettings
from invdist.settings.fast import FastSettings
from invdist.settings.options import Options
from invdist.simulation.steps import rk4_step
from invdist.solvers.supervision import Session
from invdist.systems.configs import build_system

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "outputs" / "benchmarks"


class Case:
    """A system of `conf/system/`, with some of its settings replaced."""

    def __init__(self, name: str, **changes: Any) -> None:
        self.config = yaml.safe_load((ROOT / "conf" / "system" / f"{name}.yaml").read_text()) | changes
        self.system, self.eps = build_system(self.config), self.config["eps"]

    @cached_property
    def references(self) -> dict[str, Reference]:
        return references(self.config, self.system, self.eps)

    def error(self, land: invdist.Landscape, against: str = "converged") -> float:
        return self.references[against].score(land.potential)[0]

    def nearest_well(self, land: invdist.Landscape, x: torch.Tensor) -> torch.Tensor:
        """The number of the well to which the true drift carries each state."""
        for _ in range(200):
            x = rk4_step(self.system.drift, x, 0.1)
        return torch.cdist(x, torch.from_numpy(np.stack([well.position for well in land.wells()]))).argmin(1)

    def data(self, **changes: Any) -> DataSettings:
        return DataSettings(**self.config.get("paper", {}).get("data", {}) | changes)

    def fit(
        self, mode: str = "known", seed: int = 0, watch: Sequence[pl.Callback] = (), **options: Any
    ) -> invdist.Landscape:
        """By a network unless `options` say otherwise, as the mesh may be the reference."""
        options = {"data": self.data(), "solver": FastSettings(route="network"), **options}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", invdist.UntrustedWarning)  # The tables have a column for it.
            return solve(self.system, Options(mode, self.eps, seed, **options), Session(callbacks=watch))


@dataclass
class Stopwatch:
    """Time against error. The time that scoring takes is not counted."""

    reference: Reference

    def __post_init__(self) -> None:
        self.curve: list[tuple[float, float]] = []
        self.started = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def score(self, potential: Any) -> None:
        seconds = self.seconds
        self.curve.append((seconds, self.reference.score(potential)[0]))
        self.started = time.perf_counter() - seconds


class Table:
    """Prints Markdown, a row at a time."""

    def __init__(self, *columns: str) -> None:
        print(f"\n{platform.machine()}, {torch.get_num_threads()} thread(s), torch {torch.__version__}\n")
        self.row(*columns)
        print("|---" * len(columns) + "|")

    def row(self, *cells: object) -> None:
        print("| " + " | ".join(f"{c:.2g}" if isinstance(c, float) else str(c) for c in cells) + " |", flush=True)


def mean(values: Iterable[float]) -> float:
    return float(np.mean(list(values)))


def peak_gigabytes() -> float:
    """Of this process, so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
