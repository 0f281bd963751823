"""Systems from the plain form of a `conf/system/` file."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from invdist.errors import InputError, suggestion
from invdist.systems.arguments import Settings
from invdist.systems.builders import BUILDERS
from invdist.systems.expressions.parsed_model import Model
from invdist.systems.formats.equations import model_from_text
from invdist.systems.python_drift import numbered_names
from invdist.systems.system import System, system_from_builder, system_from_model


def build_system(config: Mapping[str, Any]) -> System:
    """A built-in system, or the user's model file."""
    settings = {field.name: config.get(field.name) for field in fields(Settings)}  # Older configs lack some.
    if "equations" in config:
        return system_from_model(config_model(config), Settings(**settings | {"initial": None}))
    if "builder" in config:
        built = config_builder(config)
        builder = {"builder": config["builder"], "arguments": {"dim": config["dim"], **config.get("parameters", {})}}
        settings["sigma"] = built.sigma if settings["sigma"] is None else settings["sigma"]
        return system_from_builder(builder, numbered_names(built.dim), Settings(**settings))
    if not config.get("path"):
        raise InputError("system=file needs the model: system.path=model.yaml, .ode, .xml or file.py:function.")
    return System.from_file(str(config["path"]), config.get("parameters"), names=config.get("names"), **settings)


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
