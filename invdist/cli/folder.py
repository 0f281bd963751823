"""A run's folder: its settings, and how far it has got. Everything in it is read as plain data."""

import errno
import hashlib
import json
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout

from invdist.atomic import is_whole_archive, written_whole
from invdist.cli.settings import Settings, flattened, with_later_defaults
from invdist.errors import InputError, InvdistError

RUN_FORMAT = 4  # Of status.json, which speaks for the folder. Each has more settings, and landscapes of that format.
METRICS_FORMAT = 1
CANNOT_LOCK = (errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP)  # As on some clusters' file systems.


class FolderInUse(InputError):
    """Another process is at work in the folder, whose files must be left to it."""


@dataclass(frozen=True)
class RunFolder:
    """`status.json` has the `state`: waiting, running, interrupted, failed or finished."""

    path: Path

    @property
    def exists(self) -> bool:
        return (self.path / "status.json").is_file()

    @property
    def is_finished(self) -> bool:
        """Whether the run ended, and its results are still there."""
        try:
            status = self.status()
            return status.get("state") == "finished" and not self.lost_landscape and bool(self.metrics())
        except InputError:
            return False

    @property
    def lacks_times(self) -> bool:
        """Whether a finished run could have passage times, and has none."""
        metrics = self.metrics()
        return "passage_times" not in metrics and ("wells" not in metrics or len(metrics["wells"]) > 1)

    @property
    def lost_landscape(self) -> bool:
        return bool(self.status().get("fitted")) and not is_whole_archive(self.path / "landscape.npz")

    @property
    def has_work(self) -> bool:
        return (self.path / "checkpoints").exists() or (self.path / "landscape.npz").exists()

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other processes out. The operating system ends the lock with its process, however that ends."""
        lock = FileLock(self.path / ".lock", timeout=0)
        try:
            lock.acquire()
        except Timeout:
            raise FolderInUse(
                f"{self.path} is in use by another run. Wait for that one, stop it, or use another folder."
            ) from None
        except OSError as error:
            if error.errno not in CANNOT_LOCK:
                raise
            warnings.warn(f"The file system of {self.path} cannot lock. Start no second run in it.", stacklevel=1)
        try:
            yield
        finally:
            lock.release()

    def claim(self, settings: Settings, command: str, **status: Any) -> None:
        """Make this the folder of a run. Checkpoints are picked up from it, so it must not be that of another."""

        def is_free() -> bool:
            return not self.exists or (self.status().get("state") == "failed" and not self.has_work)

        if not self.exists and (self.has_work or (self.path / "config.yaml").exists()):
            raise InputError(f"{self.path} holds files that a run would overwrite. Choose another folder.")
        if is_free():
            self.path.mkdir(parents=True, exist_ok=True)
            with self.locked():
                if is_free():  # Still, now that no other process can be claiming it.
                    text = yaml.safe_dump(settings, sort_keys=False, allow_unicode=True)
                    write_whole(self.path / "config.yaml", text)
                    self._write_json("status.json", {"state": "waiting", "command": command, **status}, RUN_FORMAT)
                    return
        saved, wanted = (flattened(with_later_defaults(each)) for each in (self.settings(), settings))
        for name in {**wanted, **saved}:
            if repr(saved.get(name)) != repr(wanted.get(name)):
                raise InputError(
                    f"{self.path} holds a run with {name}={saved.get(name)}, not {wanted.get(name)}. "
                    "Give resume=FOLDER alone to keep the saved settings, or use a new folder."
                )

    def settings(self) -> Settings:
        settings = self._read("config.yaml")
        if not all(isinstance(settings.get(group), dict) for group in ("system", "solver", "data")):
            raise InputError(f"{self.path / 'config.yaml'} is not the config of a run. Start a new run.")
        return settings

    def status(self) -> dict[str, Any]:
        return self._read("status.json")

    def metrics(self) -> dict[str, Any]:
        return self._read("metrics.json")

    def update(self, **status: Any) -> None:
        self._write_json("status.json", {**self.status(), **status}, RUN_FORMAT)

    def write_metrics(self, metrics: dict[str, Any]) -> None:
        self._write_json("metrics.json", metrics, METRICS_FORMAT)

    def pin_input(self) -> None:
        """Note the model or data file's digest, and refuse to go on from work that was done on another version."""
        name = self.settings()["system"].get("path")
        if name is None:
            return
        if self.settings()["system"].get("name") == "data":
            from invdist.trajectories.reading import find_files  # It loads torch, which --help does without.

            paths = find_files(name)
        else:
            paths = [Path(name) if os.path.exists(name) or ".py:" not in name else Path(name.rpartition(":")[0])]
        digests = []
        for path in paths:
            if not path.is_file():
                raise InputError(f"There is no file {path}. Check system.path.")
            with path.open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest())
        digest = digests[0] if len(paths) == 1 else hashlib.sha256("".join(digests).encode()).hexdigest()
        if self.has_work and self.status().get("input_sha256") != digest:
            changed = paths[0] if len(paths) == 1 else f"One of the files {name}"
            raise InputError(
                f"{changed} has changed since the run in {self.path} began. Restore it, or start a new run."
            )
        if self.status().get("input_sha256") != digest:
            self.update(input_sha256=digest)

    def _write_json(self, name: str, content: dict[str, Any], version: int) -> None:
        write_whole(self.path / name, json.dumps({**content, "format": version}, indent=2, allow_nan=False) + "\n")

    def _read(self, name: str) -> dict[str, Any]:
        path = self.path / name
        try:
            text = path.read_text(encoding="utf-8")
            content = json.loads(text) if path.suffix == ".json" else yaml.safe_load(text)
            newer = content.get("format", RUN_FORMAT) > RUN_FORMAT
        except (OSError, ValueError, TypeError, AttributeError, yaml.YAMLError) as error:
            raise InputError(f"{path} is missing or damaged. Start a new run.") from error
        if newer:
            raise InputError(f"{path} was written by a newer invdist. Upgrade to read it.")
        return content


def runs_under(path: Path) -> list[RunFolder]:
    """The runs at any depth, with a sweep's jobs in the order of their numbers."""
    folders = [status.parent for status in path.rglob("status.json") if (status.parent / "config.yaml").is_file()]
    return [RunFolder(folder) for folder in sorted(folders, key=lambda f: (f.parent, len(f.name), f.name))]


def cause_of(error: Exception) -> str:
    return str(error) if isinstance(error, InvdistError) else f"{type(error).__name__}: {error}"


def write_whole(path: Path, text: str) -> None:
    """An interruption leaves the old file or the new one."""
    with written_whole(path, "w", encoding="utf-8", errors="backslashreplace") as file:
        file.write(text)
