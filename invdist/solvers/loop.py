"""Run one objective under a Lightning Trainer: quietly, with a progress bar, checkpoints and clean interruption."""

import logging
import math
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins.environments import LightningEnvironment
from tqdm.auto import tqdm

from invdist.datamodules.base import StepData
from invdist.errors import FitError, Interrupted
from invdist.objectives.base import Objective

CHECKPOINT_SECONDS = 120
CURVE_POINTS = 300


@dataclass
class Session:
    """Where and how visibly a fit trains. The default writes no files."""

    folder: Path | None = None  # Checkpoints go to folder/checkpoints, and training resumes from those found there.
    logger: Logger | None = None
    callbacks: Sequence[pl.Callback] = ()
    progress: bool = False
    accelerator: str = "auto"
    curves: dict[str, list[tuple[int, float]]] = field(default_factory=dict)  # Filled as "stage/term".


def train(objective: Objective, data: StepData, session: Session, stage: str, max_steps: int) -> None:
    """Train until `objective.finished` or `max_steps`, and leave the objective on the CPU."""
    checkpoint = session.folder / "checkpoints" / f"{stage}.ckpt" if session.folder else None
    resume = checkpoint if checkpoint and checkpoint.exists() else None
    supervisor = _Supervisor(session, stage, max_steps, checkpoint)
    accelerator = session.accelerator
    if accelerator == "auto":  # Lightning's own choice could be Apple's MPS, which has no float64.
        accelerator = "cuda" if torch.cuda.is_available() else "cpu"
    with _quiet(), supervisor.catching_signals(), torch.enable_grad():
        trainer = pl.Trainer(
            accelerator=accelerator,
            devices=1,
            max_epochs=-1,
            logger=False,
            callbacks=[*session.callbacks, supervisor],
            plugins=[LightningEnvironment()],  # A Slurm job of a sweep is one process, and not Lightning's to requeue.
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        try:
            trainer.fit(objective, datamodule=data, ckpt_path=resume, weights_only=True)
        except _Stop:
            pass
        finally:
            supervisor.bar.close()
    objective.cpu()
    if supervisor.signal_number:
        raise Interrupted(supervisor.signal_number)
    session.curves.update({f"{stage}/{name}": curve for name, curve in objective.curves.items()})


class _Stop(Exception):
    """Leaves the Trainer between two steps."""


class _Supervisor(pl.Callback):
    """Counts and records the steps, and ends the training only where its state is whole."""

    def __init__(self, session: Session, stage: str, max_steps: int, checkpoint: Path | None) -> None:
        self.logger, self.stage, self.max_steps, self.checkpoint = session.logger, stage, max_steps, checkpoint
        pause = 0.5 if sys.stderr and sys.stderr.isatty() else 30  # A log file keeps every redrawn bar.
        self.bar = tqdm(
            total=max_steps, desc=stage, disable=not session.progress, leave=False, mininterval=pause, miniters=1
        )
        self.signal_number = 0
        self.saved_at = time.monotonic()

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        def note(number: int, _frame: object) -> None:
            self.signal_number = number

        numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        previous = {number: signal.signal(number, note) for number in numbers}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    def on_train_start(self, trainer: pl.Trainer, objective: Any) -> None:
        self.bar.update(objective.steps_done)
        if objective.finished:
            raise _Stop

    def on_train_batch_end(self, trainer: pl.Trainer, objective: Any, outputs: Any, *_: Any) -> None:
        objective.steps_done += 1
        objective.finished |= objective.steps_done >= self.max_steps
        if objective.finished or objective.steps_done % max(1, self.max_steps // CURVE_POINTS) == 0:
            self._record(objective, outputs)
        self.bar.update()
        stopping = objective.finished or self.signal_number
        if self.checkpoint and (stopping or time.monotonic() - self.saved_at > CHECKPOINT_SECONDS):
            trainer.save_checkpoint(self.checkpoint, weights_only=False)
            self.saved_at = time.monotonic()
        if stopping:
            raise _Stop

    def _record(self, objective: Objective, outputs: Mapping[str, Any]) -> None:
        terms = {name: float(torch.as_tensor(value).detach()) for name, value in outputs.items()}
        if not math.isfinite(terms["loss"]):
            raise FitError(
                f"The fit diverged: the {self.stage} loss is {terms['loss']} at step {objective.steps_done}. "
                "Check that the drift is finite on the domain, or lower the learning rate if you set one."
            )
        for name, value in terms.items():
            objective.curves.setdefault(name, []).append((objective.steps_done, value))
        if self.logger:
            self.logger.log_metrics({f"{self.stage}/{name}": v for name, v in terms.items()}, objective.steps_done)
        self.bar.set_postfix(loss=f"{terms['loss']:.1e}", refresh=False)


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence Lightning's banners and tips."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"pytorch_lightning|lightning_fabric")
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
