"""A model as its file states it, whatever the format, and its reduction to a graph of operations."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from invdist.errors import InputError, suggestion
from invdist.systems import limits
from invdist.systems.expressions.expansion import TIME, TIME_NAMES, Definitions
from invdist.systems.expressions.graph import Graph, copied
from invdist.systems.expressions.parser import STANDARD, Dialect, Expression, parse


@dataclass(frozen=True)
class Reaction:
    """Its rate is the helper `name`, and each variable's drift gains that rate times its entry in `changes`.

    Attributes:
        reversible: None where the file does not say, which in SBML's early levels means that it may be.
        reactants, products: As the file lists them, with catalysts and the species that are held constant.
        scheme: Such as "2 A -> B".
    """

    name: str
    changes: dict[str, Expression]
    reversible: bool | None
    place: str
    reactants: list[str]
    products: list[str]
    scheme: str


@dataclass(frozen=True)
class Event:
    """Assignments that are made, after a delay, whenever the trigger turns true. The flags are SBML's."""

    name: str
    trigger: Expression
    delay: Expression
    priority: Expression
    assignments: dict[str, Expression]
    initially_true: bool
    persistent: bool
    values_from_trigger_time: bool


@dataclass
class Model:
    """`helpers` maps a name to its arguments (none for a named quantity) and its body."""

    equations: dict[str, Expression] = field(default_factory=dict)
    parameters: dict[str, Expression] = field(default_factory=dict)
    helpers: dict[str, tuple[tuple[str, ...], Expression]] = field(default_factory=dict)
    initial: dict[str, Expression] = field(default_factory=dict)
    # The file's own domain, sigma, walls and so on.
    settings: dict[str, Any] = field(default_factory=dict)
    dialect: Dialect = STANDARD
    # The variables and parameters as the file spells them, where its format ignores case.
    spellings: dict[str, str] = field(default_factory=dict)
    species: set[str] = field(default_factory=set)  # Quantities that the format declares to be amounts of something.
    sizes: set[str] = field(default_factory=set)  # Factors of a rate that are no rate constants: compartments' sizes.
    molecule: dict[str, Expression] = field(default_factory=dict)  # What a unit of substance adds to each species.
    reactions: list[Reaction] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    wieners: list[str] = field(default_factory=list)  # Names that stand for white noise.
    wiener_calculus: str = "ito"
    notes: list[str] = field(default_factory=list)  # Where the reading is in doubt.
    preferred: list[str] = field(default_factory=list)  # The variables to keep, if conservation laws leave a choice.
    drops_extinct: bool = False  # Whether the species that run down to 0 for good are held there.
    # The parameters with a factor, whose logarithm is a further variable of every graph.
    scaled: list[str] = field(default_factory=list)
    # The values at which time, and the parameters that events change, are frozen.
    frozen: dict[str, float] = field(default_factory=dict)
    frozen_slopes: dict[str, dict[str, float]] = field(default_factory=dict)  # Of those, to each factor.

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.spellings.get(name, name) for name in self.equations)

    def claim(self, name: str, place: str) -> str:
        """Check that a name about to be defined is new."""
        if name in self.equations or name in self.parameters or name in self.helpers or name in self.wieners:
            raise InputError(f"{place}: {name} is defined twice.")
        return name

    def overridden(self, values: Mapping[str, Any] | None) -> "Model":
        if not isinstance(values, Mapping | None):
            raise InputError(f"parameters must map names to values, such as {{a: 2}}, not {values!r:.60}.")
        new = {self.parameter(name): parse(v, f"Parameter {name}", self.dialect) for name, v in (values or {}).items()}
        return replace(self, parameters=self.parameters | new)

    def starting_from(self, initial: Any) -> "Model":
        """Make the model in which whatever reads a variable's starting value reads these, by name or in order."""
        if initial is None or not any(f"{name}(0)" in self.helpers for name in self.equations):
            return self
        if not isinstance(initial, Mapping):
            values = initial.tolist() if hasattr(initial, "tolist") else initial
            values = values if isinstance(values, list | tuple) else [values] * len(self.equations)
            initial = dict(zip(self.equations, values, strict=False))
        starts = {f"{name}(0)": ((), self.parsed(value, "initial")) for name, value in initial.items()}
        return replace(
            self, helpers=self.helpers | {key: start for key, start in starts.items() if key in self.helpers}
        )

    def key(self, name: Any) -> str:
        """A user's spelling of a name, as the model keeps it."""
        return str(name).lower() if self.dialect.xpp else str(name)

    def parameter(self, name: Any) -> str:
        """The key of a parameter that a user names."""
        if self.key(name) in self.equations:
            raise InputError(f"The model has no parameter {name}: that is a variable. To hold it at a value, clamp it.")
        if self.key(name) not in self.parameters:
            known = [self.spellings.get(key, key) for key in self.parameters]
            hint = suggestion(str(name), known) or " Its equations have only literal numbers."
            raise InputError(f"The model has no parameter {name}.{hint}")
        return self.key(name)

    def values(self) -> dict[str, float]:
        """Of the parameters that have one. Those that events change have theirs after the events."""
        expansion = self.expansion([])
        values = {key: self.frozen.get(key, expansion.graph.value(expansion.values[key])) for key in self.parameters}
        return {name: v for name, v in values.items() if v is not None and math.isfinite(v) and " " not in name}

    @property
    def inputs(self) -> list[str]:
        """Time, and the parameters that events change."""
        changed = [name for event in self.events for name in event.assignments if name not in self.equations]
        return [TIME, *dict.fromkeys(changed)]

    def mentions_time(self, expressions: Iterable[Expression]) -> bool:
        """Whether they, or any definition, could depend on time."""
        bodies = [*expressions, *self.parameters.values(), *(body for _, body in self.helpers.values())]
        words = set(TIME_NAMES) - {*self.equations, *self.parameters, *self.helpers}
        return bool(self.events) or any(not words.isdisjoint(body.code) for body in bodies)

    def expansion(self, expressions: Sequence[Expression], kind: Callable[[int, int], Graph] = Graph) -> Definitions:
        """Its graph has the model's variables, the `inputs` if time is mentioned, the wiener terms and the factors."""
        if not 0 < (count := len(self.equations)) <= limits.VARIABLES:
            raise InputError(f"A model needs 1 to {limits.VARIABLES} differential equations, and this has {count}.")
        variables = [*self.equations, *(self.inputs if self.mentions_time(expressions) else []), *self.wieners]
        graph = kind(len(variables) + len(self.scaled), len(self.scaled))
        return Definitions(graph, variables, self.parameters, self.helpers, expressions, self.scaled)

    def expanded(
        self, expressions: Sequence[Expression], kind: Callable[[int, int], Graph] = Graph
    ) -> tuple[Graph, list[int]]:
        """One graph of the state for all the expressions, and the node of each. Wiener terms count as 0."""
        expansion = self.expansion(expressions, kind)
        return self.of_state(expansion, [expansion.finite(expression) for expression in expressions], kind)

    def of_state(
        self, expansion: Definitions, nodes: list[int], kind: Callable[[int, int], Graph] = Graph
    ) -> tuple[Graph, list[int]]:
        """The nodes in a graph of the state and the factors alone, with the inputs frozen."""
        dim, axes = len(self.equations), {name: k for k, name in enumerate(self.scaled, len(self.equations))}
        if len(expansion.variables) == dim:
            return expansion.graph, nodes
        graph, inputs = kind(dim + len(axes), len(axes)), []
        for name in list(expansion.variables)[dim:]:
            slopes = {axes[other]: slope for other, slope in self.frozen_slopes.get(name, {}).items()}
            inputs.append(graph.linear_in_factors(self.frozen.get(name, 0.0), slopes))
        nodes = copied(expansion.graph, nodes, graph, [*range(dim), *inputs, *axes.values()])
        if not all(map(graph.is_finite, nodes)):
            raise InputError(f"The model is infinite or undefined at time {self.frozen.get(TIME, 0):g}.")
        return graph, nodes

    def export(self, outputs: Iterable[Expression] | None = None) -> dict[str, Any]:
        """The drift, or other functions of the state, as plain JSON for `Program`."""
        graph, nodes = self.expanded(list(self.equations.values() if outputs is None else outputs))
        return graph.export(nodes)

    def parsed(self, value: Any, place: str) -> Expression:
        return value if isinstance(value, Expression) else parse(value, place, self.dialect)

    def numbers(self, setting: Any, title: str) -> Any:
        """A setting of any shape, with its expressions, such as 2*pi, worked out."""

        def worked_out(value: Any) -> Any:
            if not isinstance(value, str | Expression):
                return value
            expression = self.parsed(value, title)
            plain_number = len(expression.code) == 1 and isinstance(expression.code[0], float)
            return expression.code[0] if plain_number else self.expansion([expression]).number(expression)

        return map_leaves(worked_out, setting)

    def initial_state(self) -> list[float] | None:
        """The file's starting state, with 0 for the variables that it leaves out."""
        for name, expression in self.initial.items():
            if name not in self.equations:
                raise InputError(f"{expression.place}: {name} is not a variable.{suggestion(name, self.equations)}")
        expansion = replace(self, events=[]).expansion(list(self.initial.values()))
        values = {name: expansion.number(expression) for name, expression in self.initial.items()}
        return [values.get(name, 0.0) for name in self.equations] if values else None


def map_leaves(function: Callable[[Any], Any], setting: Any) -> Any:
    """The same mappings and lists, with the function applied to all that they hold."""
    if isinstance(setting, Mapping):
        return {name: map_leaves(function, item) for name, item in setting.items()}
    if isinstance(setting, Sequence) and not isinstance(setting, str | bytes):
        return [map_leaves(function, item) for item in setting]
    return function(setting)
