"""When a landscape's passage times are counted in its recording, and how they compare with its fitted dynamics."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import permutations

import numpy as np
import torch

from invdist.checks import Verdict
from invdist.estimate import Estimate
from invdist.notation import with_error
from invdist.passage.recorded import ENOUGH, FEWEST, Counted, CountedPassages, FittedRuns, Target

COUNTED = "counted"  # The `method` that insists on counting.
DISAGREEING = 3  # Standard errors.


@dataclass(eq=False)
class CountedTimes:
    """Counts serve where there are enough; or, if the dynamics failed their checks, where there are a few.

    Each `method` is "auto" or "counted".

    Attributes:
        simulate: Makes runs of the fitted dynamics.
        notes: The landscape's, to which the comparisons are added.
    """

    recording: CountedPassages
    simulate: Callable[[], FittedRuns]
    verdict: Verdict
    notes: list[str]
    _disagreements: dict[tuple[int, int], list[str]] = field(default_factory=dict)

    @cached_property
    def pairs(self) -> dict[tuple[int, int], Counted]:
        return {pair: self.recording.count(*pair) for pair in permutations(range(self.recording.wells), 2)}

    @property
    def has_sound_dynamics(self) -> bool:
        dynamics = [check.passed for check in self.verdict.checks if check.part == "dynamics"]
        return all(dynamics) if dynamics else self.verdict.trusted

    def suffice(self, method: str) -> bool:
        """Whether the counts are to give every time and rate between the wells."""
        if method == COUNTED or not self.pairs:
            return method == COUNTED
        counts = [counted.passages for counted in self.pairs.values()]
        return min(counts) >= ENOUGH if self.has_sound_dynamics else max(counts) >= FEWEST

    def times(self, method: str, fitted: Callable[[], Estimate]) -> Estimate:
        """(wells, wells). `fitted` gives the dynamics' times, and is called only if some counts are too few."""
        value, error = np.zeros((2, self.recording.wells, self.recording.wells)) if self.suffice(method) else fitted()
        for (i, j), counted in self._used(method).items():
            value[i, j], error[i, j] = counted.time, counted.error
            if method != COUNTED and (i, j) not in self._disagreements:
                self._disagreements[i, j] = self._compared(i, j, counted)
        return Estimate(value, error)

    def rates(self) -> Estimate:
        return Estimate(*(part.numpy() for part in self.recording.rates()))

    def caveats(self, wells: list[int], method: str) -> list[str]:
        """List the doubts about the counted times among these wells; or, given only one, out of it."""
        found = []
        for (i, j), counted in self._used(method).items():
            if i in wells and (j in wells or len(wells) == 1):
                found += counted.caveats(_passage(i, j)) + self._disagreements.get((i, j), [])
        return found

    def to_region(self, source: int, region: Target, method: str) -> tuple[Estimate, list[str]] | None:
        """The time until a row lies in the region, with its caveats; None if the dynamics must serve."""
        counted = self.recording.count(source, region)
        if method != COUNTED and counted.passages < (ENOUGH if self.has_sound_dynamics else FEWEST):
            return None
        disagreement = [] if method == COUNTED else self._compared(source, region, counted)
        return Estimate(counted.time, counted.error), counted.caveats(_passage(source, region)) + disagreement

    def _used(self, method: str) -> dict[tuple[int, int], Counted]:
        least = 0 if self.suffice(method) else ENOUGH
        return {pair: counted for pair, counted in self.pairs.items() if counted.passages >= least}

    @cached_property
    def _runs(self) -> FittedRuns:
        return self.simulate()

    @torch.inference_mode(False)  # The drift is a derivative, whatever mode the caller is in.
    @torch.no_grad()
    def _compared(self, source: int, target: Target, counted: Counted) -> list[str]:
        """Note the counted and the fitted time of sound dynamics, with a caveat if they differ beyond chance."""
        if not self.has_sound_dynamics:
            return []
        passage, fitted = _passage(source, target), self._runs.time(source, target)
        if math.isinf(fitted.value):  # The runs are too short to say.
            return []
        note = (
            f"The time {passage} is {with_error(counted.time, counted.error)}, counted in {counted.passages} passages. "
            f"The fitted dynamics give {with_error(*fitted)}."
        )
        if note not in self.notes:
            self.notes.append(note)
        allowed = DISAGREEING * math.hypot(counted.error / counted.time, fitted.error / fitted.value)
        if abs(math.log(counted.time / fitted.value)) <= allowed:
            return []
        return [
            f"{note} They disagree, so believe the count, and doubt the committor and the times that are not counted."
        ]


def _passage(source: int, target: Target) -> str:
    return f"from well {source} to {'the region' if callable(target) else f'well {target}'}"
