"""Before a sweep starts: write down each of its jobs, so that it can be finished later, and share out the cores."""

import itertools
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from invdist.cli.folder import RunFolder, runs_under
from invdist.cli.job import as_typed, past_hydra, plan_job
from invdist.cli.settings import check_launch_settings
from invdist.errors import InputError

THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")

Job = dict[str, str]  # Each override as Hydra's sweeper rewrites it, and as it was typed.


class SweepPlanner(Callback):
    """Hydra calls it once, before the first job."""

    folder: ClassVar[Path | None] = None  # Of the sweep under way, to be summarised however it ends.

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        with past_hydra():
            check_launch_settings(config)
            jobs = _expand(config)
            if SweepPlanner.folder is None:  # Else the sweep is a resumed one, planned before.
                foreseen = config.hydra.sweeper._target_.endswith(".BasicSweeper")
                SweepPlanner.folder = _plan(config, jobs) if foreseen else Path(config.hydra.sweep.dir).absolute()
        os.environ["INVDIST_SWEEP_PID"] = str(os.getpid())
        _share_cores(config.hydra.launcher, len(jobs))
        print(f"{len(jobs)} job{'' if len(jobs) == 1 else 's'} in {SweepPlanner.folder}", file=sys.stderr)


def any_job_running() -> bool:
    runs = runs_under(SweepPlanner.folder) if SweepPlanner.folder else []
    return any(run.status().get("state") == "running" for run in runs)


def _expand(config: DictConfig) -> list[Job]:
    """Each job's overrides, in the order in which Hydra's sweeper numbers them."""
    preset = [f"{key}={value}" for key, value in (config.hydra.sweeper.get("params") or {}).items()]
    parser, choices = OverridesParser.create(GlobalHydra.instance().config_loader()), {}
    for override in parser.parse_overrides([*preset, *as_typed(config.hydra.overrides.task)]):
        key = override.get_key_element()
        if not override.is_sweep_override():
            rewritten = key if override.is_delete() else f"{key}={override.get_value_element_as_str()}"
            choices[key] = [(rewritten, str(override.input_line))]
        elif override.is_discrete_sweep():
            choices[key] = [(f"{key}={value}",) * 2 for value in override.sweep_string_iterator()]
    return [dict(job) for job in itertools.product(*choices.values())]


def _plan(config: DictConfig, jobs: list[Job]) -> Path:
    """Write down every job, and return the folder that holds them all."""
    if not jobs:
        raise InputError("This sweep has no jobs: a glob or a range in it matches nothing.")
    planned: dict[Path, tuple[Job, DictConfig]] = {}
    roots = []
    for number, job in enumerate(jobs):  # All are composed before any is written.
        job_config = GlobalHydra.instance().config_loader().load_sweep_config(config, list(job))
        job_config.hydra.job.num = job_config.hydra.job.id = number
        with _as_current(job_config):
            roots.append(os.path.abspath(str(job_config.hydra.sweep.dir)))
            path = Path(roots[-1], str(job_config.hydra.sweep.subdir))
        OmegaConf.copy_cache(job_config, config)  # Every job must read the same ${now:...}.
        if planned.setdefault(path, (job, job_config))[0] != job:
            raise InputError(f"Two jobs would share {path}. Put all that is swept in hydra.sweep.subdir.")
    for path, (job, job_config) in planned.items():
        with _as_current(job_config):
            plan_job(RunFolder(path), job_config, list(job.values()), config.hydra.runtime.config_sources)
    return Path(os.path.commonpath(roots))


@contextmanager
def _as_current(job_config: DictConfig) -> Iterator[None]:
    """Let ${hydra:...} be read as it will be in the job."""
    current = HydraConfig.instance()
    previous = current.cfg
    current.set_config(job_config)
    try:
        yield
    finally:
        current.cfg = previous


def _share_cores(launcher: DictConfig, jobs: int) -> None:
    """Set the thread count that the jobs inherit, unless the user has."""
    from joblib import cpu_count, effective_n_jobs  # These heed a container's quota; the import is slow.

    if launcher._target_.endswith(".JoblibLauncher"):
        threads = cpu_count() // max(1, min(jobs, effective_n_jobs(launcher.n_jobs)))
    elif launcher._target_.endswith(".LocalLauncher"):  # Submitit's starts every job at once.
        threads = cpu_count() // max(1, jobs)
    elif launcher._target_.endswith(".SlurmLauncher"):
        threads = launcher.cpus_per_task or 1
    else:
        return
    shared = os.environ.get(THREAD_VARIABLES[0], str(max(1, threads)))
    for variable in THREAD_VARIABLES:
        os.environ.setdefault(variable, shared)
