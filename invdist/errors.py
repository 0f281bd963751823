"""The errors that users are meant to read. The command line prints them without a traceback."""

import difflib
from collections.abc import Iterable


class InvdistError(Exception):
    """A problem whose message names its cause and remedy."""


class InputError(InvdistError, ValueError):
    """A setting, model or data file that cannot be used."""


class FitError(InvdistError, RuntimeError):
    """A fit that gave no landscape."""


class UntrustedWarning(UserWarning):
    """A landscape that failed its checks."""


class Interrupted(KeyboardInterrupt):
    """A signal stopped the training between two steps; its checkpoint, if the run has a folder, is written."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(signal_number)
        self.exit_status = 128 + signal_number


def suggestion(name: str, known: Iterable[str], prefix: str = "") -> str:
    """A sentence, after a space, that points from an unknown name to the known ones."""
    known = list(known)
    lowered = difflib.get_close_matches(name.lower(), [other.lower() for other in known[:5000]], n=1 if prefix else 3)
    if close := [other for other in known if other.lower() in lowered]:
        return f" Did you mean {' or '.join(prefix + other for other in close)}?"
    return f" The choices are {', '.join(known[:20])}{', ...' * (len(known) > 20)}." if known else ""
