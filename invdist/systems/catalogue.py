"""Systems from the plain form of a `conf/system/` file."""

from collections.abc import Mapping
from typing import Any

from invdist.errors import InputError, suggestion
from invdist.systems.builders import BUILDERS
from invdist.systems.equations import model_from_text
from invdist.systems.expressions.model import Model
from invdist.systems.system import System, numbered_names, system_from_model, system_from_recipe


def build_system(config: Mapping[str, Any]) -> System:
    """A built-in system, or the user's model file."""
    domain, sigma, walls = config.get("domain"), config.get("sigma"), config.get("walls")
    if "equations" in config:
        return system_from_model(config_model(config), domain, sigma, walls)
    if "builder" in config:
        arguments = {"dim": config["dim"], **config.get("parameters", {})}
        built = config_builder(config)
        recipe = {"builder": config["builder"], "arguments": arguments}
        sigma = built.sigma if sigma is None else sigma
        return system_from_recipe(recipe, numbered_names(built.dim), domain, sigma, walls)
    if not config.get("path"):
        raise InputError("system=file needs the model: system.path=model.yaml, .ode, .xml or file.py:function.")
    return System.from_file(
        str(config["path"]),
        config.get("parameters"),
        domain=domain,
        sigma=sigma,
        walls=walls,
        names=config.get("names"),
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
