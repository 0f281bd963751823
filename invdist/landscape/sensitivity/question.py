"""What an engine is asked for: the slopes of one quantity, to each of some changes of the SDE."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from invdist.passage.regions import Region
from invdist.simulation.sde import SDE
from invdist.systems.factors import Factors
from invdist.wells.records import Barrier

EPS = "eps"
EPS_OF_MODEL = "eps (parameter)"  # A model may have a parameter of that name.
# These are steps in log θ, times the parameter's pace.
SMALL = 1e-4  # Of a central difference of anything that is smooth and known to the last digit.
TRIAL = 0.03  # At which the pace itself is measured.


def finite_step(rate: float) -> float:
    """Choose the step in log θ for solving again to either side, where log p changes at this rate."""
    return min(0.005, 0.1 / max(rate, 1e-300))


class RegionTarget(NamedTuple):
    """The region in which a passage ends."""

    region: Region
    inside: Tensor  # Some states in it, the likeliest first.
    moved: dict[str, Callable[[float], Region]]  # For each parameter that moves it, by the logarithm of its factor.

    def changed(self, name: str, log_factor: float) -> Region:
        return self.moved[name](log_factor) if name in self.moved else self.region

    def step(self, name: str, spread: Tensor, share: float = 0.01) -> float:
        """Find the step in log θ that moves the region's border by this share of a spread in each variable."""
        if name not in self.moved:
            return math.inf
        lowered, raised = (self.changed(name, step).margins for step in (-1e-6, 1e-6))
        if lowered is None or raised is None:
            return share / 10
        (values, slopes), x = self.region.margin_slopes(self.inside[:64]), self.inside[:64]
        paces = ((raised(x) - lowered(x)).abs() / 2e-6 / (slopes * spread).norm(dim=2)).nan_to_num(0, 0, 0)
        return share / max(float(paces.gather(1, values.argmax(1, keepdim=True)).median()), 1.0)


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
        jumps: Whether the function does, so that it has no slope along a path.
        target: Of a passage to a region. `wells` then has the source alone.
    """

    kind: str
    wells: tuple[int, ...] = ()
    barrier: Barrier | None = None
    function: Callable[[Tensor], Tensor] | None = None
    axes: tuple[int, ...] | None = None
    rough: bool = False
    jumps: bool = False
    target: RegionTarget | None = None


class Changes:
    """A landscape's SDE with one parameter, one term or ε changed at a time.

    Attributes:
        base: The SDE as it is.
        factors: The model's side of it; or None if ε alone changes.
        states: Some from every well and pass, at which steps are tried.
        names: In the order of the slopes. The last is "eps".
        kept: For whatever an engine can use again in the next question.
    """

    def __init__(self, base: SDE, factors: Factors | None, states: Tensor, names: Sequence[str] | None = None) -> None:
        self.base, self.factors, self.states = base, factors, states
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

    def pair(self, name: str, step: float) -> tuple[SDE, SDE]:
        """Make the SDEs of a central difference: the lowered, and the raised."""
        return self.sde(name, -step), self.sde(name, step)

    def pace(self, name: str) -> float:
        """Measure by how many times their own sizes the drift, the noise or the walls change for a unit of log θ.

        It is at least 1, and 300 for a well of width 1 at x = θ = 300. Every step in log θ is a share of its inverse.
        """
        if ("pace", name) not in self.kept:
            x, pace = self.states, TRIAL / 1e-3
            spread, noise = x.std(0), self.base.diffusion_at(x).diagonal(dim1=1, dim2=2).nanmean(0)
            size = self.base.drift(x).abs().nanmedian(0).values + self.base.eps * noise / spread
            for _ in range(8):
                lowered, raised = self.pair(name, step := TRIAL / pace)
                of_noise = (raised.diffusion_at(x) - lowered.diffusion_at(x)).diagonal(dim1=1, dim2=2).abs() / noise
                of_walls = (raised.region.clamp(x) - lowered.region.clamp(x)).abs().amax(0) / spread
                of_drift = (raised.drift(x) - lowered.drift(x)).abs() / size
                change = torch.cat([of_drift.nanmean(0), of_noise.nanmean(0), of_walls]).nan_to_num(0, 0).max()
                tried, pace = pace, min(max(float(change) / (2 * step), 1), 100 * pace)
                if pace < 2 * tried:
                    break
            self.kept["pace", name] = pace
        return self.kept["pace", name]

    def written(self, base: SDE) -> SDE:
        """The same SDE as equations, if it has them. A built-in matrix drift is otherwise run in torch."""
        return base if self.factors is None else self.factors.sde(base, {})

    def among(self, names: Sequence[str]) -> "Changes":
        """Keep only these changes, and ε. The same names give the same object, with what it has kept."""
        chosen = tuple(name for name in self.names[:-1] if name in names)
        if len(chosen) == len(self.names) - 1:
            return self
        return self.kept.setdefault(("among", chosen), Changes(self.base, self.factors, self.states, chosen))

    def can_matter(self, name: str, question: Question) -> bool:
        if name == EPS or self.factors is None or (question.target and name in question.target.moved):
            return True
        entered = self.factors.enters[self.in_model(name)]
        return bool(entered if question.axes is None else entered.intersection(question.axes))

    def moves_walls(self, name: str) -> bool:
        return name != EPS and self.factors is not None and self.in_model(name) in self.factors.in_walls

    def moves_thresholds(self, name: str) -> bool:
        return name != EPS and self.factors is not None and self.in_model(name) in self.factors.in_thresholds

    @staticmethod
    def in_model(name: str) -> str:
        """Translate a name to the one that `factors` knows."""
        return EPS if name == EPS_OF_MODEL else name
