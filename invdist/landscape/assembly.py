"""From a normalised density and its verdict to a landscape, by whichever route V was found."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from invdist.checks import Verdict
from invdist.density.entropy import entropy_production
from invdist.density.error_bars import ErrorBars
from invdist.density.normalised import Density, Labelled, Particles
from invdist.dynamics import attractors as drift_attractors
from invdist.dynamics.attractors import Attractor
from invdist.dynamics.portrait import PhasePortrait
from invdist.estimate import Estimate
from invdist.landscape.landscape import Landscape
from invdist.landscape.solution import Trait
from invdist.seeds import stream
from invdist.settings import dimensions
from invdist.simulation.flow import Flow, StiffFlow
from invdist.simulation.sde import SDE
from invdist.simulation.stiffness import is_stiff
from invdist.wells.intervals import Evidence, Labels, probability_intervals, with_height_intervals
from invdist.wells.records import Barrier, Well
from invdist.wells.surface import EnergySurface
from invdist.wells.topography import SOLVED, Resolution, Topography, find_minima, find_topography

STARTS = 192  # Of descents. The proposal gives each well a fair share of them, however rare the well.
HIGH_DIP = 4  # In ε. From there up, a dip may be no more than the error of V.
NO_EVIDENCE, NO_TRAITS = Evidence(), Trait(0)
Shape = tuple[Tensor, str, Tensor]  # A well's bottom, kind and orbit.


@torch.no_grad()
def assemble(
    density: Density,
    sde: SDE,
    portrait: PhasePortrait | None,
    *,
    names: tuple[str, ...],
    mode: str,
    verdict: Verdict,
    seed: int,
    resolution: Resolution = SOLVED,
    error_bars: ErrorBars | None = None,
    evidence: Evidence | None = NO_EVIDENCE,
    traits: Trait = NO_TRAITS,
    topography: Callable[[EnergySurface, list[Attractor]], Topography] | None = None,
    **fields: Any,
) -> Landscape:
    """Find the wells and barriers of V, weigh them, and put the result together.

    Args:
        density: V, normalised.
        sde: The process that V belongs to.
        portrait: The drift's attractors and saddles. Without it, the drift is followed from the minima of V.
        names, mode, verdict, traits: As in `Landscape`.
        seed: For the states that the wells are found and weighed with.
        resolution: How shallow a dip counts as a well.
        error_bars: From resampled data.
        evidence: Of V's error. With None, the wells and barriers get no intervals.
        topography: Finds the wells and passes, for a route that has a better way than descents and strings.
        fields: Further fields of `Landscape`, which override those found here.
    """
    generator = stream(seed, "wells")
    particles = density.draw(2**13, generator)
    surface = EnergySurface.over(density, particles.x, [each.orbit for each in portrait.attractors] if portrait else [])
    starts = _starts(density, particles, generator)
    if portrait is None:
        flow = (StiffFlow if is_stiff(sde, particles.x) else Flow).of(sde)
        starts = find_minima(surface, starts)[0]
        believed = starts[surface.height(starts) <= verdict.depth + surface.height(starts[:1])]
        # A minimum of V may be a rest point of the drift that does not attract.
        attractors, saddles = drift_attractors.find_attractors(flow, surface.nudged(believed, generator))[0], []
    else:
        flow, attractors, saddles = portrait.flow, portrait.attractors, portrait.saddles
    resolution = resolution._replace(ceiling=verdict.depth)
    if error_bars is not None:
        resolution = resolution._replace(scatter=lambda x: error_bars.changes(x).std(0) / density.eps)
    routes = [torch.cat([saddle.paths[0].flip(0), saddle.paths[1]]) for saddle in saddles]
    while True:
        if topography is None:
            found = find_topography(surface, starts, attractors, routes, resolution, generator)
        else:
            found = topography(surface, attractors)
        sample = density.labelled(particles, found.basins)
        wells, ranks, errors = _weighed(density, _shapes(surface, found, attractors), sample, found.basins, evidence)
        barriers = _barriers(surface, found, ranks)
        if evidence is not None:
            heights = evidence.height_errors(surface, sde, wells, barriers, errors)
            barriers = with_height_intervals(barriers, density.eps * heights)
        growth = _growth_beyond_doubt(wells, barriers, ranks[found.attractor_wells].tolist(), density.eps)
        if topography or error_bars or growth <= resolution.growth:
            break
        resolution = resolution._replace(growth=growth)
    arrays = {
        "wells/spread": surface.spread,
        "wells/anchors": found.basins.anchors,
        "wells/owners": ranks[found.basins.owners],
        "wells/errors": errors,
        "saddles": torch.cat([starts[:0], *(saddle.position[None] for saddle in saddles)]),
    }
    found_here: dict[str, Any] = {
        "diffusion": sde.diffusion.numpy().copy(),
        "box": sde.domain,
        "density": density,
        "_wells": wells,
        "_barriers": barriers,
        "_entropy_production": Estimate(math.nan, math.nan),
        "drift": None,
        "error_bars": error_bars,
    }
    if Trait.NO_DYNAMICS not in traits:
        found_here |= {"drift": sde.drift, "state_noise": sde.noise}
        shapes = [(a.orbit[density.potential(a.orbit).argmin()], a.kind, a.orbit) for a in attractors]
        if sorted(found.attractor_wells) == list(range(len(wells))):  # Following the flow is costly, and here needless.
            own = [(shape, wells[ranks[well]]) for shape, well in zip(shapes, found.attractor_wells, strict=True)]
            found_here["_attractors"] = _in_their_wells(density, own)
        elif attractors:
            basins = partial(drift_attractors.basins, flow, attractors=attractors)
            drawn = density.draw(2**12, generator)
            found_here["_attractors"] = _weighed(density, shapes, Labelled(*drawn, basins(drawn.x)), basins, evidence)[
                0
            ]
        if "_entropy_production" not in fields:
            found_here["_entropy_production"] = entropy_production(density, sde, Trait.ROUGH_GRADIENT in traits)
    fields["arrays"] = arrays | fields.get("arrays", {})
    fields["notes"] = [*fields.get("notes", []), *_notes(particles, sde)]
    return Landscape(names=names, mode=mode, verdict=verdict, traits=traits, **found_here | fields)


def _growth_beyond_doubt(wells: list[Well], barriers: list[Barrier], backed: list[int], eps: float) -> float:
    """Find the `Resolution.growth` that drops each high dip with no attractor, whose barrier or weight may be 0."""
    doubtful = [b for b in barriers if (b.interval and b.interval[0] <= 0) or not wells[b.source].probability]
    doubtful = [b for b in doubtful if b.source not in backed]
    shares = [b.height / wells[b.source].depth for b in doubtful if wells[b.source].depth > HIGH_DIP * eps]
    return max((1.01 * share for share in shares if share < 0.25), default=0.0)


def _starts(density: Density, particles: Particles, generator: torch.Generator) -> Tensor:
    """Choose starts for descents: some by the proposal, some by probability, and in few dimensions some anywhere."""
    support = density.support
    if support.dim == 1:  # Along a line, the dips among so many states lie close to all the minima.
        x = torch.cat([particles.x, support.uniform(2048, generator)]).sort(0).values
        heights = torch.nn.functional.pad(density.potential(x), (1, 1), value=math.inf)
        dips = x[(heights[1:-1] < heights[:-2]) & (heights[1:-1] <= heights[2:])]
        return torch.cat([density.bottom[None], dips[:: 1 + len(dips) // (2 * STARTS)]])
    anywhere = support.uniform(STARTS // 3 if support.dim <= dimensions.UNIFORM_POINTS else 0, generator)
    likely = torch.multinomial(particles.weights, STARTS // 3, replacement=True, generator=generator)
    return torch.cat([density.bottom[None], particles.x[:: len(particles.x) // STARTS], particles.x[likely], anywhere])


def _shapes(surface: EnergySurface, found: Topography, attractors: list[Attractor]) -> list[Shape]:
    """Each well's bottom, kind and orbit. It takes the kind of the lowest attractor in it, or else is a point."""
    shapes = []
    for k, bottom in enumerate(found.bottoms):
        inside = [attractor for attractor, well in zip(attractors, found.attractor_wells, strict=True) if well == k]
        lowest = min(inside, key=lambda attractor: float(surface.height(attractor.orbit).min()), default=None)
        if lowest is None or lowest.kind == "point":
            shapes.append((bottom, "point", bottom[None]))
        else:
            shapes.append((bottom, lowest.kind, lowest.orbit))
    return shapes


def _weighed(
    density: Density, shapes: list[Shape], sample: Labelled, basins: Labels, evidence: Evidence | None
) -> tuple[list[Well], Tensor, Tensor]:
    """Make the wells, the likeliest first; the place of each shape among them; and V's errors of their log odds."""
    log_masses = sample.log_masses(len(shapes))
    of_v, of_sampling = (evidence or NO_EVIDENCE).log_odds_errors(sample, basins, len(shapes))
    intervals = probability_intervals(log_masses, of_v.hypot(of_sampling))
    unmet = (0.0, 3 / Particles(sample.x, sample.log_ratios).effective)  # What no draw has met may be nearly so likely.
    wells = []
    for k, (depth, p) in enumerate(zip(_depths(density, shapes), log_masses.softmax(0).tolist(), strict=True)):
        low, high = intervals[k] if log_masses[k] > -math.inf else unmet
        wells.append(_well(shapes[k], depth, p, None if evidence is None else (min(low, p), max(high, p))))
    order = log_masses.argsort(descending=True, stable=True)
    return [wells[k] for k in order], order.argsort(), of_v[order]


def _in_their_wells(density: Density, attractors: list[tuple[Shape, Well]]) -> list[Well]:
    """Give each attractor the probability of its well."""
    depths = _depths(density, [shape for shape, _ in attractors])
    found = [_well(s, depth, w.probability, w.interval) for (s, w), depth in zip(attractors, depths, strict=True)]
    return sorted(found, key=lambda well: -well.probability)


def _depths(density: Density, shapes: list[Shape]) -> list[float]:
    levels = density.potential(torch.stack([position for position, _, _ in shapes]))
    return (levels - levels.min()).tolist()


def _well(shape: Shape, depth: float, probability: float, interval: tuple[float, float] | None) -> Well:
    position, kind, orbit = shape
    return Well(position.numpy(), depth, probability, kind, orbit.numpy(), interval)


def _barriers(surface: EnergySurface, found: Topography, ranks: Tensor) -> list[Barrier]:
    floors, eps = surface.height(found.bottoms).tolist(), surface.density.eps
    barriers = [
        Barrier(int(ranks[i]), int(ranks[j]), position.numpy(), eps * (level - floors[i]))
        for position, level, ends in found.passes
        for i, j in (ends, ends[::-1])
    ]
    return sorted(barriers, key=lambda barrier: (barrier.source, barrier.height))


def _notes(particles: Particles, sde: SDE) -> list[str]:
    outside = float(particles.weights @ (~sde.domain.contains(particles.x)).double())
    note = f"{outside:.0%} of the probability lies outside the domain, and is counted. Walls would keep it in."
    return [note] if outside > 0.01 else []
