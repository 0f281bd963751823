"""What Hydra calls for a single run or for each job of a sweep, and how a signal stops it."""

import gc
import multiprocessing
import os
import shlex
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from invdist.cli.folder import FolderInUse, RunFolder, cause_of, write_whole
from invdist.cli.settings import (
    LAUNCH_SETTINGS,
    PRESENTATION,
    check_launch_settings,
    complete_settings,
    given_settings,
    options_from,
    presentation,
)
from invdist.errors import FitError, InputError, Interrupted, InvdistError
from invdist.progress import ProgressBar, showing_progress
from invdist.report import REFERENCES
from invdist.settings.memory import OUT_OF_MEMORY, cost_warning, is_out_of_memory
from invdist.tabular import Spread

PROGRAM = "python -m invdist.run"
MOST_TIMES = 6  # In the closing lines: those of three wells.
GRACE_SECONDS = 20  # For the workers of a sweep to finish a step and write their checkpoints.

command_started = 0.0  # By `time.perf_counter`.
_interruption: KeyboardInterrupt | None = None  # A worker that was told to stop is still handed the next jobs.


class Failure(BaseException):
    """Carries its cause past Hydra, which adds a line to a job's Exception and only warns of a callback's."""


@contextmanager
def past_hydra() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise Failure from error


def as_typed(overrides: Any) -> list[str]:
    """Hydra's list of overrides, with each ${...} kept. Reading its items would resolve them."""
    words: Any = OmegaConf.to_container(overrides, resolve=False)
    return words


def run_job(config: DictConfig) -> None:
    hydra = HydraConfig.get()
    folder = RunFolder(Path(config.resume or hydra.runtime.output_dir))
    if hydra.mode == RunMode.MULTIRUN:
        _run_in_sweep(folder, config, hydra)
    else:
        with past_hydra():
            _run_alone(folder, config, hydra)


def _run_alone(folder: RunFolder, config: DictConfig, hydra: Any) -> None:
    try:
        check_launch_settings(config)
        if not config.resume:
            settings = complete_settings(given_settings(config))
            command = command_for(as_typed(hydra.overrides.task), hydra.runtime.config_sources)
            folder.claim(settings, command, passage_times=config.passage_times)
    finally:
        with suppress(OSError):  # A refused run leaves no empty folder behind.
            folder.path.rmdir()
    try:
        _finish(folder, config, config.progress, command_started)
    except KeyboardInterrupt:
        print(f"Interrupted. Continue with: {resume_command(folder.path)}", file=sys.stderr)
        raise
    print(closing_lines(folder))


def plan_job(folder: RunFolder, config: DictConfig, overrides: Sequence[str], sources: Sequence[Any]) -> None:
    """Write down a job of a sweep. One with a wrong setting fails in its turn, and does not stop the others."""
    settings = given_settings(config)
    with suppress(InputError):
        settings = complete_settings(settings)
    folder.claim(settings, command_for(overrides, sources), passage_times=config.passage_times, **presentation(config))


def command_for(overrides: Sequence[str], config_sources: Sequence[Any]) -> str:
    """The single run that these overrides make."""
    unseen = set(LAUNCH_SETTINGS) - {"passage_times", *PRESENTATION}
    words = [word for word in overrides if word.partition("=")[0] not in unseen]
    if any(word.lstrip("+").startswith("experiment=") for word in words):
        words.append("hydra.mode=RUN")
    for source in config_sources:
        if source.provider == "command-line":
            words = ["--config-dir", source.path, *words]
    return f"{PROGRAM} {shlex.join(words)}".rstrip()


def resume_command(folder: Path) -> str:
    return f"{PROGRAM} {shlex.quote(f'resume={shown(folder)}')}"


def shown(path: Path) -> str:
    """Relative where that is the shorter way to say it."""
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def closing_lines(folder: RunFolder) -> str:
    metrics = folder.metrics()
    lines = [*metrics["notes"], *metrics["problems"]]
    for suffix, reference in REFERENCES.values():
        if metrics.get(f"rrmse{suffix}") is not None:
            lines.append(f"rRMSE {metrics[f'rrmse{suffix}']:.2e}, rMAE {metrics[f'rmae{suffix}']:.2e} ({reference})")
    if (passages := metrics.get("passage_times")) is not None:
        names = [well.get("name") or k for k, well in enumerate(metrics["wells"])]
        times = [
            f"{names[p['source']]} to {names[p['target']]}: {Spread(p['time'], p['error'])}"
            for p in passages[:MOST_TIMES]
        ]
        more = "; the rest are in metrics.json" if len(passages) > MOST_TIMES else ""
        lines += [f"Passage times between wells, {'; '.join(times)}{more}", *metrics["passage_caveats"]]
    elif metrics["trusted"] and metrics.get("no_passage_times"):
        lines.append(metrics["no_passage_times"].replace("resume=FOLDER", shlex.quote(f"resume={shown(folder.path)}")))
    route = f" by the {metrics['route']} route" if metrics.get("route") else ""
    whole = f"; {metrics['wall_seconds']:.1f} s in all" if "wall_seconds" in metrics else ""
    lines.append(f"Fitted{route} in {metrics['fit_seconds']:.1f} s{whole}")
    report = folder.path / "report.html"
    lines.append(f"Files: {shown(folder.path)}" + (f" (open {report.name})" if report.exists() else ""))
    verdict = "trusted, every check passed."
    if not metrics["trusted"]:
        scope = " for its dynamics, though p and V passed" if metrics.get("density_trusted") else ""
        verdict = f"NOT TRUSTED{scope}. {' '.join(metrics['reasons'])}"
    return "\n".join([*lines, *(f"Warning: {text}" for text in metrics.get("warnings", [])), f"Verdict: {verdict}"])


def _run_in_sweep(folder: RunFolder, config: DictConfig, hydra: Any) -> None:
    """Hydra abandons a sweep at its first exception, so a failure is only written down."""
    global _interruption
    is_worker = os.environ.get("INVDIST_SWEEP_PID") != str(os.getpid())
    if _interruption and is_worker:
        raise _interruption
    if not folder.exists:  # A sweeper that chooses its jobs as it goes.
        plan_job(folder, config, as_typed(hydra.overrides.task), hydra.runtime.config_sources)
    name = f"[{folder.path.name}] {folder.status().get('command', '').removeprefix(PROGRAM).strip()}"
    done_before = _is_done(folder, config)
    try:
        with interruptible() if is_worker else nullcontext():
            _finish(folder, config, config.progress and not is_worker, time.perf_counter())
        outcome = "finished earlier" if done_before else "finished"
    except KeyboardInterrupt as interruption:
        _interruption = interruption
        raise
    except FolderInUse:
        outcome = "left to another process, which is running it"
    except Exception as error:
        folder.update(state="failed", cause=cause_of(error))
        outcome = "failed"
    print(f"{name}: {outcome}", file=sys.stderr, flush=True)


def _is_done(folder: RunFolder, config: DictConfig) -> bool:
    return folder.is_finished and not presentation(config) and not (config.passage_times is True and folder.lacks_times)


def _finish(folder: RunFolder, config: DictConfig, progress: bool, started: float) -> None:
    """Do whatever remains of the run, from its saved settings, and record how that ended."""
    if _is_done(folder, config):
        folder.pin_input()
        return
    with folder.locked():
        earlier = folder.status().get("wall_seconds", folder.status().get("fit_seconds", 0.0))

        def elapsed() -> float:
            return earlier + time.perf_counter() - started

        try:
            folder.update(state="running", cause=None, **presentation(config))
            if config.passage_times != "auto":  # Else a resumed run keeps its first choice.
                folder.update(passage_times=config.passage_times)
            _work(folder, progress, config.accelerator, elapsed)
            folder.update(state="finished", wall_seconds=elapsed())
        except (KeyboardInterrupt, SystemExit):  # A launcher exits once it has requeued the job.
            folder.update(state="interrupted", wall_seconds=elapsed())
            raise
        except Exception as error:
            folder.update(state="failed", cause=cause_of(error), wall_seconds=elapsed())
            if not isinstance(error, InvdistError):
                write_whole(folder.path / "traceback.txt", traceback.format_exc())
            raise


@contextmanager
def _quick_imports() -> Iterator[None]:
    """Keep the garbage collector off the objects of torch and Lightning, which saves seconds on loading and at exit."""
    is_first = gc.isenabled() and "invdist.cli.pipeline" not in sys.modules
    if is_first:
        gc.disable()
    try:
        yield
    finally:
        if is_first:
            gc.freeze()
            gc.enable()


def _work(folder: RunFolder, progress: bool, accelerator: str, elapsed: Callable[[], float]) -> None:
    settings = folder.settings()
    options = options_from(settings)
    folder.pin_input()
    if warning := cost_warning(options.solver):
        print(f"Warning: {warning}", file=sys.stderr, flush=True)
    try:
        with showing_progress(progress):
            with ProgressBar("loading"), _quick_imports():
                from invdist.cli.pipeline import run_pipeline
            run_pipeline(folder, settings, options, progress, accelerator, elapsed)
    except SystemExit as stop:
        if stop.code:
            raise
        raise FitError("Something called sys.exit() before the run had finished. Check the model's code.") from stop
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        raise FitError(OUT_OF_MEMORY) from error


@contextmanager
def interruptible(workers_busy: Callable[[], bool] = lambda: False) -> Iterator[None]:
    """Turn both signals into `Interrupted`. Joblib kills its workers on seeing that, so they are told first."""
    stopping = False

    def stop(number: int, _frame: object) -> None:
        nonlocal stopping
        workers = [] if stopping else multiprocessing.active_children()  # A second signal does not wait.
        stopping = True
        for worker in workers:
            with suppress(ProcessLookupError):
                os.kill(worker.pid, number)  # type: ignore[arg-type]
        deadline = time.monotonic() + GRACE_SECONDS
        while workers and workers_busy() and time.monotonic() < deadline:
            time.sleep(0.1)
        raise Interrupted(number)

    previous = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
