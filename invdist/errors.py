"""The errors that users are meant to read. The command line prints them without a traceback."""

import difflib
import sysconfig
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


class InvdistError(Exception):
    """A problem whose message names its cause and remedy."""


class InputError(InvdistError, ValueError):
    """A setting, model or data file that cannot be used."""


class NoDensityError(InputError):
    """A system that has been shown to have no invariant density, so that no other route need be tried."""


class FitError(InvdistError, RuntimeError):
    """A fit that gave no landscape, or a question that could not be answered."""


class UntrustedWarning(UserWarning):
    """A landscape that failed its checks."""


class Interrupted(KeyboardInterrupt):
    """A signal stopped the training between two steps; its checkpoint, if the run has a folder, is written."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal_number)
        self.exit_status = 128 + signal_number


@contextmanager
def explained(work: str, remedy: str) -> Iterator[None]:
    """Turn a breakdown of the numerics into a FitError. An error in the user's own function stays as it is."""
    try:
        yield
    except (ArithmeticError, AssertionError, LookupError, RuntimeError, ValueError) as error:
        own = (str(Path(__file__).parent), sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"))
        files = [frame.filename for frame in traceback.extract_tb(error.__traceback__)]
        if isinstance(error, InvdistError) or not all(f.startswith(own) or f.endswith(".pyx") for f in files):
            raise
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]:.100}".rstrip(": ")
        raise FitError(f"{work} broke down ({cause}). {remedy}") from error


def suggestion(name: str, known: Iterable[str], prefix: str = "") -> str:
    """A sentence, after a space, that points from an unknown name to the known ones."""
    known = list(known)
    lowered = difflib.get_close_matches(name.lower(), [other.lower() for other in known[:5000]], n=1 if prefix else 3)
    if close := [other for other in known if other.lower() in lowered]:
        return f" Did you mean {' or '.join(prefix + other for other in close)}?"
    return f" The choices are {', '.join(known[:20])}{', ...' * (len(known) > 20)}." if known else ""
