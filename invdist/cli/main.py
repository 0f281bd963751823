"""Hand the arguments to Hydra, and turn whatever happens into a few plain lines and an exit status."""

import io
import os
import re
import sys
import time
import traceback
import warnings
from itertools import accumulate
from pathlib import Path

import hydra
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from invdist.cli import job
from invdist.cli.folder import RunFolder, runs_under
from invdist.cli.help import help_text
from invdist.cli.job import Failure, interruptible, run_job
from invdist.cli.settings import LAUNCH_SETTINGS, PRESENTATION, register_defaults
from invdist.cli.summary import summarise
from invdist.cli.sweep import SweepPlanner, any_job_running
from invdist.errors import InputError, InvdistError, suggestion
from invdist.settings.files import CONF
from invdist.settings.memory import CostWarning
from invdist.systems.limits import SETTING_DEPTH

_OVERRIDE = re.compile(r"~|[^-][^=]*=")
_PATH_SETTINGS = ("system.path", "hydra.run.dir", "hydra.sweep.dir")
_READABLE = (InvdistError, HydraException, OmegaConfBaseException, YAMLError, OSError)


def main(arguments: list[str], started: float | None = None) -> int:
    """Run the command line.

    Args:
        arguments: The words after the program's name.
        started: `time.perf_counter()` as the program began, from which a single run counts its wall time.

    Returns:
        0 for a landscape, trusted or not, 1 for a failure, and 128 plus the number of a signal.
    """
    SweepPlanner.folder, job.command_started = None, started or time.perf_counter()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # Not every terminal or pipe has an ε.
    try:
        with interruptible(any_job_running), warnings.catch_warnings(action="ignore", category=CostWarning):
            try:
                _dispatch(arguments)
            except Failure as failure:
                raise failure.__cause__ or failure from None
            finally:
                sys.stdout.flush()  # A closed pipe must show here, and not as Python exits.
        status = 0
    except KeyboardInterrupt as interruption:
        status = getattr(interruption, "exit_status", 130)
    except BrokenPipeError:  # The reader has left, as `head` does.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = 128 + 13  # SIGPIPE, which Windows does not name.
    except Exception as error:
        # A worker that was killed surfaces as an error of its launcher's own.
        if not (_is_readable(error) or SweepPlanner.folder):
            raise
        print(f"Error: {_plain(error)}", file=sys.stderr)
        status = 1
    try:
        if SweepPlanner.folder and not summarise(SweepPlanner.folder):
            status = status or 1
    except _READABLE as error:
        print(f"Error: {_plain(error)}", file=sys.stderr)
        status = status or 1
    return status


def _dispatch(arguments: list[str]) -> None:
    for word in arguments:  # Hydra's parser recurses at each bracket outside quotes.
        steps = [(sign in "[{(") - (sign in "]})") for sign in re.sub(r"'[^']*'|\"[^\"]*\"", "", word)]
        if max(accumulate(steps), default=0) > SETTING_DEPTH:
            raise InputError(f"{word.partition('=')[0]:.40} has brackets nested more than {SETTING_DEPTH} deep.")
    overrides = [_with_path_quoted(_as_mode_choice(word)) for word in arguments if _OVERRIDE.match(word)]
    flags = [word for word in arguments if not _OVERRIDE.match(word)]
    if folder := _take_folder("summarise", overrides):
        if overrides or flags:
            raise InputError("summarise=FOLDER takes no other settings.")
        summarise(folder)
        return
    if folder := _take_folder("resume", overrides):
        overrides, flags = _resuming(folder, overrides, flags)
    _refuse_shadowed_configs(flags)
    register_defaults()
    OmegaConf.register_new_resolver("invdist_help", help_text, replace=True)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra raises its errors instead of printing their tracebacks.
    sys.argv[1:] = [*overrides, *flags]  # Its parser cannot take a flag among the overrides.
    hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")(run_job)()


def _take_folder(name: str, overrides: list[str]) -> Path | None:
    """Remove `name=FOLDER` from the overrides, and return the folder."""
    words = [word for word in overrides if word.startswith(f"{name}=")]
    if not words:
        return None
    text = words[0].partition("=")[2].strip("'\"")
    folder = Path(text).expanduser().absolute()
    if len(words) > 1 or not text or not folder.is_dir():
        raise InputError(f"{name}= takes one existing folder, but was given {' '.join(words)}.")
    overrides.remove(words[0])
    return folder


def _resuming(folder: Path, overrides: list[str], flags: list[str]) -> tuple[list[str], list[str]]:
    """The arguments that finish a run or a sweep. Only settings come from the folder, never a launcher."""
    runs, is_run = runs_under(folder), RunFolder(folder).exists
    if not runs:
        raise InputError(f"There is no run in {folder}. Give the folder that the run or the sweep printed.")
    flags = [flag for flag in flags if flag not in ("-m", "--multirun")] + ([] if is_run else ["--multirun"])
    names = [word.lstrip("+~").partition("=")[0] for word in overrides]
    if any(name not in LAUNCH_SETTINGS and not name.startswith("hydra") for name in names):
        # The first command again: each job's settings are compared with the saved ones.
        return [*overrides, f"hydra.{'run' if is_run else 'sweep'}.dir={_quoted(folder)}"], flags
    if is_run:
        return [*overrides, f"resume={_quoted(folder)}", f"hydra.run.dir={_quoted(folder)}"], flags
    SweepPlanner.folder = folder
    wants_times = "passage_times=true" in map(str.lower, overrides)
    remaining = [run for run in runs if not run.is_finished or (wants_times and run.lacks_times)] or runs[:1]
    if set(names) & set(PRESENTATION):
        remaining = runs
    jobs = f"resume={','.join(_quoted(run.path) for run in remaining)}"
    return [*overrides, jobs, f"hydra.sweep.dir={_quoted(folder / '.resumed')}", "hydra.sweep.subdir=."], flags


def _quoted(path: Path | str) -> str:
    return QuotedString(str(path), Quote.single).with_quotes()


def _as_mode_choice(word: str) -> str:
    """`mode` may be written as a value, but Hydra takes neither null nor ++ for a group."""
    name, _, value = word.partition("=")
    return "mode=" + re.sub(r"(?i)\bnull\b", "auto", value) if name in ("mode", "++mode") else word


def _with_path_quoted(word: str) -> str:
    """Hydra's grammar has no room for the accents and brackets of ordinary file names."""
    name, _, value = word.partition("=")
    plain = re.fullmatch(r"[\w./:-]*", value, re.ASCII) or re.match(r"\[?['\"]", value) or "${" in value
    if name == "system.path" and re.fullmatch(r"\[[^'\"]+\]", value) and not os.path.exists(value):  # Several files.
        return f"{name}=[{','.join(_quoted(os.path.expanduser(part.strip())) for part in value[1:-1].split(','))}]"
    if name not in _PATH_SETTINGS or plain or ("," in value and not os.path.exists(value)):
        return word
    return f"{name}={_quoted(os.path.expanduser(value))}"


def _refuse_shadowed_configs(flags: list[str]) -> None:
    """Hydra would silently prefer the built-in config to a user's of the same name."""
    words = [part for flag in flags for part in flag.split("=", 1)]
    for flag, value in zip(words, words[1:], strict=False):
        for path in Path(value).glob("*/*.yaml") if flag in ("--config-dir", "-cd") else ():
            built_in = CONF / path.relative_to(value)
            if built_in.exists() and not built_in.samefile(path):
                raise InputError(f"{path} has the name of a built-in config, which would be used instead. Rename it.")


def _is_readable(error: Exception) -> bool:
    """Hydra refuses some arguments with a bare ValueError. Any other exception is a bug, and keeps its traceback."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return isinstance(error, _READABLE) or frame.f_globals.get("__name__", "").startswith("hydra.")


def _plain(error: BaseException) -> str:
    """The message, without the search paths and advice that Hydra adds for an application's author."""
    message = str(error)
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return f"There is no {group}={name}.{suggestion(name, error.options, f'{group}=')}"
    if unknown := re.match(r"Could not override '(.*)'\.\nTo append", message):
        return f"There is no setting {unknown[1]}. See --help, and `--cfg job` for those of the system."
    if isinstance(error, HydraException | OmegaConfBaseException):
        message = re.split(r"\n\s*(?:Config search path|full_key|See https)", message)[0].strip()
        if isinstance(error.__cause__, OmegaConfBaseException):
            message = f"{message}: {_plain(error.__cause__)}".lstrip(": ")
        if override := getattr(error, "override", None):
            message = f"Cannot read {override}: {message}. Write NAME=VALUE, and quote text as in \"NAME='a b'\"."
    return message or type(error).__name__
