"""Models in YAML. Every scalar is read as text, so `on` and `no` are names and 1e-3 is a number."""

import re
from typing import Any

import yaml

from invdist.errors import InputError, suggestion
from invdist.systems.equations import model_from_text
from invdist.systems.expressions.model import Model
from invdist.systems.expressions.parser import parse

_MODEL_SECTIONS = ("equations", "parameters", "functions", "initial")
_WORDS = ("walls", "periodic", "calculus", "time")  # Settings that are passed on as they are written.
_SECTIONS = (*_MODEL_SECTIONS, "domain", "sigma", *_WORDS, "name", "description")
_LARGEST_SETTING = 1_100_000  # entries, with aliases written out: room for a full sigma of the largest model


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
        _limit_size(value, f"{source}: {key}")
    equations, parameters, functions, initial = map(sections.get, _MODEL_SECTIONS)
    model = model_from_text(equations, parameters, functions, initial, f"{source}: ")
    model.settings = {key: _expressions(sections.get(key), f"{source}: {key}") for key in ("domain", "sigma")}
    model.settings |= {key: sections.get(key) for key in _WORDS}
    return model


def _limit_size(value: Any, place: str) -> None:
    pending = [value]
    for item in pending:
        if not isinstance(item, str):
            pending += item.values() if isinstance(item, dict) else item
        if len(pending) > _LARGEST_SETTING:
            raise InputError(f"{place} has more than {_LARGEST_SETTING} entries.")


def _expressions(value: Any, place: str) -> Any:
    if isinstance(value, dict):
        return {key: _expressions(item, place) for key, item in value.items()}
    if isinstance(value, list):
        return [_expressions(item, place) for item in value]
    return None if value is None else parse(value, place)
