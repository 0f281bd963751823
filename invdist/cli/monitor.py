"""The references of a run, and the error against them while it trains. Nothing flows back into the training."""

import math
import time
from typing import Any

import torch
from pytorch_lightning.loggers import Logger

from invdist.cli.settings import Settings
from invdist.reference.catalogue import references
from invdist.reference.scoring import Reference
from invdist.settings.options import Options
from invdist.solvers.mesh.refinement import MeshRefinement
from invdist.stage import Stage
from invdist.systems.system import System

SHORTEST_PAUSE = 0.5  # Seconds between two scores,
PAUSE_PER_COST = 20  # or this many times what the last one took.


class ErrorMonitor:
    """Logs the error as "error/rrmse". `seconds` is the time that it has taken from the fit."""

    def __init__(self, settings: Settings, options: Options, system: System | None, logger: Logger) -> None:
        self.config, self.options, self.system, self.logger = settings["system"], options, system, logger
        self.curve: list[tuple[int, float]] = []
        self.seconds = 0.0
        self._references: dict[bool, dict[str, Reference]] = {}
        self._due = 0.0 if system is not None and system.box is not None else math.inf
        self._stage: Stage | None = None
        self._earlier_steps = self._step = 0  # The curve runs on through the stages that have a potential.

    def references(self, on_mesh: bool) -> dict[str, Reference]:
        """Give the references for a network or a mesh. They are found on first use, so a refused fit does not wait."""
        if self.system is not None and on_mesh not in self._references:
            eps = self.options.eps or 0.0  # Only the quasipotential may be given none.
            limit = self.options.mode == "quasipotential"
            self._references[on_mesh] = references(self.config, self.system, eps, limit, by_mesh=not on_mesh)
        return self._references.get(on_mesh, {})

    def __call__(self, stage: Stage) -> None:
        if type(stage).current_potential is Stage.current_potential:
            return
        if stage is not self._stage:
            self._stage, self._earlier_steps = stage, self._step
        self._step, started = self._earlier_steps + stage.steps_done, time.perf_counter()
        if started < self._due:
            return
        try:
            self._score(stage)
        except Exception:  # The fit goes on. The final scoring meets the same failure, and reports it.
            self._due = math.inf
        self.seconds += time.perf_counter() - started

    def _score(self, stage: Any) -> None:
        found = self.references(isinstance(stage, MeshRefinement))
        if (reference := found.get("converged") or found.get("paper")) is None:
            return
        started = time.perf_counter()
        with torch.no_grad():
            error, _ = reference.score(stage.current_potential, quick=True)
        cost = time.perf_counter() - started if self.curve else 0  # The first score also lays out its points.
        self._due = time.perf_counter() + max(SHORTEST_PAUSE, PAUSE_PER_COST * cost)
        if math.isfinite(error):
            self.curve.append((self._step, error))
            self.logger.log_metrics({"error/rrmse": error}, self._step)
