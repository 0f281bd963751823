"""The arguments of `Landscape.sensitivity`, checked and turned into a `Question` and its `Changes`."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from itertools import combinations
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invdist.arrays import values_of
from invdist.dynamics.jumps import SMALLEST, largest_jump
from invdist.errors import InputError, suggestion
from invdist.landscape.passages import PassageQueries
from invdist.landscape.sensitivity.question import EPS, Changes, Question, RegionTarget
from invdist.landscape.solution import Trait
from invdist.passage.entries import states_in
from invdist.passage.regions import Condition, region_of
from invdist.seeds import stream
from invdist.systems.expressions.parser import NAME
from invdist.systems.factors import Factors
from invdist.systems.system import system_from

# What each quantity is of, as an example.
QUANTITIES = {"probability": ["1"], "passage_time": ["0", "1"], "barrier": ["0", "1"], "mean": ['"x"']}
TRIALS = 4096
DISTINCT = 0.05  # Of the attractors' span in a variable. Those that are nearer may be the same, found twice.


def changes_of(land: PassageQueries, parameters: str | Iterable[str] | None) -> tuple[Changes, list[str]]:
    """The changes, which the landscape keeps for the next question, and the names of those that were asked for."""
    if parameters is not None and not np.iterable(parameters):
        raise InputError(f'parameters must be "terms" or a list of names, not {parameters!r:.40}.')
    listed = None if parameters is None else [parameters] if isinstance(parameters, str) else list(map(str, parameters))
    if listed == []:
        raise InputError('parameters is empty. Name some, give "terms", or leave it out for all of them.')
    own = None if listed is None else tuple(dict.fromkeys(Changes.in_model(name) for name in listed if name != EPS))
    if land.definition is None and (own != () or Trait.NOISY_DATA in land.traits):
        raise InputError(_why_no_parameters(land))
    base, kept = land.sde("A sensitivity"), vars(land).setdefault("_changes", {})
    if own not in kept:
        wanted = land.definition is not None and own != ()
        factors = Factors(system_from(land.definition), own) if land.definition and wanted else None
        kept[own] = Changes(base, factors, _trial_states(land))
    with_eps = listed is None or listed == ["terms"] or EPS in listed
    return kept[own], kept[own].names[: None if with_eps else -1]


def question_of(
    land: PassageQueries, changes: Changes, quantity: Any, of: Sequence[Any]
) -> tuple[Question, str, str | None]:
    """The question; the quantity in symbols; and for the mean of an eliminated variable, its name."""
    if not isinstance(quantity, str) or quantity not in QUANTITIES:
        raise InputError(f"There is no sensitivity of {quantity!r:.40}.{suggestion(str(quantity), QUANTITIES)}")
    if len(of) != len(example := QUANTITIES[quantity]):
        wanted = "a variable" if quantity == "mean" else "one well" if len(example) == 1 else "two wells"
        raise InputError(f'Give {wanted}, as in sensitivity("{quantity}", {", ".join(example)}).')
    if quantity == "mean":
        return _mean(land, changes, of[0])
    axes, labels = deciding_wells(land, changes), land.well_labels()
    if quantity == "probability":
        well = land.well_number(of[0])
        return Question(quantity, (well,), axes=axes), f"log P({labels[well]})", None
    if quantity == "passage_time" and land.is_region(of[1]):
        source = land.well_number(of[0])
        title = f"log T({labels[source]} → {of[1] if isinstance(of[1], str) else 'the region'})"
        return Question(quantity, (source,), target=_region_target(land, changes, source, of[1])), title, None
    source, target = land._two_wells(*of)
    way = f"({labels[source]} → {labels[target]})"
    if quantity == "passage_time":
        return Question(quantity, (source, target), axes=axes), f"log T{way}", None
    own = [barrier for barrier in land.barriers() if barrier.source == source]
    if not (between := [barrier for barrier in own if barrier.target == target]):
        neighbours = ", ".join(dict.fromkeys(labels[barrier.target] for barrier in own)) or "no well"
        raise InputError(
            f"No saddle joins wells {labels[source]} and {labels[target]}. The first borders on {neighbours}."
        )
    if axes is not None and changes.factors is not None:  # V at a saddle also counts the followers' spread there.
        axes = tuple(k for k in range(land.dim) if changes.factors.upstream([k]).intersection(axes))
    return Question(quantity, (source, target), min(between, key=lambda b: b.height), axes=axes), f"barrier{way}", None


def deciding_wells(land: PassageQueries, changes: Changes) -> tuple[int, ...] | None:
    """Few variables that follow an SDE of their own, and tell all the wells apart; or None if that is not certain."""
    orbits = [attractor.orbit for attractor in land.attractors()]
    if changes.factors is None or len(orbits) != len(land.wells()):
        return None
    lowest, highest = (np.array([end(orbit, 0) for orbit in orbits]) for end in (np.min, np.max))
    spans = np.maximum(highest.max(0) - lowest.min(0), land.density.particles.x.std(0).numpy())
    upstream, axes = [changes.factors.upstream([k]) for k in range(land.dim)], set[int]()
    for i, j in combinations(range(len(orbits)), 2):
        apart = np.flatnonzero(np.maximum(lowest[i] - highest[j], lowest[j] - highest[i]) > DISTINCT * spans)
        if not len(apart):
            return None
        axes = min((axes | upstream[k] for k in apart), key=len)
    return tuple(sorted(axes))


def _mean(land: PassageQueries, changes: Changes, of: Any) -> tuple[Question, str, str | None]:
    if callable(of):
        return _mean_of_function(land, changes, _on_tensors(of)), f"E[{getattr(of, '__name__', 'f').strip('<>')}]", None
    name = land.names[int(of)] if isinstance(of, Integral) and 0 <= int(of) < land.dim else str(of)
    if name not in (known := [*land.names, *land.eliminated]):
        raise InputError(f"There is no variable {name}.{suggestion(name, known)}")
    row = land.eliminated[name] if name in land.eliminated else np.eye(1, land.dim + 1, land.names.index(name))[0]
    read = np.flatnonzero(row[:-1]).tolist()
    if land.box.periodic[read].any():
        raise InputError(f"{name} is an angle, which has no mean. Give a function, such as its cosine.")
    axes = None if changes.factors is None else tuple(sorted(changes.factors.upstream(read)))
    question = Question("mean", function=lambda x: x @ torch.from_numpy(row[:-1]) + row[-1], axes=axes)
    return question, f"E[{name}]", name if name in land.eliminated else None


def _trial_states(land: PassageQueries) -> Tensor:
    """Draw states in all the wells, and add some on the lines over the passes."""
    x = land.density.draw(TRIALS, stream(0, "trial steps"))
    ends = torch.from_numpy(np.array([(land.wells()[b.source].position, b.position) for b in land.barriers()[:16]]))
    shares = torch.linspace(0, 1.1, 100, dtype=torch.float64)[:, None]
    lines = [land.box.clamp(start + shares * land.box.shortest(end - start)) for start, end in ends]
    return torch.cat([x.x[x.log_ratios.isfinite()], *lines])


@np.errstate(all="ignore")
def _mean_of_function(land: PassageQueries, changes: Changes, function: Callable[[Tensor], Tensor]) -> Question:
    """Find out which variables a function reads, and whether it jumps, by trying it all over the support."""
    support, generator = land.density.support, stream(0, "trial states")
    x = torch.cat([changes.states, support.clamp(support.uniform(TRIALS, generator))])
    values, others = function(x), x[torch.randperm(len(x), generator=generator)]
    swapped = (function(others.where(column, x)) for column in torch.eye(land.dim).bool())
    read = [k for k, other in enumerate(swapped) if not torch.allclose(other, values, 0, 0, equal_nan=True)]
    # The lines run between states whose values differ, and so cross any jump between those.
    ranked, centre = x[values.nan_to_num(0).argsort()], values.nanmedian()
    lows, highs = (part[:: len(x) // 64] for part in (ranked, ranked.flip(0)))
    jumps = not read or largest_jump(lambda x: function(x)[:, None] - centre, lows, highs) > SMALLEST
    axes = tuple(sorted(changes.factors.upstream(read))) if changes.factors and read else None
    return Question("mean", function=function, axes=axes, jumps=jumps)


def _region_target(land: PassageQueries, changes: Changes, source: int, condition: Condition) -> RegionTarget:
    """A parameter moves a region that names it, or names a parameter or an eliminated variable that follows it."""
    region, factors, definition = land.region(condition), changes.factors, land.definition
    target = RegionTarget(region, states_in(region, land.density, land._wells, source), {})
    if not isinstance(condition, str) or factors is None or definition is None:
        return target
    known, words = definition.values, re.findall(NAME, condition)

    def constants(name: str, log_factor: float) -> tuple[dict[str, np.ndarray], dict[str, float]]:
        name, factor = changes.in_model(name), math.exp(log_factor)
        values = definition.with_parameters({name: factor * known[name]}).values if name in known else known
        return dict(zip(land.eliminated, factors.eliminated({name: factor}), strict=True)), values

    for name in changes.names[:-1] if set(words) - set(land.names) - {"and", "or", "not"} else []:
        before, after = (rows | values for rows, values in (constants(name, 0), constants(name, 1e-3)))
        if any(not np.array_equal(before[word], after[word]) for word in words if word in before):
            target.moved[name] = lambda step, name=name: region_of(condition, land.names, *constants(name, step))  # type: ignore[misc]
    return target


def _on_tensors(function: Callable[[np.ndarray], Any]) -> Callable[[Tensor], Tensor]:
    def checked(x: Tensor) -> Tensor:
        values = values_of(function, x)
        if values.shape not in ((len(x),), (len(x), 1)):
            raise InputError(f"The function must give one number for each row, but gave shape {tuple(values.shape)}.")
        return values.flatten()

    return checked


def _why_no_parameters(land: PassageQueries) -> str:
    if Trait.FITTED_DRIFT in land.traits:
        return (
            "This landscape was learned from data, and so has no parameters. Fit the model's equations with "
            "mode=known, or fit the data of each condition and compare them."
        )
    if land.graph is None:
        return (
            "A Python drift has no parameters. Write it as equations, with System.from_equations or in a model file. "
            'parameters=["eps"] needs none, and invdist.scan takes a function that makes the System.'
        )
    return (
        "This landscape was saved without its parameters: by an older invdist, or as its sigma is a Python function. "
        "Pass the system again: invdist.load(path, system)."
    )
