"""The options for reading a recording, and errors that show the call with the missing ones filled in."""

import json
import os
import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from invdist.errors import InputError


@dataclass
class ReadOptions:
    """The arguments of `Trajectories`, which describes them. `path` is None for data in memory."""

    path: Any = None
    time: Any = None
    step: Any = None
    trajectory: Any = None
    columns: Any = None
    names: Any = None
    periodic: Any = None
    every: Any = None
    runs: Any = None
    backwards: Any = None
    dayfirst: Any = None
    log: Any = None
    missing: Any = None
    likelihood: Any = None
    sheet: Any = None
    centre: Any = None
    weights: Any = None
    kT: Any = None

    def __post_init__(self) -> None:
        for name in ("step", "kT"):
            if (value := getattr(self, name)) is not None and not (is_number(value) and 0 < value < np.inf):
                raise InputError(f"{name} must be a positive number, not {value!r}.")
        if self.weights is not None and self.kT is not None:
            raise InputError("Both weights= and kT= were given. Give one.")
        if self.runs is not None and (self.weights is not None or self.kT is not None):
            raise InputError("weights= and kT= need one state in each row, so they do not go with runs=.")
        if self.every is not None and not (is_number(self.every) and self.every >= 1 and self.every % 1 == 0):
            raise InputError(f"every must be a whole number, 1 or more, not {self.every!r}.")
        if self.runs not in (None, "rows", "columns"):
            raise InputError(f'runs must be "rows" or "columns", not {self.runs!r}.')
        if self.likelihood is not None and not (is_number(self.likelihood) and 0 <= self.likelihood <= 1):
            raise InputError(f"likelihood must be a number from 0 to 1, not {self.likelihood!r}.")
        for name in ("backwards", "dayfirst"):
            if getattr(self, name) not in (None, True, False):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}.")

    def call(self, **changes: Any) -> str:
        """The Python call with these changes, ready to paste."""
        given = {entry.name: getattr(self, entry.name) for entry in fields(self)[1:]} | changes
        # An array with a value for each row is shown by its argument's name.
        shown = {name: repr(_plain(value)) for name, value in given.items() if value is not None}
        arguments = [
            f"{name}={name if len(text) > 1000 and name != 'columns' else text}" for name, text in shown.items()
        ]
        start = "(data" if self.path is None else f".read({_plain(self.path)!r}"
        return f"invdist.Trajectories{', '.join([start, *arguments])})"

    def error(self, cause: str, *choices: Mapping[str, Any]) -> InputError:
        """An error that shows a call for each choice of changes."""
        lines = [cause, *(f"  {self.call(**changes)}" for changes in choices)]
        if self.path is not None:
            words = [f"system.{name}={_override(value)}" for name, value in choices[0].items()]
            lines.append(f"On the command line, add: {shlex.join(words)}")
        return InputError("\n".join(lines))


@dataclass
class Ambiguities:
    """Choices that a table leaves open. They are raised together, so that the call shown settles them all."""

    causes: list[str] = field(default_factory=list)
    choices: list[dict[str, Any]] = field(default_factory=lambda: [{}])

    def add(self, cause: str, *choices: dict[str, Any]) -> None:
        self.causes.append(cause)
        self.choices = [earlier | choice for earlier in self.choices for choice in choices]

    def raise_any(self, options: ReadOptions) -> None:
        if self.causes:
            raise options.error(" ".join(self.causes), *self.choices)


@contextmanager
def naming(source: str) -> Iterator[None]:
    """Say which of several files or tables an error is in."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In {source}: {error}" if source else str(error)) from None


def is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)


def as_list(value: Any) -> list[Any]:
    """An option that takes one value or several."""
    return [] if value is None else [value] if isinstance(value, str) or not np.iterable(value) else list(value)


def listed(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(repr(name[:40]) if name else "(no name)" for name in names[:most]) + (
        f" and {len(names) - most} more" if len(names) > most else ""
    )


def _override(value: Any) -> str:
    """As Hydra reads it, with quotes only where they are needed."""
    if isinstance(value, list):
        return f"[{','.join(map(_override, value))}]"
    word = isinstance(value, str) and value.isascii() and value.isidentifier()
    special = word and value.lower() in ("true", "false", "null", "inf", "nan")
    return value if word and not special else json.dumps(value, ensure_ascii=False)


def _plain(value: Any) -> Any:
    """Built-in types only, whose repr is Python."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if np.iterable(value) and not isinstance(value, str):
        return [_plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value
