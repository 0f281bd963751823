"""From a composed config to the complete, plain settings of one run, and from those to the solver's options."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, fields, replace
from typing import Any, get_args, get_type_hints

from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf

from invdist.errors import InputError, suggestion
from invdist.settings.data import DataSettings
from invdist.settings.files import built_in
from invdist.settings.methods import METHODS, default_solver, method_for, require_snapshots_match, settings_of
from invdist.settings.options import ACCELERATORS, Options
from invdist.settings.recipe import PaperSettings

Settings = dict[str, Any]

GROUPS = ("solver", "data", "method")
FLAT_OPTIONS = {field.name: field.default for field in fields(Options) if field.name not in GROUPS}
# A finished run is described again if it is given one of these.
PRESENTATION = ("well_names", "axes", "figure_format", "sensitivity", "sensitivity_parameters")
LAUNCH_SETTINGS = ("resume", "progress", "accelerator", "passage_times", *PRESENTATION)  # They leave the fit as it is.
SENSITIVE = ("probability", "passage_time", "barrier", "mean")
FIGURE_FORMATS = ("png", "pdf", "svg")


def register_defaults() -> None:
    """Give Hydra the three generated entries of conf/config.yaml's defaults list."""
    options = OmegaConf.create({**FLAT_OPTIONS, "solver": {}, "data": {}, "method": {"name": None}})
    model_file = OmegaConf.create({"system": {"parameters": {}}})
    options.system = {"clamp": {}}
    for node in (options.solver, options.data, options.system.clamp, model_file.system.parameters):
        OmegaConf.set_struct(node, False)
    published = {
        name: f"${{oc.select:system.paper.solver.{name},{json.dumps(value)}}}"
        for name, value in asdict(PaperSettings()).items()
    }
    store = ConfigStore.instance()
    store.store("options", options)
    store.store("paper", published, group="published", package="solver")
    store.store("file", model_file, group="free_parameters", package="_global_")


def given_settings(config: DictConfig) -> Settings:
    """The settings as composed, with the choices made that depend on one another, but unchecked."""
    names = [str(name) for name in config if name not in ("hydra", *LAUNCH_SETTINGS)]
    given: Any = OmegaConf.to_container(OmegaConf.masked_copy(config, names), resolve=True)
    for name in ("system", *GROUPS):
        if not isinstance(given.get(name), dict):
            raise InputError(f"{name} is a group of settings: set one of them, as in {name}.NAME=VALUE. See --help.")
    system, solver = given["system"], given["solver"]
    given["mode"] = given["method"].pop("name", None) or given.get("mode")  # An experiment may set it as a value.
    if given["mode"] is None:
        given["mode"] = "trajectory" if system.get("name") == "data" else "known"
        if system.get("name") == "snapshots":
            given["mode"] = "snapshots"
        if system.get("name") == "data" and (system.get("weights") or system.get("kT")):
            given["mode"] = "noisy"
    if given.get("eps") is None:
        given["eps"] = system.get("eps")
    if solver.get("name") is None:
        solver["name"] = default_solver(given["mode"])
    if isinstance(system.get("path"), list) and system.get("name") == "data":
        system["path"] = [os.path.abspath(os.path.expanduser(str(name))) for name in system["path"]]
    elif system.get("path") not in (None, "???"):  # The run may be resumed from elsewhere.
        system["path"] = os.path.abspath(os.path.expanduser(str(system["path"])))
    return given


def complete_settings(given: Settings) -> Settings:
    """Check the settings, and write out every default so that a saved run does not depend on later ones."""
    options = options_from(given)
    solver = {"name": given["solver"]["name"], **asdict(options.solver)}
    return {"system": given["system"], **asdict(options), "solver": solver}


def options_from(settings: Settings) -> Options:
    """The checked options of given or saved settings."""
    system, solver, own = settings["system"], dict(settings["solver"]), dict(settings.get("method") or {})
    name, recipe = solver.pop("name", None), own.pop("recipe", {})
    kind, published = settings_of(name), system.get("paper") or {}
    if kind is PaperSettings:
        solver = {**published.get("solver", {}), **solver}
        solver |= {key: value for key, value in recipe.items() if solver.get(key) is None}
    elif solver.get("route") == "auto":
        solver["route"] = published.get("route", "auto")
    data = {**published.get("data", {}), **settings["data"]}
    flat = {key: value for key, value in settings.items() if key not in ("system", *GROUPS)}
    options = Options(
        **_typed(Options, flat, "", "invdist"),
        solver=kind(**_typed(kind, solver, "solver.", f"solver={name}")),
        data=DataSettings(**_typed(DataSettings, data, "data.", "invdist")),
        method=own,
    )
    if isinstance(options.solver, PaperSettings):
        options = replace(options, solver=options.solver.for_mode(str(options.mode)))
    _check_source(system, options)
    return options


def check_launch_settings(config: DictConfig) -> None:
    if config.accelerator not in ACCELERATORS:
        raise InputError(f"accelerator must be one of {', '.join(ACCELERATORS)}, but is {config.accelerator!r}.")
    if not isinstance(config.progress, bool):
        raise InputError(f"progress must be true or false, but is {config.progress!r}.")
    if not isinstance(config.passage_times, bool) and config.passage_times != "auto":
        raise InputError(f"passage_times must be auto, true or false, but is {config.passage_times!r}.")
    wanted = presentation(config)
    if wanted.get("figure_format", "png") not in FIGURE_FORMATS:
        raise InputError(f"figure_format must be one of {', '.join(FIGURE_FORMATS)}, but is {config.figure_format!r}.")
    if not isinstance(wanted.get("well_names", []), list | dict):
        raise InputError(f"well_names must be as [off,on] or {{1:on}}, in quotes, but is {config.well_names!r}.")
    asked = wanted.get("sensitivity", False)
    for question in (
        [] if isinstance(asked, bool) or asked == "terms" else asked if isinstance(asked, list) else [asked]
    ):
        if (quantity := str(question).partition(":")[0]) not in SENSITIVE or ":" not in str(question):
            hint = "" if quantity in SENSITIVE else suggestion(quantity, SENSITIVE)
            raise InputError(
                f"sensitivity must be true, terms, or as probability:1, passage_time:0:1, barrier:0:1 or mean:x, "
                f"or a list of those, but has {question!r}.{hint}"
            )


def presentation(config: DictConfig) -> Settings:
    """Those of the `PRESENTATION` settings that were given, as plain data."""
    given: Any = OmegaConf.to_container(OmegaConf.masked_copy(config, list(PRESENTATION)), resolve=True)
    if isinstance(given["axes"], str | int):
        given["axes"] = [given["axes"]]
    return {name: value for name, value in given.items() if value is not None}


def flattened(settings: Mapping[str, Any], prefix: str = "") -> Settings:
    """The same settings under their dotted names."""
    flat = {}
    for key, value in settings.items():
        flat.update(flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value})
    return flat


def _typed(kind: type, values: Settings, prefix: str, owner: str) -> Settings:
    """Refuse the names that the dataclass lacks, and read 1e6 as a whole number where it wants one."""
    hints, typed = get_type_hints(kind), dict(values)
    for name, value in values.items():
        if name not in hints:
            raise InputError(f"{owner} has no setting {prefix}{name}.{suggestion(str(name), hints, prefix)}")
        if int in (hints[name], *get_args(hints[name])) and isinstance(value, float) and value.is_integer():
            typed[name] = int(value)
        if hints[name] is bool and not isinstance(value, bool):
            raise InputError(f"{prefix}{name} must be true or false, but is {value!r}.")
    return typed


def _check_source(system: Settings, options: Options) -> None:
    name = system.get("name")
    if not isinstance(name, str):
        raise InputError("The system's config has no `name`. Give it one.")
    if name in ("file", "data", "snapshots") and system.get("path") in (None, "???"):
        raise InputError(f"system={name} needs a file: add system.path=PATH.")
    method = method_for(str(options.mode), options.solver_name)
    require_snapshots_match(str(options.mode), name == "snapshots")
    if name == "data" and not method.takes_data:
        usable = " or ".join(dict.fromkeys(f"mode={mode}" for (mode, _), way in METHODS.items() if way.takes_data))
        raise InputError(f"mode={options.mode} needs equations. With system=data, use {usable}.")
    # A model file may set the noise itself, which shows once it is read.
    if options.eps is None and name not in ("file", "snapshots") and not (name == "data" and method.learns_eps):
        raise missing_eps(name)


def missing_eps(system: str, advice: str | None = None) -> InputError:
    return InputError(
        f"system={system} has no noise level of its own{f'. {advice}' if advice else ': add one, such as eps=0.1.'}"
    )


def with_later_defaults(saved: Settings) -> Settings:
    """A saved run's settings, and the defaults of those that invdist has gained since."""
    with suppress(InputError, KeyError, TypeError):  # A refused job's settings are kept as they were given.
        saved = complete_settings(saved)
    name = saved["system"].get("name")
    return {**saved, "system": {**built_in("system", name), **saved["system"]}} if name in ("file", "data") else saved
