"""Models from equations as text, and drifts from saved expression graphs."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from invdist.errors import InputError
from invdist.systems import limits
from invdist.systems.builders import BUILDERS
from invdist.systems.expressions.model import Model
from invdist.systems.expressions.parser import NAME, parse, plain
from invdist.systems.expressions.program import Program


def model_from_text(
    equations: Any, parameters: Any = None, functions: Any = None, initial: Any = None, source: str = ""
) -> Model:
    """Each argument maps names to numbers or text. `source` starts every message."""
    model = Model()
    for key, text in _entries(equations, "equations", source):
        match = re.fullmatch(rf"d({NAME})\s*/\s*dt|({NAME})\s*'?", key)
        if not match:
            raise InputError(f"{source}The equation {key!r} must be named by its variable, as x, x' or dx/dt.")
        place = f"{source}Equation for {match[1] or match[2]}"
        model.equations[model.claim(match[1] or match[2], place)] = parse(text, place)
    for key, text in _entries(parameters, "parameters", source):
        place = f"{source}Parameter {key}"
        if not re.fullmatch(NAME, key):
            raise InputError(f"{place}: a name is made of letters, digits and _, and does not start with a digit.")
        model.parameters[model.claim(key, place)] = parse(text, place)
    for key, text in _entries(functions, "functions", source):
        place = f"{source}Function {key}"
        name, arguments = signature(key, place)
        model.helpers[model.claim(name, place)] = (arguments, parse(text, place))
    for key, text in _entries(initial, "initial", source):
        model.initial[key] = parse(text, f"{source}Initial value of {key}")
    return model


def signature(text: str, place: str) -> tuple[str, tuple[str, ...]]:
    """The name and arguments in "hill(u, K)", or in a plain name."""
    match = re.fullmatch(rf"({NAME})\s*(?:\(\s*({NAME}(?:\s*,\s*{NAME})*)\s*\))?", text)
    arguments = tuple(re.findall(NAME, match[2] or "")) if match else ()
    if not match or len(set(arguments)) < len(arguments):
        raise InputError(f"{place}: expected a name, or a name with distinct arguments such as hill(u, K).")
    return match[1], arguments


def _entries(section: Any, title: str, source: str) -> list[tuple[str, Any]]:
    if not isinstance(section, Mapping | None):
        raise InputError(f"{source}{title} must map names to values, such as {{x: ...}}, not {section!r:.60}.")
    return [(plain(str(key)).strip(), value) for key, value in (section or {}).items()]


def drift_from_graph(exported: Mapping[str, Any]) -> Callable[[Tensor], Tensor]:
    """Rebuild `System.graph`, as a function of (n, d) float64 tensors. It can only name operations of fixed tables."""
    try:
        if "builder" in exported:
            return BUILDERS[exported["builder"]](**exported["arguments"])
        if exported["dim"] > limits.VARIABLES or len(exported["nodes"]) > limits.OPERATIONS:
            raise ValueError("too large")
        return Program(exported)
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"The saved drift is damaged, or is from a later version ({error!r}).") from None
