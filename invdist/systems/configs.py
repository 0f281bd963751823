"""Systems from the plain form of a `conf/system/` file."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from invdist.errors import InputError, suggestion
from invdist.systems.arguments import Settings
from invdist.systems.builders import BUILDERS
from invdist.systems.definition import Definition
from invdist.systems.expressions.parsed_model import Model
from invdist.systems.formats.equations import model_from_text
from invdist.systems.system import System, system_from


def build_system(config: Mapping[str, Any]) -> System:
    """A built-in system, or the user's model file."""
    settings = {field.name: config.get(field.name) for field in fields(Settings)}  # Older configs lack some.
    clamp = config.get("clamp") or {}
    if "equations" in config:
        return system_from(Definition(config_model(config), Settings(**settings | {"initial": None})).clamped(clamp))
    if "builder" in config:
        config_builder(config)
        builder = {"builder": config["builder"], "arguments": {"dim": config["dim"], **config.get("parameters", {})}}
        return system_from(Definition(builder, Settings(**settings)).clamped(clamp))
    if not config.get("path"):
        raise InputError("system=file needs the model: system.path=model.yaml, .ode, .xml or file.py:function.")
    return System.from_file(
        str(config["path"]), config.get("parameters"), names=config.get("names"), clamp=clamp, **settings
    )


def config_model(config: Mapping[str, Any]) -> Model:
    return model_from_text(
        config["equations"], config.get("parameters"), config.get("functions"), config.get("initial")
    )


def config_builder(config: Mapping[str, Any]) -> Any:
    if config["builder"] not in BUILDERS:
        raise InputError(f"There is no builder {config['builder']}.{suggestion(str(config['builder']), BUILDERS)}")
    try:
        return BUILDERS[config["builder"]](config["dim"], **config.get("parameters", {}))
    except TypeError as error:
        raise InputError(f"Wrong parameters for {config.get('name', config['builder'])}: {error}.") from None
