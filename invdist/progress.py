"""Progress bars. They show in a terminal and in a notebook, unless the caller says otherwise."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ClassVar

from tqdm import tqdm

TICK, LOG_PAUSE = 0.5, 30  # Seconds between redraws: on a screen, and in a log file, which keeps every one.
SURE, LONG = 5, 30  # The seconds after which a stage knows its pace, and those from which on the rest is a wait.
LESS_EFFORT = "A lower solver.effort, such as 0.3, shortens it."

_wanted: ContextVar[bool | None] = ContextVar("progress", default=None)


@contextmanager
def showing_progress(wanted: bool | None) -> Iterator[None]:
    """Show the bars of the work inside, or hide them. None leaves the choice as it is."""
    token = _wanted.set(_wanted.get() if wanted is None else wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def _on_screen() -> bool:
    return _in_notebook() or bool(sys.stderr and sys.stderr.isatty())


def announce(text: str) -> None:
    """Write a line that stays, wherever the bars of long stages show."""
    if (wanted := _wanted.get()) or (wanted is None and _on_screen()):
        tqdm.write(text, file=sys.stdout if _in_notebook() else sys.stderr)


def forecast(stage: str, seconds: float, shorter: str) -> bool:
    """Say how much longer a stage may take and what would shorten it, if that is long. Returns whether it is."""
    if seconds > LONG:
        duration = f"{round(seconds, -1):.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"
        announce(f"{stage}: up to about {duration} more. {shorter}")
    return seconds > LONG


class ProgressBar(tqdm):
    """One line for a stage of work, whose clock runs even while no step ends. Without a `total` it is only a clock.

    Stages nest, and the line shows the innermost. Work that is over within a tick shows nothing.
    """

    _open: ClassVar[list["ProgressBar"]] = []

    def __init__(self, stage: str, total: float | None = None) -> None:
        self._stage, self._began, self._has_forecast = stage, time.monotonic(), False
        wanted, on_screen = _wanted.get(), _on_screen()
        shown = wanted is not False if on_screen else bool(wanted and total)
        self._ended = threading.Event()
        if shown:
            self._open.append(self)
        super().__init__(
            desc=stage,
            total=total,
            file=sys.stdout if _in_notebook() else sys.stderr,  # A notebook paints stderr as an error.
            disable=not shown,
            leave=False,
            position=0,
            mininterval=TICK if on_screen else LOG_PAUSE,
            miniters=0,
            delay=TICK if on_screen else 0,
            bar_format=None if total else "{desc} [{elapsed}]",
        )
        if shown and on_screen:
            threading.Thread(target=self._tick, daemon=True).start()

    def expect(self, done: float, shorter: str) -> None:
        """Given the share of the work that is done, say once if the rest will take long, and what would shorten it."""
        if shorter and done > 0 and not self._has_forecast and (elapsed := time.monotonic() - self._began) > SURE:
            self._has_forecast = forecast(self._stage, elapsed * (1 - done) / done, shorter)

    def _tick(self) -> None:
        while not self._ended.wait(TICK):
            with self.get_lock():
                self.update(0)

    def display(self, msg: str | None = None, pos: int | None = None) -> Any:
        if msg is None and not (self._open and self._open[-1] is self):
            return False
        if msg is None:  # Wipe what a longer line of another stage left.
            msg = str(self).ljust(self.ncols or 0)
        return super().display(msg, pos)

    def close(self) -> None:
        self._ended.set()
        with self.get_lock():
            self._open[:] = [bar for bar in self._open if bar is not self]
            super().close()
