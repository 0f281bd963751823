"""The variables of a drift that does not name them itself."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from invdist.errors import InputError
from invdist.systems.arguments import Settings, as_numbers
from invdist.systems.expressions.model import map_leaves
from invdist.systems.python_drift import infer_dimension


def numbered_names(dim: int) -> list[str]:
    return [f"x{k + 1}" for k in range(dim)]


def names_of(drift: Callable[[Any], Any], settings: Settings, names: Sequence[str] | None) -> Sequence[str]:
    """Those given; or those that the settings have, or as many as the function takes."""
    if names is not None:
        listed = list(names) if hasattr(names, "__iter__") and not isinstance(names, str) else [names]
        if not all(isinstance(name, str) for name in listed) or len(set(listed)) < len(listed):
            raise InputError(f"names must be distinct strings, not {names!r:.80}.")
        return [str(name) for name in listed]
    for title, axes in [("domain", 2), ("sigma", 1), ("initial", 1)]:
        given = getattr(settings, title)
        if isinstance(given, Mapping):
            return list(given)
        shape = as_numbers(map_leaves(_placeholder, given), title).shape
        if len(shape) >= axes:
            return numbered_names(shape[0])
    return numbered_names(infer_dimension(drift))


def _placeholder(entry: Any) -> Any:
    return 0 if isinstance(entry, str | None) or callable(entry) else entry
