"""From a model and its settings to the parts of a system."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import torch
from torch import Tensor

from invdist.box import Box
from invdist.errors import InputError
from invdist.systems import limits
from invdist.systems.arguments import Settings, as_numbers, as_sigma, by_name
from invdist.systems.expressions.model import Model, map_leaves
from invdist.systems.expressions.parser import Expression
from invdist.systems.noise import sigma_from_graph
from invdist.systems.space import as_space


@dataclass
class Parts:
    """What a `System` is made of. `sigma` is a matrix, a recipe or a function; `space` is a domain if `bounded`."""

    names: tuple[str, ...]
    space: Box
    bounded: bool
    sigma: Tensor | dict[str, Any] | Callable[[Any], Any]
    stratonovich: bool
    initial: Tensor | None
    recipe: dict[str, Any] | None = None
    eliminated: dict[str, Tensor] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    about: dict[str, Any] = field(default_factory=dict)
    default_eps: float | None = None


def parts_of_function(names: Sequence[str], settings: Settings) -> Parts:
    """All but the drift, which is not written as text."""
    if not 0 < len(names) <= limits.VARIABLES:
        raise InputError(f"A system needs 1 to {limits.VARIABLES} variables, and this has {len(names)}.")
    return replace(parts_of_model(Model(dict.fromkeys(names, Expression((0.0,), ""))), settings), recipe=None)


def parts_of_model(model: Model, given: Settings) -> Parts:
    """A setting that is None is taken from the model's file."""
    unset = [item.name for item in fields(given) if getattr(given, item.name) is None]
    settings = replace(given, **{key: model.settings.get(key) for key in unset})
    recipe, names, periodic = model.recipe(), model.names, settings.periodic
    periodic = model.numbers(periodic, "periodic") if isinstance(periodic, Mapping) else periodic
    space, bounded = as_space(model.numbers(settings.domain, "domain"), settings.walls, periodic, names)
    sigma, initial = _sigma(model, settings.sigma), _initial(model, settings.initial)
    return Parts(names, space, bounded, sigma, _is_stratonovich(settings.calculus), initial, recipe)


def _sigma(model: Model, sigma: Any) -> Any:
    leaves: list[Any] = []
    layout = map_leaves(lambda leaf: leaves.append(leaf) or len(leaves), sigma)  # type: ignore[func-returns-value]
    if not any(isinstance(leaf, str | Expression) for leaf in leaves):
        return sigma if callable(sigma) else as_sigma(sigma, model.names)
    graph, nodes = model.expanded([model.parsed(leaf, "sigma") for leaf in leaves])
    places = as_sigma(layout, model.names).long()
    entries = {(row, column): nodes[places[row, column] - 1] for row, column in places.nonzero().tolist()}
    return sigma_from_graph(graph, entries, places.shape[1])


def _is_stratonovich(calculus: Any) -> bool:
    word = str("ito" if calculus is None else calculus).lower().replace("ô", "o").replace("ō", "o")
    if word not in ("ito", "stratonovich"):
        raise InputError(f"calculus must be ito or stratonovich, not {calculus!r:.40}.")
    return word == "stratonovich"


def _initial(model: Model, given: Any) -> Tensor | None:
    """Values given by name replace the file's, and a variable that has neither starts at 0."""
    own, names = model.initial_state(), model.names
    if given is None:
        return None if own is None else torch.tensor(own, dtype=torch.float64)
    given = model.numbers(given, "initial")
    if isinstance(given, Mapping):
        given = by_name(dict(zip(names, own or [0.0] * len(names), strict=True)) | {**given}, names, "initial")
    state = as_numbers(given, "initial")
    if state.shape not in [(), (len(names),)]:
        raise InputError(f"initial must have one number for each of {', '.join(names[:10])}, or name those it sets.")
    return state.expand(len(names)).clone()
