"""What a landscape is fitted to and judged against."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from torch import Tensor

from invdist.checks import Check
from invdist.dynamics.domain import MARGIN, explore
from invdist.dynamics.portrait import Portrait
from invdist.simulation.sde import SDE
from invdist.simulation.steps import Drift
from invdist.systems.system import System
from invdist.verdict.coverage import Coverage


@dataclass(frozen=True, eq=False)
class SurveyedSDE:
    """An SDE with all that is known of it before V: its phase portrait, and the data that its drift came from."""

    names: tuple[str, ...]
    mode: str
    sde: SDE
    portrait: Portrait
    system: System | None = None  # Only where the drift is the system's own.
    coverage: Coverage | None = None
    checks: list[Check] = field(default_factory=list)  # Of a fitted drift, or of equations that jump.
    notes: list[str] = field(default_factory=list)
    resample: Callable[[int], list[tuple[Drift, Tensor]]] | None = None  # The drift and D of resampled data.

    def widened(self, seed: int) -> "SurveyedSDE":
        """On twice the region, if the drift is known there."""
        if self.system is None:
            return self
        sde, portrait = explore(self.system, self.sde.eps, self.sde.domain, 2 * MARGIN, seed)
        return replace(self, sde=sde, portrait=portrait)
