"""Models from equations as text, and in YAML. There every scalar is text, so `on` is a name and 1e-3 a number."""

import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import yaml

from invdist.errors import InputError, suggestion
from invdist.systems import limits
from invdist.systems.expressions.parsed_model import Model, map_leaves
from invdist.systems.expressions.parser import NAME, parse, plain

_MODEL_SECTIONS = ("equations", "parameters", "functions", "initial")
_WORDS = ("walls", "periodic", "calculus", "time")  # Settings that are passed on as they are written.
_SECTIONS = (*_MODEL_SECTIONS, "domain", "sigma", *_WORDS, "name", "description")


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


class _Loader(yaml.BaseLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, value in node.value:
            line = key.start_mark.line + 1
            if str(key.value) in seen:
                raise InputError(f"line {line}: {key.value} is given twice.")
            seen.add(str(key.value))
            if node.flow_style and value.value == "" and re.match("[0-9]", str(key.value)):
                raise InputError(f"line {line}: {key.value} has no value. Write decimals with a point.")
        return super().construct_mapping(node, deep)


def read_yaml(text: str, source: str) -> Model:
    # Editors put tabs and no-break spaces where YAML allows only spaces.
    hint = " Indent with spaces alone, not tabs." if re.search(r"^ *\t", text, re.MULTILINE) else ""
    text = text.replace("\xa0", " ").replace("\u202f", " ").expandtabs(4)
    text = re.sub(r"^```.*", "", text, flags=re.MULTILINE)  # the fence around a model copied from Markdown
    try:
        document = yaml.load(text, _Loader)
    except InputError as error:
        raise InputError(f"{source}, {error}") from None
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{source}{line}: this is not valid YAML ({error.problem}).{hint}") from None
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{source} is not valid YAML ({str(error).splitlines()[0]}).") from None
    if not isinstance(document, dict):
        raise InputError(f"{source} must have a section `equations:`, with a line such as `x: x - x^3` under it.")
    sections: dict[str, Any] = {}
    for key, value in document.items():
        if key.lower() == "eps":
            raise InputError(f"{source}: eps is a setting of the run, not of the model. Pass it as eps=...")
        if key.lower() == "noise":
            raise InputError(f"{source}: give the noise as sigma, which can be expressions in the variables.")
        if key.lower() not in _SECTIONS:
            raise InputError(f"{source}: there is no section {key}.{suggestion(key, _SECTIONS)}")
        if key.lower() in sections:
            raise InputError(f"{source}: {key} is given twice.")
        sections[key.lower()] = None if value in ("", "~", "null") else value
        limits.check_size(value, f"{source}: {key}")
    equations, parameters, functions, initial = map(sections.get, _MODEL_SECTIONS)
    model = model_from_text(equations, parameters, functions, initial, f"{source}: ")
    for key in ("domain", "sigma"):
        if sections.get(key) is not None:
            model.settings[key] = map_leaves(partial(parse, place=f"{source}: {key}"), sections[key])
    model.settings |= {key: sections.get(key) for key in _WORDS}
    return model
