"""What a system is made from: a model and its settings, which can be changed, and saved as plain JSON."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from invdist.errors import InputError, suggestion
from invdist.systems.arguments import Settings, periodic_names
from invdist.systems.builders import drift_from_graph
from invdist.systems.expressions.parsed_model import Event, Model, Reaction
from invdist.systems.expressions.parser import Call, Dialect, Expression
from invdist.systems.expressions.printer import listed
from invdist.systems.formats.equations import model_from_text
from invdist.systems.reduction.elimination import is_listed
from invdist.systems.reduction.lift import LiftedSigma, Reduction

_RECORDS = {kind.__name__: kind for kind in (Model, Reaction, Event, Dialect, Settings)}


@dataclass(frozen=True, eq=False)
class Definition:
    """`source` is a model, or the name and arguments of a built-in matrix drift as `System.graph` has them."""

    source: Model | dict[str, Any]
    settings: Settings

    @property
    def builder(self) -> dict[str, Any] | None:
        return None if isinstance(self.source, Model) else self.source

    @cached_property
    def model(self) -> Model:
        """A built-in matrix drift is written out as equations. Initial assignments see the start that was given."""
        if isinstance(self.source, Model):
            return self.source.starting_from(self.settings.initial)
        built: Any = drift_from_graph(self.source)
        return replace(model_from_text(**built.written()), settings={"sigma": built.sigma})

    @cached_property
    def values(self) -> dict[str, float]:
        """The value of each parameter, under the name that its user gave it."""
        return {self.model.spellings.get(name, name): value for name, value in self.model.values().items()}

    def preferring(self, names: Sequence[str]) -> "Definition":
        """The same, which keeps these variables wherever conservation laws leave a choice."""
        return self if self.builder else replace(self, source=replace(self.model, preferred=list(names)))

    def with_parameters(self, values: Mapping[str, Any]) -> "Definition":
        model = self.model.overridden(values)
        if self.builder:
            return replace(self, source=self.builder | {"arguments": self.builder["arguments"] | model.values()})
        return replace(self, source=model)

    def clamped(self, values: Mapping[str, Any]) -> "Definition":
        """With variables turned into parameters of these values."""
        if not isinstance(values, Mapping):
            raise InputError(f"clamp must map variables to values, such as {{x: 0}}, not {values!r:.60}.")
        if not values:
            return self
        model = self.model
        held = {_clampable(model, name): _level(model, name, value) for name, value in values.items()}
        if model.equations.keys() <= held.keys():
            raise InputError("Every variable is clamped, so nothing is left to have a landscape. Leave one free.")
        levels = ", ".join(f"{name} = {value}" for name, value in values.items())
        return self._without(held, f"Clamped, and so parameters now: {levels}.", parameters=model.parameters | held)

    def without_counters(self, names: Sequence[str], drawn_on: Sequence[str] = ()) -> "Definition":
        """Without these variables, on which nothing depends. Some of them may be `drawn_on` without end."""
        zeros = {self.model.key(name): Expression((0.0,), name) for name in names}
        if self.model.equations.keys() <= zeros.keys():
            raise InputError(
                f"Nothing is left to have a landscape: no rate depends on {listed(list(names))}, so the reactions only "
                "add to them or take from them, without bound. Give a species a decay."
            )
        note = f"These only count what has happened, as no rate reads them, and were dropped: {listed(list(names))}."
        if drawn_on:
            note += (
                f" The supply of {listed(list(drawn_on))} would run out, and is taken to be endless. For a reaction to "
                "stop, its rate law must read the species."
            )
        return self._without(zeros, note, helpers=self.model.helpers | {key: ((), zero) for key, zero in zeros.items()})

    def _without(self, held: Mapping[str, Expression], note: str, **changes: Any) -> "Definition":
        """With variables taken out of the model and the settings. The `changes` to the model define them anew."""
        model = self.model

        def without(entries: Mapping[str, Any]) -> dict[str, Any]:
            return {name: value for name, value in entries.items() if name not in held}

        reactions = [replace(reaction, changes=without(reaction.changes)) for reaction in model.reactions]
        changed = replace(
            model,
            equations=without(model.equations),
            helpers=without(model.helpers),
            initial=without(model.initial),
            reactions=[reaction for reaction in reactions if reaction.changes],
            events=[replace(event, assignments=without(event.assignments)) for event in model.events],
            settings={},
            notes=[*model.notes, note],
        )
        given = {key: model.settings.get(key) if value is None else value for key, value in vars(self.settings).items()}
        return Definition(replace(changed, **changes), _for_the_rest(Settings(**given), model, held))

    def to_json(self) -> dict[str, Any] | None:
        """Names, numbers and postfix expressions; or None if σ is a Python function."""
        if callable(self.settings.sigma):
            return None
        return {"source": _encoded(self.source), "settings": _encoded(self.settings)}

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Definition":
        try:
            return cls(_decoded(saved["source"]), _decoded(saved["settings"]))
        except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
            raise InputError(f"The saved model is damaged, or is from a later version ({error!r:.80}).") from None


def _clampable(model: Model, name: Any) -> str:
    """A variable, or a species that a rule gives or that is constant already."""
    if (key := model.key(name)) in model.equations or key in model.species:
        return key
    if key in model.parameters:
        raise InputError(f"{name} is a parameter, not a variable to clamp. Set it with with_parameters or parameters.")
    raise InputError(f"The model has no variable {name} to clamp.{suggestion(str(name), model.names)}")


def _level(model: Model, name: Any, value: Any) -> Expression:
    level = model.parsed(value, f"The clamp of {name}")
    if model.expansion([level]).number(level) < 0 and model.key(name) in model.species:
        raise InputError(f"The clamp of {name} is {value}, but a species cannot be negative.")
    return level


def _for_the_rest(settings: Settings, model: Model, held: Mapping[str, Expression]) -> Settings:
    """The settings without the entries of the clamped variables."""
    rest = [name for key, name in zip(model.equations, model.names, strict=True) if key not in held]
    gone = set(model.names) - set(rest)

    def without(setting: Any, axes: int = 1) -> Any:
        for names in (model.names, model.preferred):  # It may list all the variables, or only the free ones.
            if is_listed(setting, axes) and len(setting) == len(names):
                setting = dict(zip(names, setting.tolist() if hasattr(setting, "tolist") else setting, strict=True))
        if isinstance(setting, Mapping):
            return {name: value for name, value in setting.items() if name not in gone}
        return setting

    sigma, periodic = settings.sigma, settings.periodic
    if callable(sigma):
        free = [model.names.index(name) for name in rest]
        lift = np.eye(len(model.names), len(model.names) + 1)[:, [*free, -1]]
        lift[:, -1] = [model.numbers(held.get(key, 0.0), "clamp") for key in model.equations]
        sigma = LiftedSigma(sigma, Reduction(free, lift))
    if not isinstance(periodic, Mapping):
        periodic = [name for name in periodic_names(periodic, model.names) if name not in gone]
    return replace(
        settings,
        domain=without(settings.domain, axes=2),
        sigma=without(sigma),
        walls=without(settings.walls),
        initial=without(settings.initial),
        periodic=(without(periodic) if isinstance(periodic, Mapping) else periodic) or None,
    )


def _encoded(item: Any) -> Any:
    """Lists, numbers and text stay as they are. Anything else becomes {its kind: its contents}."""
    if isinstance(item, Expression):
        return {"Expression": [[list(k) if isinstance(k, Call) else k for k in item.code], item.place]}
    if type(item) in _RECORDS.values():
        return {type(item).__name__: {part.name: _encoded(getattr(item, part.name)) for part in fields(item)}}
    if isinstance(item, Mapping):
        return {"dict": {str(key): _encoded(value) for key, value in item.items()}}
    if hasattr(item, "tolist"):
        return item.tolist()
    if isinstance(item, set):
        return {"set": sorted(item)}
    if isinstance(item, tuple):
        return {"tuple": [_encoded(value) for value in item]}
    if isinstance(item, str | int | float | None):
        return item
    return [_encoded(value) for value in item] if hasattr(item, "__iter__") else float(item)


def _decoded(item: Any) -> Any:
    if not isinstance(item, dict):
        return [_decoded(value) for value in item] if isinstance(item, list) else item
    ((kind, contents),) = item.items()
    if kind == "Expression":
        return Expression(tuple(Call(*k) if isinstance(k, list) else k for k in contents[0]), contents[1])
    if kind in ("set", "tuple"):
        return (set if kind == "set" else tuple)(_decoded(contents))
    entries = {key: _decoded(value) for key, value in contents.items()}
    return entries if kind == "dict" else _RECORDS[kind](**entries)
