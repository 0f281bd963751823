"""Supervise the steps of one stage: show and log them, write checkpoints, and stop only where its state is whole."""

import io
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import Logger

from invdist.atomic import is_whole_archive, written_whole
from invdist.errors import FitError, InputError, Interrupted, InvdistError
from invdist.progress import ProgressBar, showing_progress
from invdist.settings.memory import OUT_OF_MEMORY, is_out_of_memory
from invdist.settings.options import ACCELERATORS
from invdist.settings.validation import require_choice
from invdist.stage import Stage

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
        callbacks: For the Trainer of each stage that trains.
        watch: Is shown each stage after every step.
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
    watch: Callable[[Stage], None] | None = None

    def __post_init__(self) -> None:
        require_choice("accelerator", self.accelerator, ACCELERATORS)
        if self.accelerator == "cuda" and not torch.cuda.is_available():
            raise InputError("accelerator=cuda, but torch finds no CUDA device. Use accelerator=cpu.")

    def note(self, text: str) -> None:
        """Say it at once too, since the run may not reach its end."""
        if text not in self.notes:
            self.notes.append(text)
            ProgressBar.write(text, file=sys.stderr)


class Stop(Exception):
    """Leaves a loop between two steps."""


class Supervisor:
    """Call `begin` once the stage has its resumed state, and `after_step` after each step. Both may raise `Stop`.

    Args:
        name: Names the checkpoint and the curves, and so must differ between the stages of one fit.
        max_steps: Over all sittings.

    Attributes:
        resume: The checkpoint to start from, if there is a whole one.
    """

    def __init__(self, stage: Stage, session: Session, name: str, max_steps: int) -> None:
        self.stage, self.session, self.name, self.max_steps = stage, session, name, max_steps
        self.checkpoint = session.folder / "checkpoints" / f"{name}.ckpt" if session.folder else None
        self.resume = self.checkpoint if self.checkpoint and self.checkpoint.exists() else None
        if self.resume and not is_whole_archive(self.resume):  # Torch's loader ignores the checksums.
            session.note(f"{self.resume} was damaged, so that stage starts again.")
            self.resume = None
        with showing_progress(session.progress):
            self.bar = ProgressBar(name, max_steps)
        self.started = False
        self.signal_number = 0  # Of a request to stop.
        self.notices: list[int] = []  # Signals that their own handlers get once a checkpoint is written.
        self.handlers: dict[int, Any] = {}  # Those that were in place before.
        self.saved_at = time.monotonic()

    @contextmanager
    def supervising(self) -> Iterator[None]:
        """Hold signals back while the loop runs.

        Raises:
            Interrupted: After Ctrl-C or SIGTERM, once the step has ended and its checkpoint is written.
            FitError: If the loss is not finite, the memory runs out, or the checkpoint is that of another fit.
        """
        if threading.current_thread() is threading.main_thread():
            handled = [number for number in NOTICE_SIGNALS if callable(signal.getsignal(number))]
            self.handlers = {number: signal.signal(number, self._hold) for number in (*STOP_SIGNALS, *handled)}
        try:
            yield
        except Stop:
            pass
        except Exception as error:
            if is_out_of_memory(error):
                raise FitError(OUT_OF_MEMORY) from error
            if self.resume and not self.started and not isinstance(error, InvdistError):
                message = f"{self.resume} is no checkpoint of this fit. Delete it to do that stage again."
                raise FitError(message) from error
            raise
        finally:
            self.bar.close()
            for number, handler in self.handlers.items():
                signal.signal(number, handler)
            self._pass_on(len(self.notices))
        if self.signal_number:
            raise Interrupted(self.signal_number)
        self.session.curves.update({self._curve_name(term): curve for term, curve in self.stage.curves.items()})

    def begin(self) -> None:
        self.started = True
        if self.handlers:  # Lightning has added its own by now, which would exit with status 0 and no checkpoint.
            signal.signal(signal.SIGTERM, self._hold)
        self.bar.update(self.stage.steps_done)
        if self.stage.finished:
            raise Stop

    def after_step(self, terms: Mapping[str, Any], save: Callable[[Path], None]) -> None:
        """Count and record a step with these terms. `save` writes the stage's checkpoint."""
        stage = self.stage
        stage.steps_done += 1
        stage.finished |= stage.steps_done >= self.max_steps
        if self.session.watch:
            self.session.watch(stage)
        if stage.finished or stage.steps_done % max(1, self.max_steps // CURVE_POINTS) == 0:
            self._record(terms)
        self.bar.update()
        with showing_progress(self.session.progress):
            self.bar.expect(stage.share_done(self.max_steps), stage.shorter)
        stopping, notices = stage.finished or self.signal_number, len(self.notices)
        if self.checkpoint and (stopping or notices or time.monotonic() - self.saved_at > CHECKPOINT_SECONDS):
            try:
                save(self.checkpoint)
            except OSError as error:  # The fit itself can still end well.
                self.session.note(
                    f"No checkpoint could be written to {self.checkpoint}: {error.strerror or error}. "
                    "A resumed run repeats the work that was not saved."
                )
            self.saved_at = time.monotonic()
        self._pass_on(notices)
        if stopping:
            raise Stop

    def _hold(self, number: int, _frame: object) -> None:
        if number in STOP_SIGNALS:
            self.signal_number = number
        else:
            self.notices.append(number)

    def _pass_on(self, count: int) -> None:
        for _ in range(count):
            number = self.notices.pop(0)
            self.handlers[number](number, None)

    def _record(self, outputs: Mapping[str, Any]) -> None:
        terms = {name: float(torch.as_tensor(value).detach()) for name, value in outputs.items()}
        if not math.isfinite(terms["loss"]):
            raise FitError(
                f"The fit diverged: the {self.name} loss is {terms['loss']} at step {self.stage.steps_done}. "
                "Check that the drift is finite on the domain, or lower the learning rate if you set one."
            )
        for name, value in terms.items():
            self.stage.curves.setdefault(name, []).append((self.stage.steps_done, value))
        if logger := self.session.logger:
            values = {self._curve_name(name): value for name, value in terms.items()}
            # TensorBoard's axes start linear, on which a loss that falls by decades is a flat line.
            losses = {name: value for name, value in terms.items() if name not in self.stage.gauges and value > 0}
            values |= {f"{self.name}/log10 {name}": math.log10(value) for name, value in losses.items()}
            logger.log_metrics(values, self.stage.steps_done)
        self.bar.set_postfix(loss=f"{terms['loss']:.1e}", refresh=False)

    def _curve_name(self, term: str) -> str:
        """What precedes the slash chooses the panel, in the report and in TensorBoard."""
        return f"{self.name} {term}/{term}" if term in self.stage.gauges else f"{self.name}/{term}"


def iterate(stage: Stage, step: Callable[[], Mapping[str, Any]], session: Session, name: str, max_steps: int) -> None:
    """Repeat a step that trains nothing, until the stage is finished. Its checkpoint is laid out as Lightning's are."""
    supervisor = Supervisor(stage, session, name, max_steps)

    def save(path: Path) -> None:
        write_checkpoint({"state_dict": {"_extra_state": stage.get_extra_state()}}, path)

    with supervisor.supervising():
        if supervisor.resume:
            stage.set_extra_state(torch.load(supervisor.resume, "cpu", weights_only=True)["state_dict"]["_extra_state"])
        supervisor.begin()
        while True:
            supervisor.after_step(step(), save)


def write_checkpoint(checkpoint: dict[str, Any], path: Path) -> None:
    content = io.BytesIO()  # Torch would turn a full disk's OSError into a RuntimeError.
    torch.save(checkpoint, content)
    path.parent.mkdir(parents=True, exist_ok=True)
    with written_whole(path) as file:
        file.write(content.getbuffer())
