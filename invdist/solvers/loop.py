"""Train one objective under a Lightning Trainer: quietly, with a progress bar, checkpoints and clean interruption."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.plugins.io import TorchCheckpointIO

from invdist.datamodules.base import StepData
from invdist.objectives.base import Objective
from invdist.solvers.supervision import Session, Supervisor, write_checkpoint
from invdist.undisturbed import LIGHTNING_LOGGERS, undisturbed


def train(objective: Objective, data: StepData, session: Session, stage: str, max_steps: int) -> None:
    """Train until `objective.finished` or `max_steps`, and leave the objective on the CPU.

    Args:
        objective: What is trained, in place.
        data: Its batches.
        session: Where to checkpoint and log.
        stage: Names the checkpoint and the curves, and so must differ between the stages of one fit.
        max_steps: Over all sittings.

    Raises:
        Interrupted: After Ctrl-C or SIGTERM, once the step has ended and its checkpoint is written.
        FitError: If the loss is not finite, the memory runs out, or the checkpoint is that of another fit.
    """
    supervisor, accelerator = Supervisor(objective, session, stage, max_steps), session.accelerator
    if accelerator == "auto":  # Lightning's own choice could be Apple's MPS, which has no float64.
        accelerator = "cuda" if torch.cuda.is_available() else "cpu"
    with _quiet(), supervisor.supervising(), torch.enable_grad():
        trainer = pl.Trainer(
            accelerator=accelerator,
            devices=1,
            max_epochs=-1,
            logger=False,
            callbacks=[*session.callbacks, _Supervised(supervisor)],
            # A Slurm job of a sweep is one process, and not Lightning's to requeue.
            plugins=[LightningEnvironment(), WholeCheckpoints()],
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        trainer.fit(objective, datamodule=data, ckpt_path=supervisor.resume, weights_only=True)
    objective.cpu()


class _Supervised(pl.Callback):
    def __init__(self, supervisor: Supervisor) -> None:
        self.supervisor = supervisor

    def on_train_start(self, trainer: pl.Trainer, objective: Any) -> None:
        self.supervisor.begin()

    def on_train_batch_end(self, trainer: pl.Trainer, objective: Any, outputs: Any, *_: Any) -> None:
        self.supervisor.after_step(outputs, lambda path: trainer.save_checkpoint(path, weights_only=False))


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence Lightning's banners and tips."""
    with undisturbed():
        warnings.filterwarnings("ignore", module="|".join(LIGHTNING_LOGGERS))
        for name in LIGHTNING_LOGGERS:
            logging.getLogger(name).setLevel(logging.ERROR)
        yield


class WholeCheckpoints(TorchCheckpointIO):
    """Lightning's own writer may copy from another file system, and says nothing when it lacks permission."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write_checkpoint(checkpoint, Path(path))
