"""Run one objective under a Lightning Trainer: quietly, with a progress bar, checkpoints and clean interruption."""

import io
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
from pytorch_lightning.plugins.io import TorchCheckpointIO

from invdist.atomic import is_whole_archive, written_whole
from invdist.datamodules.base import StepData
from invdist.errors import FitError, InputError, Interrupted, InvdistError
from invdist.objectives.base import Objective
from invdist.progress import ProgressBar, showing_progress
from invdist.settings.memory import OUT_OF_MEMORY, is_out_of_memory
from invdist.settings.options import ACCELERATORS
from invdist.settings.validation import require_choice
from invdist.undisturbed import LIGHTNING_LOGGERS, undisturbed

CHECKPOINT_SECONDS = 120  # The most training that a kill can cost.
CURVE_POINTS = 300  # Enough for a figure, and few enough to cost a quick step nothing.
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# A cluster's notice that the job is about to end, which its launcher handles. Windows has neither.
NOTICE_SIGNALS = tuple(getattr(signal, name) for name in ("SIGUSR1", "SIGUSR2") if hasattr(signal, name))


@dataclass
class Session:
    """Where and how visibly a fit trains. The default writes no files.

    Attributes:
        folder: Checkpoints go to folder/checkpoints, and training resumes from those found there.
        logger: Is given the terms of each stage.
        callbacks: For the Trainer of each stage.
        progress: Whether to show a bar; by default, in a terminal and in a notebook.
        accelerator: "cpu", "cuda", or "auto" for CUDA where there is one.
        curves: Filled by the training, as "stage/term".
        notes: Filled with what went wrong with the checkpoints.
    """

    folder: Path | None = None
    logger: Logger | None = None
    callbacks: Sequence[pl.Callback] = ()
    progress: bool | None = None
    accelerator: str = "auto"
    curves: dict[str, list[tuple[int, float]]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        require_choice("accelerator", self.accelerator, ACCELERATORS)
        if self.accelerator == "cuda" and not torch.cuda.is_available():
            raise InputError("accelerator=cuda, but torch finds no CUDA device. Use accelerator=cpu.")

    def note(self, text: str) -> None:
        """Say it at once too, since the run may not reach its end."""
        if text not in self.notes:
            self.notes.append(text)
            ProgressBar.write(text, file=sys.stderr)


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
    checkpoint = session.folder / "checkpoints" / f"{stage}.ckpt" if session.folder else None
    resume = checkpoint if checkpoint and checkpoint.exists() else None
    if resume and not is_whole_archive(resume):  # Torch's loader ignores the checksums.
        session.note(f"{resume} was damaged, so that stage starts again.")
        resume = None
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
            # A Slurm job of a sweep is one process, and not Lightning's to requeue.
            plugins=[LightningEnvironment(), WholeCheckpoints()],
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        try:
            trainer.fit(objective, datamodule=data, ckpt_path=resume, weights_only=True)
        except _Stop:
            pass
        except Exception as error:
            if is_out_of_memory(error):
                raise FitError(OUT_OF_MEMORY) from error
            if resume and not supervisor.started and not isinstance(error, InvdistError):
                raise FitError(f"{resume} is no checkpoint of this fit. Delete it to do that stage again.") from error
            raise
        finally:
            supervisor.bar.close()
    objective.cpu()
    if supervisor.signal_number:
        raise Interrupted(supervisor.signal_number)
    session.curves.update({_curve_name(objective, stage, name): curve for name, curve in objective.curves.items()})


def _curve_name(objective: Objective, stage: str, term: str) -> str:
    """What precedes the slash chooses the panel, in the report and in TensorBoard."""
    return f"{stage} {term}/{term}" if term in objective.gauges else f"{stage}/{term}"


class _Stop(Exception):
    """Leaves the Trainer between two steps."""


class _Supervisor(pl.Callback):
    """Counts and records the steps, and ends the training only where its state is whole."""

    def __init__(self, session: Session, stage: str, max_steps: int, checkpoint: Path | None) -> None:
        self.session, self.stage, self.max_steps, self.checkpoint = session, stage, max_steps, checkpoint
        with showing_progress(session.progress):
            self.bar = ProgressBar(stage, max_steps)
        self.started = False
        self.signal_number = 0  # Of a request to stop.
        self.notices: list[int] = []  # Signals that their own handlers get once a checkpoint is written.
        self.handlers: dict[int, Any] = {}  # Those that were in place before.
        self.saved_at = time.monotonic()

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        if threading.current_thread() is threading.main_thread():
            handled = [number for number in NOTICE_SIGNALS if callable(signal.getsignal(number))]
            self.handlers = {number: signal.signal(number, self._hold) for number in (*STOP_SIGNALS, *handled)}
        try:
            yield
        finally:
            for number, handler in self.handlers.items():
                signal.signal(number, handler)
            self._pass_on(len(self.notices))

    def _hold(self, number: int, _frame: object) -> None:
        if number in STOP_SIGNALS:
            self.signal_number = number
        else:
            self.notices.append(number)

    def _pass_on(self, count: int) -> None:
        for _ in range(count):
            number = self.notices.pop(0)
            self.handlers[number](number, None)

    def on_train_start(self, trainer: pl.Trainer, objective: Any) -> None:
        self.started = True
        if self.handlers:  # Lightning has added its own by now, which would exit with status 0 and no checkpoint.
            signal.signal(signal.SIGTERM, self._hold)
        self.bar.update(objective.steps_done)
        if objective.finished:
            raise _Stop

    def on_train_batch_end(self, trainer: pl.Trainer, objective: Any, outputs: Any, *_: Any) -> None:
        objective.steps_done += 1
        objective.finished |= objective.steps_done >= self.max_steps
        if objective.finished or objective.steps_done % max(1, self.max_steps // CURVE_POINTS) == 0:
            self._record(objective, outputs)
        self.bar.update()
        stopping, notices = objective.finished or self.signal_number, len(self.notices)
        if self.checkpoint and (stopping or notices or time.monotonic() - self.saved_at > CHECKPOINT_SECONDS):
            self._save(trainer, self.checkpoint)
        self._pass_on(notices)
        if stopping:
            raise _Stop

    def _save(self, trainer: pl.Trainer, checkpoint: Path) -> None:
        try:
            trainer.save_checkpoint(checkpoint, weights_only=False)
        except OSError as error:  # The fit itself can still end well.
            self.session.note(
                f"No checkpoint could be written to {checkpoint}: {error.strerror or error}. "
                "A resumed run repeats the work that was not saved."
            )
        self.saved_at = time.monotonic()

    def _record(self, objective: Objective, outputs: Mapping[str, Any]) -> None:
        terms = {name: float(torch.as_tensor(value).detach()) for name, value in outputs.items()}
        if not math.isfinite(terms["loss"]):
            raise FitError(
                f"The fit diverged: the {self.stage} loss is {terms['loss']} at step {objective.steps_done}. "
                "Check that the drift is finite on the domain, or lower the learning rate if you set one."
            )
        for name, value in terms.items():
            objective.curves.setdefault(name, []).append((objective.steps_done, value))
        if logger := self.session.logger:
            values = {_curve_name(objective, self.stage, name): value for name, value in terms.items()}
            # TensorBoard's axes start linear, on which a loss that falls by decades is a flat line.
            losses = {name: value for name, value in terms.items() if name not in objective.gauges and value > 0}
            values |= {f"{self.stage}/log10 {name}": math.log10(value) for name, value in losses.items()}
            logger.log_metrics(values, objective.steps_done)
        self.bar.set_postfix(loss=f"{terms['loss']:.1e}", refresh=False)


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
        content = io.BytesIO()  # Torch would turn a full disk's OSError into a RuntimeError.
        torch.save(checkpoint, content)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with written_whole(Path(path)) as file:
            file.write(content.getbuffer())
