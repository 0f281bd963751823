"""What a route is given: an SDE, and what is known of it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from invdist.box import Box
from invdist.checks import Check
from invdist.density.normalised import Density
from invdist.dynamics.artefacts import without_unreachable
from invdist.dynamics.attractors import distances
from invdist.dynamics.domain import MARGIN, STARTS, explore, find_domain
from invdist.dynamics.far_points import far_rest_points
from invdist.dynamics.jumps import JUMP_IN_NOISE, jump_checks
from invdist.dynamics.linear_noise import LinearNoise, linear_noise
from invdist.dynamics.natural_walls import confined
from invdist.dynamics.portrait import PhasePortrait, find_phase_portrait
from invdist.dynamics.rest_curves import refuse_endless_rest
from invdist.dynamics.tails import leak_notes, pile_checks, refuse_absorption
from invdist.errors import InputError, NoDensityError
from invdist.landscape.landscape import Landscape
from invdist.landscape.solution import Trait
from invdist.notation import state
from invdist.passage.dominance import weightless
from invdist.seeds import stream
from invdist.simulation.sde import SDE
from invdist.simulation.steps import Drift
from invdist.simulation.stiffness import is_stiff
from invdist.systems.system import System
from invdist.systems.trial_states import trial_points
from invdist.verdict.coverage import Coverage

TOO_STIFF = 1e4  # The fastest rate over the slowest. The search follows a start for about 1,500 steps.
SAME_ATTRACTOR = 0.01  # In widths of the searched region.
NEGLIGIBLE = 40.0  # In ε. A far attractor that lies so much higher is left out.


class AttractorSearch(NamedTuple):
    """What following the drift shows."""

    sde: SDE  # With a finite domain, and around it a region that holds every attractor.
    portrait: PhasePortrait
    jumps: list[Check]  # A failed check, if the drift or the noise is discontinuous.
    notes: list[str]

    @property
    def is_too_stiff(self) -> bool:
        """Whether its explicit steps have chattered on the spot, which it takes for cycles."""
        orbits = [attractor.orbit for attractor in self.portrait.attractors if attractor.kind != "point"]
        return bool(orbits) and is_stiff(self.sde, torch.cat(orbits), TOO_STIFF)


@dataclass(frozen=True, eq=False)
class Givens:
    """What the pipeline needs of any problem. Its checks, notes and traits are added to the landscape's."""

    names: tuple[str, ...]
    mode: str
    checks: list[Check] = field(default_factory=list, kw_only=True)
    notes: list[str] = field(default_factory=list, kw_only=True)
    traits: Trait = field(default=Trait(0), kw_only=True)

    @property
    def graph(self) -> dict[str, Any] | None:
        """The drift as it can be saved in text."""
        return None

    @property
    def known_portrait(self) -> PhasePortrait | None:
        """The attractors and saddles, if a search has been made and can be believed."""
        return None

    @property
    def far_notes(self) -> list[str]:
        """What lies far from the landscape, and is left out of it."""
        return []

    def wall_checks(self, density: Density) -> list[Check]:
        """Give a failed check if this density lacks a pile at a wall. Raise NoDensityError if a wall absorbs it."""
        return []


@dataclass(frozen=True, eq=False)
class Problem(Givens):
    """An SDE whose landscape is sought, whether its drift was given or fitted.

    Attributes:
        sde: For a system, on its whole state space, whose open sides are infinite. For a fitted drift, on the data's
            extent with a margin.
        domain: The user's, if there is one.
        system: Only where the drift is the system's own.
        coverage: Only where it was fitted: the states that it was fitted on.
        resample: Only for noisy data: the drift and D of so many bootstrap samples.
        extended: Makes the problem again from data that also cover where the noise goes, if such can be had.
        margin: The searched region's width, in widths of the domain.
        states: Where V is wanted however high it lies, such as at the cells of snapshots. The search starts there.
        previous: A trusted landscape of a nearly equal system, as in a scan. A route may start from it.
        sightings: The (k, d) states at which any route has seen the drift come to rest. A route appends to it, and
            `search` then holds those for every later one. Copies of the problem share the list.
        weightless: Likewise, those that have been shown to hold no probability, and are left out.
        drift_error: The relative error of a drift that was fitted to noise-free runs. V need not be much finer.
    """

    sde: SDE
    domain: Box | None
    seed: int
    system: System | None = None
    coverage: Coverage | None = None
    resample: Callable[[int], list[tuple[Drift, Tensor]]] | None = None
    extended: Callable[[], "Problem"] | None = None
    margin: float = MARGIN
    states: Tensor | None = None
    previous: Landscape | None = None
    sightings: list[Tensor] = field(default_factory=list)
    weightless: list[Tensor] = field(default_factory=list)
    drift_error: float = 0.0
    _searches: dict[int, AttractorSearch | InputError] = field(default_factory=dict, init=False)  # By sightings.

    @property
    def search(self) -> AttractorSearch:
        """The one search for attractors. It is made when first asked for, and raises `search_error` if it fails."""
        if isinstance(found := self._latest_search(), InputError):
            raise found
        return found

    @property
    def search_error(self) -> InputError | None:
        """Why the search gave up, if it did. A simulation may still find a density."""
        return found if isinstance(found := self._latest_search(), InputError) else None

    survey, refusal = search, search_error  # Their released names.

    @property
    def graph(self) -> dict[str, Any] | None:
        return None if self.system is None else self.system.graph

    @property
    def known_portrait(self) -> PhasePortrait | None:
        return None if not self._searches or self.search_error or self.search.is_too_stiff else self.search.portrait

    @cached_property
    def linear_noise(self) -> LinearNoise | None:
        """The Gaussian around the stable rest point that the initial state leads to, if any. It takes no search."""
        start = None if self.system is None else self.system.initial
        start = trial_points(self.domain or self.sde.region, 1)[0] if start is None else start
        return linear_noise(self.sde, self.sde.region.clamp(start[None])[0])

    @property
    def far_notes(self) -> list[str]:
        places = dict.fromkeys(state(self.names, x.tolist()) for part in self.weightless for x in part)
        notes = [f"The drift also rests at {place}, which holds no probability to speak of." for place in places]
        return notes + (leak_notes(self.sde, self.names, self.system.initial) if self.system else [])

    def wall_checks(self, density: Density) -> list[Check]:
        if self.system is None or self.sde.noise is None or not self.sde.region.has_walls:
            return []
        x, log_ratios = density.draw(2**12, stream(self.seed, "leaks"))
        refuse_absorption(*(given := (self.sde, self.names, self.system.eliminated, x, log_ratios.softmax(0))))
        return pile_checks(*given)

    def without_weightless(self, x: Tensor) -> Tensor:
        """Keep those of some rest points that are not known to be weightless."""
        if not len(known := torch.cat([x[:0], *self.weightless])):
            return x
        sizes = torch.cat([x, known]).abs().amax(0)
        return x[~((x[:, None] - known).abs() <= 1e-4 * sizes + 1e-9 * sizes.max()).all(2).any(1)]

    def widened(self) -> "Problem":
        """Double the margin, if the drift is known there."""
        return self if self.system is None else replace(self, domain=self.search.sde.domain, margin=2 * MARGIN)

    def _latest_search(self) -> AttractorSearch | InputError:
        """Search again only if something has been sighted that the last search lacks."""
        if not self._searches:
            self._searches[0] = self._searched(self.sde.region.lower[None][:0])
        if (count := len(self.sightings)) not in self._searches:
            found, seen = self._searches[max(self._searches)], self.without_weightless(torch.cat(self.sightings))
            if len(seen) and isinstance(found, AttractorSearch):
                gaps = distances(found.portrait.flow, seen, found.portrait.attractors).amin(1)
                found = self._searched(seen) if (gaps > SAME_ATTRACTOR).any() else found
            self._searches[count] = found
        return self._searches[count]

    def _searched(self, seen: Tensor) -> AttractorSearch | InputError:
        try:
            if self.system is not None:
                return self._search_of(self.system, seen)
            starts = self.coverage.starts(STARTS) if self.coverage else self.sde.domain.centre[None]
            starts = torch.cat([starts if self.states is None else self.states[:STARTS], seen])
            return AttractorSearch(self.sde, find_phase_portrait(self.sde, self.sde.domain.clamp(starts)), [], [])
        except NoDensityError:
            raise
        except InputError as error:
            return error

    def _search_of(self, system: System, seen: Tensor) -> AttractorSearch:
        box, notes = self.domain, []
        if box is None:
            box = with_found_domain(system, self.sde.eps, self.seed)[0].space
            box = box if box.contains(seen).all() else confined(box.including(seen).widened(1.2), self.sde.region)
            notes = [domain_note(system.names, box)]
        sde, portrait = explore(system, self.sde.eps, box, self.margin, self.seed, seen=seen)
        if system.is_chemical and system.initial is not None and len(portrait.attractors) > 1:  # Rate laws have poles.
            portrait = without_unreachable(portrait, self.sde, system.initial)
        for attractor in [attractor for attractor in portrait.attractors if attractor.kind == "set"][:1]:
            refuse_endless_rest(self.sde, self.names, attractor.orbit[attractor.orbit.norm(dim=1).argmin()])
        if not len(seen) and len(far := self._far_attractors(portrait, box)):
            self.sightings.append(far)
            return self._search_of(system, far)
        if not all(box.contains(attractor.orbit).any() for attractor in portrait.attractors):
            notes.append("An attractor lies outside the domain. The landscape reaches out to it.")
        jumps = jump_checks(sde)
        if sde.noise is not None and sde.noise.stratonovich and any(jump.name == JUMP_IN_NOISE for jump in jumps):
            raise NoDensityError(
                "Stratonovich's noise adds a drift in proportion to its slope, and this noise jumps, so the density is "
                "not defined. Smooth the jump with tanh, or use calculus=ito."
            )
        return AttractorSearch(sde, portrait, jumps, notes)

    def _far_attractors(self, portrait: PhasePortrait, box: Box) -> Tensor:
        """Find the stable points beyond the searched region, unless they are weightless."""
        near = torch.stack([attractor.orbit[0] for attractor in portrait.attractors])

        def is_new(x: Tensor) -> Tensor:
            return distances(portrait.flow, x, portrait.attractors).amin(1) > SAME_ATTRACTOR

        far = self.without_weightless(far_rest_points(self.sde, near[0], box.widths, is_new))
        if len(far) and weightless(self.sde, torch.cat([near, far]), NEGLIGIBLE, len(near))[len(near) :].all():
            self.weightless.append(far)
        return self.without_weightless(far)


def with_found_domain(system: System, eps: float, seed: int) -> tuple[System, str]:
    """Put the system on the domain that its dynamics fill, with a note that says so."""
    system = system.with_box(find_domain(system, eps, seed))
    return system, domain_note(system.names, system.space)


def domain_note(names: tuple[str, ...], box: Box) -> str:
    ends = zip(names, torch.stack([box.lower + 0, box.upper], 1).tolist(), strict=True)
    listed = ", ".join(f"{name} in [{lower:.6g}, {upper:.6g}]" for name, (lower, upper) in ends)
    return f"No domain was given. Chosen from the dynamics: {listed}."
