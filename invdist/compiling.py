"""Numba's decorators, with a cache on disk that cannot go stale."""

import ast
import hashlib
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

# Products may be fused, but NaN and infinity keep their meaning: they are how a lost walker is known.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "nsz"}, "error_model": "numpy", "nogil": True}
_PACKAGE = Path(__file__).resolve().parent

inlined = numba.njit(forceinline=True, **_OPTIONS)


def compiled(function: Any) -> Any:
    """Compile at the first call, and keep the result on disk if there is a folder that can be written.

    Numba's own key covers only the function's file. Its cache is named after the function, so a digest of everything
    that the file imports from this package goes into that name.
    """
    function.__qualname__ += f"_{source_digest(Path(function.__code__.co_filename).resolve())}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def abandoned_if(condition: Callable[[], object]) -> AbstractContextManager[None]:
    """End this thread's compiling at the first pass at which the condition holds.

    The compiler catches the warnings of all threads, so one that went on unattended would swallow those of later fits.
    """
    thread = threading.current_thread()

    class Abandon(event.Listener):
        def on_start(self, _: event.Event) -> None:
            if threading.current_thread() is thread and condition():
                raise KeyboardInterrupt

        def on_end(self, _: event.Event) -> None:
            pass

    return event.install_listener("numba:run_pass", Abandon())


@cache
def source_digest(path: Path, package: Path = _PACKAGE) -> str:
    """A hash of a module's source, and of all the modules of the package that it imports, directly or not."""
    source = path.read_bytes()
    digest = hashlib.sha256(source)
    for node in ast.parse(source).body:
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith(f"{package.name}."):
            imported = package.parent.joinpath(*str(node.module).split(".")).with_suffix(".py")
            if imported.is_file():
                digest.update(source_digest(imported, package).encode())
    return digest.hexdigest()[:12]
