"""Model files: which reader a path needs, and drifts in Python files."""

import functools
import importlib.machinery
import importlib.util
import inspect
import os
import re
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from invdist.errors import InputError, suggestion
from invdist.systems import limits
from invdist.systems.expressions.parsed_model import Model
from invdist.systems.formats.equations import read_yaml
from invdist.systems.formats.sbml import read_sbml
from invdist.systems.formats.xpp import read_xpp
from invdist.text import read_text

_READERS = {".yaml": read_yaml, ".yml": read_yaml, ".ode": read_xpp, ".xml": read_sbml, ".sbml": read_sbml}
_PYTHON = re.compile(r"(.*\.py)(?::+(\w*))?", re.IGNORECASE | re.DOTALL)


def read_model(path: str | os.PathLike[str]) -> Model:
    path = Path(path)
    # Notepad and browsers like to add ".txt".
    suffix = Path(path.name.lower().removesuffix(".txt")).suffix
    if suffix not in _READERS:
        raise InputError(
            f"Cannot tell the format of {path}. A model is a .yaml, .ode, .xml or .sbml file, or file.py:function; "
            "a table of trajectories goes to system=data or Trajectories.read."
        )
    model = _READERS[suffix](read_text(path, limits.FILE_BYTES), path.name)
    if not model.equations:
        raise InputError(f"{path} has no differential equations.")
    return model


def is_python(path: str | os.PathLike[str]) -> bool:
    return _PYTHON.fullmatch(os.fspath(path)) is not None


def read_function(path: str | os.PathLike[str], parameters: Mapping[str, Any] | None) -> Callable[[Any], Any]:
    """Run the Python file, and give its function the parameters as keyword arguments."""
    file, name = _PYTHON.findall(os.fspath(path))[0]
    contents = _run(Path(file).expanduser().resolve())
    function = contents.get(name)
    if not callable(function):
        defined = [key for key, value in contents.items() if inspect.isfunction(value)]
        problem = f"{file} has no function {name}." if name else f"Name the drift, as in {file}:drift."
        raise InputError(problem + suggestion(name, defined))
    if not parameters:
        return function
    accepted = list(inspect.signature(function).parameters.values())[1:]
    known = [argument.name for argument in accepted]
    if not any(argument.kind is argument.VAR_KEYWORD for argument in accepted):
        for key in parameters:
            if key not in known:
                raise InputError(f"The function {name} has no parameter {key}.{suggestion(str(key), known)}")
    return functools.partial(function, **parameters)


def _run(file: Path) -> dict[str, Any]:
    source = read_text(file, limits.FILE_BYTES)
    module = importlib.util.module_from_spec(importlib.machinery.ModuleSpec(f"invdist_model_{file.stem}", None))
    module.__file__ = str(file)
    sys.modules[module.__name__] = module  # dataclasses look their module up there
    sys.path.insert(0, str(file.parent))  # as for a script, its neighbours can be imported
    try:
        exec(compile(source, file, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(f"Running {file} failed with {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(str(file.parent))
    return vars(module)
