"""What every route is given: an SDE, and what is known of it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from invdist.box import Box
from invdist.checks import Check
from invdist.dynamics.domain import MARGIN, STARTS, explore, find_domain
from invdist.dynamics.jumps import jump_checks
from invdist.dynamics.linear_noise import LinearNoise, linear_noise
from invdist.dynamics.portrait import Portrait, survey
from invdist.errors import InputError
from invdist.landscape.landscape import Landscape
from invdist.simulation.sde import SDE
from invdist.simulation.steps import Drift
from invdist.systems.system import System
from invdist.systems.trial_states import trial_points
from invdist.verdict.coverage import Coverage


class Survey(NamedTuple):
    """What following the drift shows."""

    sde: SDE  # With a finite domain, and around it a region that holds every attractor.
    portrait: Portrait
    jumps: list[Check]  # A failed check, if the drift or the noise is discontinuous.
    notes: list[str]


@dataclass(frozen=True, eq=False)
class Problem:
    """An SDE whose landscape is sought, whether its drift was given or fitted.

    Attributes:
        sde: For a system, on its whole state space, whose open sides are infinite. For a fitted drift, on the data's
            extent with a margin.
        domain: The user's, if there is one.
        system: Only where the drift is the system's own.
        coverage: Only where it was fitted: the states that it was fitted on.
        checks, notes: Of that fit. They are added to the landscape's.
        resample: Only for noisy data: the drift and D of so many bootstrap samples.
        extended: Makes the problem again from data that also cover where the noise goes, if such can be had.
        states: Where V is wanted however high it lies, such as at the cells of snapshots. The survey starts there.
        previous: A trusted landscape of a nearly equal system, as in a scan. A route may start from it.
        margin: The surveyed region's width, in widths of the domain.
    """

    names: tuple[str, ...]
    mode: str
    sde: SDE
    domain: Box | None
    seed: int
    system: System | None = None
    coverage: Coverage | None = None
    checks: list[Check] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    resample: Callable[[int], list[tuple[Drift, Tensor]]] | None = None
    extended: Callable[[], "Problem"] | None = None
    margin: float = MARGIN
    states: Tensor | None = None
    previous: Landscape | None = None

    @property
    def survey(self) -> Survey:
        """Made when first asked for, as it takes a second or more. Raises the `refusal`, if there is one."""
        if isinstance(self._survey, InputError):
            raise self._survey
        return self._survey

    @property
    def refusal(self) -> InputError | None:
        """Why the survey gave up, if it did. A simulation may still find a density."""
        return self._survey if isinstance(self._survey, InputError) else None

    @cached_property
    def linear_noise(self) -> LinearNoise | None:
        """The Gaussian around the stable rest point that the initial state leads to, if any. It takes no survey."""
        start = None if self.system is None else self.system.initial
        start = trial_points(self.domain or self.sde.region, 1)[0] if start is None else start
        return linear_noise(self.sde, self.sde.region.clamp(start[None])[0])

    def widened(self) -> "Problem":
        """With twice the margin, if the drift is known there."""
        return self if self.system is None else replace(self, domain=self.survey.sde.domain, margin=2 * MARGIN)

    @cached_property
    def _survey(self) -> Survey | InputError:
        try:
            if self.system is not None:
                return self._survey_of(self.system)
            starts = self.coverage.starts(STARTS) if self.coverage else self.sde.domain.centre[None]
            starts = starts if self.states is None else self.states[:STARTS]
            return Survey(self.sde, survey(self.sde, self.sde.domain.clamp(starts)), [], [])
        except InputError as error:
            return error

    def _survey_of(self, system: System) -> Survey:
        box, notes = self.domain, []
        if box is None:
            system, note = with_found_domain(system, self.sde.eps, self.seed)
            box, notes = system.space, [note]
        sde, portrait = explore(system, self.sde.eps, box, self.margin, self.seed)
        if not all(box.contains(attractor.orbit).any() for attractor in portrait.attractors):
            notes.append("An attractor lies outside the domain. The landscape reaches out to it.")
        return Survey(sde, portrait, jump_checks(sde), notes)


def with_found_domain(system: System, eps: float, seed: int) -> tuple[System, str]:
    """The system on the domain that its dynamics fill, and a note that says so."""
    system = system.with_box(find_domain(system, eps, seed))
    return system, domain_note(system.names, system.space)


def domain_note(names: tuple[str, ...], box: Box) -> str:
    ends = zip(names, torch.stack([box.lower + 0, box.upper], 1).tolist(), strict=True)
    listed = ", ".join(f"{name} in [{lower:.6g}, {upper:.6g}]" for name, (lower, upper) in ends)
    return f"No domain was given. Chosen from the dynamics: {listed}."
