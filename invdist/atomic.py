"""The one way in which files are written: whole, or not at all."""

import os
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any


@contextmanager
def written_whole(path: Path, mode: str = "wb", **options: Any) -> Iterator[IO[Any]]:
    """Open a file beside `path`, and rename it to `path` once it is complete. `options` are those of `open`."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open(mode, **options) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def is_whole_archive(path: Path) -> bool:
    """Whether a zip file, such as a landscape or a checkpoint, is there and matches its checksums."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except PermissionError:  # Unreadable is not lost.
        raise
    except Exception:  # Damage shows as many kinds of error.
        return False
