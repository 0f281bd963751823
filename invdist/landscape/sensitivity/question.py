"""What an engine is asked for: the slopes of one quantity, to each of some changes of the SDE."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from invdist.simulation.sde import SDE
from invdist.systems.factors import Factors
from invdist.wells.records import Barrier

EPS = "eps"
EPS_OF_MODEL = "eps (parameter)"  # A model may have a parameter of that name.
STEP = 1e-5  # In log θ, of a difference of anything that is smooth and known to the last digit.


def finite_step(rate: float) -> float:
    """Choose the step in log θ for solving again to either side, where log p changes at this rate."""
    return min(0.005, 0.1 / max(rate, 1e-300))


@dataclass(frozen=True, eq=False)
class Question:
    """One quantity, whose derivative in the logarithm of each parameter is wanted.

    Attributes:
        kind: "probability" or "passage_time", for their logarithms; "barrier", for its height; or "mean".
        wells: The well of a probability, or the source and the target.
        barrier: The lowest between those two.
        function: Of a mean, from (n, d) to (n,).
        axes: The variables that decide the quantity, and follow an SDE of their own; or None for all.
        rough: Whether a rough answer will do, where a better one would take longer.
    """

    kind: str
    wells: tuple[int, ...] = ()
    barrier: Barrier | None = None
    function: Callable[[Tensor], Tensor] | None = None
    axes: tuple[int, ...] | None = None
    rough: bool = False


class Changes:
    """A landscape's SDE with one parameter, one term or ε changed at a time.

    Attributes:
        base: The SDE as it is.
        factors: The model's side of it; or None if ε alone changes.
        names: In the order of the slopes. The last is "eps".
        kept: For whatever an engine can use again in the next question.
    """

    def __init__(self, base: SDE, factors: Factors | None, names: Sequence[str] | None = None) -> None:
        self.base, self.factors = base, factors
        own = [] if factors is None else [EPS_OF_MODEL if name == EPS else name for name in factors.names]
        self.names = [*(own if names is None else names), EPS]
        self.kept: dict[Any, Any] = {}

    def sde(self, name: str, log_factor: float, base: SDE | None = None) -> SDE:
        """Make the SDE with that quantity times exp(log_factor). `base` is the landscape's, on any region."""
        base = base or self.base
        if name != EPS:
            assert self.factors is not None
            return self.factors.sde(base, {self.in_model(name): math.exp(log_factor)})
        rise = base.eps * math.expm1(log_factor)
        drift = base.drift if base.noise is None else base.noise.ito_drift(base.drift, rise)
        return replace(base, drift=drift, eps=base.eps + rise)

    def written(self, base: SDE) -> SDE:
        """The same SDE as equations, if it has them. A built-in matrix drift is otherwise run in torch."""
        return base if self.factors is None else self.factors.sde(base, {})

    def among(self, names: Sequence[str]) -> "Changes":
        """Keep only these changes, and ε. The same names give the same object, with what it has kept."""
        chosen = tuple(name for name in self.names[:-1] if name in names)
        if len(chosen) == len(self.names) - 1:
            return self
        return self.kept.setdefault(("among", chosen), Changes(self.base, self.factors, chosen))

    def can_matter(self, name: str, question: Question) -> bool:
        if name == EPS or self.factors is None:
            return True
        entered = self.factors.enters[self.in_model(name)]
        return bool(entered if question.axes is None else entered.intersection(question.axes))

    def is_in_noise(self, name: str) -> bool:
        return name == EPS or (self.factors is not None and self.in_model(name) in self.factors.in_noise)

    def moves_walls(self, name: str) -> bool:
        return name != EPS and self.factors is not None and self.in_model(name) in self.factors.in_walls

    @staticmethod
    def in_model(name: str) -> str:
        """Translate a name to the one that `factors` knows."""
        return EPS if name == EPS_OF_MODEL else name
