"""Grid solutions on disk. A cache that is damaged or cannot be written only costs time."""

import contextlib
import hashlib
import os
import sys
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from invdist.atomic import written_whole

Arrays = dict[str, np.ndarray]


def cache_folder() -> Path:
    if chosen := os.environ.get("INVDIST_CACHE"):
        return Path(chosen).expanduser()
    if sys.platform == "darwin":
        return Path.home() / "Library/Caches/invdist"
    return (
        Path(os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache") / "invdist"
    )


def cached(key: Iterable[object], compute: Callable[[], Arrays]) -> Arrays:
    """`key` holds arrays, and other things whose `repr` is complete."""
    digest = hashlib.sha256()
    for part in key:
        digest.update(hashlib.sha256(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode()).digest())
    path = cache_folder() / f"{digest.hexdigest()[:32]}.npz"
    with contextlib.suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), path.open("rb") as stored:
        return dict(np.load(stored, allow_pickle=False))
    arrays = compute()
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        # Parallel jobs may compute the same file. Each renames a complete copy into place.
        with written_whole(path) as file:
            np.savez(file, allow_pickle=False, **arrays)
    return arrays
