"""A model as its file states it, whatever the format, and its reduction to a graph of operations."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from invdist.errors import InputError, suggestion
from invdist.systems import limits
from invdist.systems.expressions.expansion import TIME, TIME_NAMES, Expansion
from invdist.systems.expressions.graph import Graph, with_values
from invdist.systems.expressions.parser import STANDARD, Dialect, Expression, parse


@dataclass(frozen=True)
class Reaction:
    """Its rate is the helper `name`, and each variable's drift gains that rate times its entry in `changes`."""

    name: str
    changes: dict[str, Expression]
    reversible: bool
    place: str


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
    # The variables as the file spells them, where its format ignores case.
    spellings: dict[str, str] = field(default_factory=dict)
    species: set[str] = field(default_factory=set)  # Quantities that the format declares to be amounts of something.
    reactions: list[Reaction] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    wieners: list[str] = field(default_factory=list)  # Names that stand for white noise.
    # The values at which time, and the parameters that events change, are frozen.
    frozen: dict[str, float] = field(default_factory=dict)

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
        parameters = dict(self.parameters)
        for given, value in (values or {}).items():
            name = str(given).lower() if self.dialect.xpp else given
            if name not in parameters:
                raise InputError(f"The model has no parameter {given}.{suggestion(str(name), parameters)}")
            parameters[name] = parse(value, f"Parameter {given}", self.dialect)
        return replace(self, parameters=parameters)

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

    def expansion(self, expressions: Sequence[Expression], kind: Callable[[int], Graph] = Graph) -> Expansion:
        """Its graph's variables are the model's, then the `inputs` if time is mentioned, and last the wiener terms."""
        if not 0 < (count := len(self.equations)) <= limits.VARIABLES:
            raise InputError(f"A model needs 1 to {limits.VARIABLES} differential equations, and this has {count}.")
        variables = [*self.equations, *(self.inputs if self.mentions_time(expressions) else []), *self.wieners]
        return Expansion(kind(len(variables)), variables, self.parameters, self.helpers, expressions)

    def expanded(
        self, expressions: Sequence[Expression], kind: Callable[[int], Graph] = Graph
    ) -> tuple[Graph, list[int]]:
        """One graph of the state for all the expressions, and the node of each. Wiener terms count as 0."""
        expansion = self.expansion(expressions, kind)
        return self.of_state(expansion, [expansion.finite(expression) for expression in expressions], kind)

    def of_state(
        self, expansion: Expansion, nodes: list[int], kind: Callable[[int], Graph] = Graph
    ) -> tuple[Graph, list[int]]:
        """The nodes in a graph of the state alone, with the inputs frozen."""
        dim = len(self.equations)
        if expansion.graph.dim == dim:
            return expansion.graph, nodes
        values = {index: self.frozen.get(name, 0.0) for name, index in expansion.variables.items() if index >= dim}
        graph = kind(dim)
        nodes = with_values(expansion.graph, nodes, graph, values)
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
