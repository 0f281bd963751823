"""What the simulation-led route is given."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from invdist.box import Box
from invdist.checks import Check
from invdist.dynamics.portrait import Portrait
from invdist.errors import InputError
from invdist.simulation.sde import SDE
from invdist.verdict.coverage import Coverage


@dataclass(frozen=True, eq=False)
class SimulatedSDE:
    """An SDE with whatever is known of it. Unlike the residual route, this one needs neither portrait nor domain.

    Attributes:
        domain: The user's, or the one that was found.
        initial: A state that the model's file starts from.
        refusal: Why the survey of the drift gave up, if it did. Simulation has the last word on that.
        hint: A remedy to offer if it agrees.
        graph: Of a drift that can be saved as text.
        eliminated: Variables that conservation laws give, each as (a, b) of a·x + b.
        coverage, checks: Of the data that a fitted drift came from.
    """

    names: tuple[str, ...]
    mode: str
    sde: SDE
    domain: Box | None
    portrait: Portrait | None = None
    initial: Tensor | None = None
    refusal: InputError | None = None
    hint: str = ""
    graph: dict[str, Any] | None = None
    eliminated: dict[str, Tensor] = field(default_factory=dict)
    coverage: Coverage | None = None
    checks: list[Check] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
