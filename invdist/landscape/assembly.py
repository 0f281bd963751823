"""From a normalised density and its verdict to a landscape, by whichever route V was found."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from invdist.checks import Verdict
from invdist.density.entropy import entropy_production
from invdist.density.error_bars import ErrorBars
from invdist.density.normalised import Density, Particles
from invdist.dynamics import attractors as drift_attractors
from invdist.dynamics.attractors import Attractor
from invdist.dynamics.portrait import Portrait
from invdist.landscape.landscape import Landscape
from invdist.seeds import stream
from invdist.settings import dimensions
from invdist.simulation.flow import Flow, StiffFlow
from invdist.simulation.sde import SDE
from invdist.simulation.stiffness import is_stiff
from invdist.wells.records import NINETY_PERCENT, Barrier, Well
from invdist.wells.terrain import Terrain
from invdist.wells.topography import SOLVED, Resolution, Topography, find_minima, survey

STARTS = 192  # Of descents. The proposal gives each well a fair share of them, however rare the well.


@torch.no_grad()
def assemble(
    density: Density,
    sde: SDE,
    portrait: Portrait | None,
    *,
    names: tuple[str, ...],
    mode: str,
    verdict: Verdict,
    seed: int,
    resolution: Resolution = SOLVED,
    error_bars: ErrorBars | None = None,
    topography: Callable[[Terrain, list[Attractor]], Topography] | None = None,
    **fields: Any,
) -> Landscape:
    """Find the wells and barriers of V, weigh them, and put the result together.

    Args:
        density: V, normalised.
        sde: The process that V belongs to.
        portrait: The drift's attractors and saddles. Without it, the drift is followed from the minima of V.
        names, mode, verdict: As in `Landscape`.
        seed: For the states that the wells are found and weighed with.
        resolution: How shallow a dip counts as a well.
        error_bars: If given, the wells' probabilities and the barriers get intervals.
        topography: Finds the wells and passes, for a route that has a better way than descents and strings.
        fields: Further fields of `Landscape`, which override those found here.
    """
    generator = stream(seed, "wells")
    particles = density.draw(2**13, generator)
    terrain = Terrain.over(density, particles.x)
    starts = _starts(density, particles, generator)
    if portrait is None:
        flow = (StiffFlow if is_stiff(sde, particles.x) else Flow)(sde.drift, sde.region)
        starts = find_minima(terrain, starts)[0]
        believed = starts[terrain.height(starts) <= verdict.depth + terrain.height(starts[:1])]
        # A minimum of V may be a rest point of the drift that does not attract.
        attractors, saddles = drift_attractors.find_attractors(flow, terrain.nudged(believed, generator))[0], []
    else:
        flow, attractors, saddles = portrait.flow, portrait.attractors, portrait.saddles
    resolution = resolution._replace(ceiling=verdict.depth)
    if error_bars is not None:
        resolution = resolution._replace(scatter=lambda x: error_bars.changes(x).std(0) / density.eps)
    routes = [torch.cat([saddle.paths[0].flip(0), saddle.paths[1]]) for saddle in saddles]
    if topography is None:
        found = survey(terrain, starts, attractors, routes, resolution, generator)
    else:
        found = topography(terrain, attractors)

    particles, labels = density.labelled(particles, found.basins)
    wells, ranks = _weighed(density, _shapes(terrain, found, attractors), particles, labels, error_bars)
    if sorted(found.homes) == list(range(len(wells))):  # Following the flow to its end is costly, and here needless.
        labels = torch.tensor(found.homes).argsort()[labels]
    elif attractors:
        particles = density.draw(2**12, generator)
        labels = drift_attractors.basins(flow, particles.x, attractors)
    shapes = [(a.orbit[density.potential(a.orbit).argmin()], a.kind, a.orbit) for a in attractors]
    arrays = {
        "wells/spread": terrain.spread,
        "wells/anchors": found.basins.anchors,
        "wells/owners": ranks[found.basins.owners],
        "saddles": torch.cat([starts[:0], *(saddle.position[None] for saddle in saddles)]),
    }
    found_here: dict[str, Any] = {
        "diffusion": sde.diffusion.numpy().copy(),
        "box": sde.domain,
        "density": density,
        "_wells": wells,
        "_barriers": _barriers(terrain, found, ranks, error_bars),
        "_attractors": _weighed(density, shapes, particles, labels, error_bars)[0] if attractors else [],
        "drift": sde.drift,
        "state_noise": sde.noise,
        "error_bars": error_bars,
    }
    if "_entropy_production" not in fields:
        found_here["_entropy_production"] = entropy_production(density, sde)
    fields["arrays"] = arrays | fields.get("arrays", {})
    fields["notes"] = [*fields.get("notes", []), *_notes(density, sde)]
    return Landscape(names=names, mode=mode, verdict=verdict, **found_here | fields)


def _starts(density: Density, particles: Particles, generator: torch.Generator) -> Tensor:
    """Some by the proposal, some by probability, and in few dimensions some anywhere."""
    support = density.support
    anywhere = support.uniform(STARTS // 3 if support.dim <= dimensions.UNIFORM_POINTS else 0, generator)
    likely = torch.multinomial(particles.weights, STARTS // 3, replacement=True, generator=generator)
    return torch.cat([density.bottom[None], particles.x[:: len(particles.x) // STARTS], particles.x[likely], anywhere])


def _shapes(terrain: Terrain, found: Topography, attractors: list[Attractor]) -> list[tuple[Tensor, str, Tensor]]:
    """Each well's bottom, kind and orbit. It takes the kind of the lowest attractor in it, or else is a point."""
    shapes = []
    for k, bottom in enumerate(found.bottoms):
        inside = [attractor for attractor, home in zip(attractors, found.homes, strict=True) if home == k]
        lowest = min(inside, key=lambda attractor: float(terrain.height(attractor.orbit).min()), default=None)
        if lowest is None or lowest.kind == "point":
            shapes.append((bottom, "point", bottom[None]))
        else:
            shapes.append((bottom, lowest.kind, lowest.orbit))
    return shapes


def _weighed(
    density: Density,
    shapes: list[tuple[Tensor, str, Tensor]],
    particles: Particles,
    labels: Tensor,
    bars: ErrorBars | None,
) -> tuple[list[Well], Tensor]:
    """The wells, the likeliest first, and the place of each shape among them."""
    mass = torch.zeros(len(shapes), dtype=torch.float64).index_add(0, labels, particles.weights)
    levels = density.potential(torch.stack([position for position, _, _ in shapes]))
    if bars is None:  # Only the error of sampling. The route adds that of V.
        rest = mass @ (1 - torch.eye(len(shapes)).double())
        squares = labels.bincount(particles.weights**2, len(shapes))
        variances = squares / mass**2 + squares @ (1 - torch.eye(len(shapes)).double()) / rest**2
        reach = NINETY_PERCENT * variances.nan_to_num(0, 0).sqrt()
        intervals = ((mass / rest).log() + torch.stack([-reach, reach])).sigmoid()
        intervals[1] = intervals[1].where(mass > 0, 3 / particles.effective)
    else:
        intervals = bars.probability_intervals(particles, labels, len(shapes), density.eps)
    wells = [
        Well(
            position.numpy(),
            float(levels[k] - levels.min()),
            float(mass[k] / mass.sum()),
            kind,
            orbit.numpy(),
            (float(intervals[0, k]), float(intervals[1, k])),
        )
        for k, (position, kind, orbit) in enumerate(shapes)
    ]
    order = mass.argsort(descending=True, stable=True)
    return [wells[k] for k in order], order.argsort()


def _barriers(terrain: Terrain, found: Topography, ranks: Tensor, bars: ErrorBars | None) -> list[Barrier]:
    floors, eps = terrain.height(found.bottoms).tolist(), terrain.density.eps
    barriers = []
    for position, level, ends in found.passes:
        for i, j in (ends, ends[::-1]):
            height = eps * (level - floors[i])
            interval = None if bars is None else bars.height_interval(height, found.bottoms[i], position)
            barriers.append(Barrier(int(ranks[i]), int(ranks[j]), position.numpy(), height, interval))
    return sorted(barriers, key=lambda barrier: (barrier.source, barrier.height))


def _notes(density: Density, sde: SDE) -> list[str]:
    outside = float(density.particles.weights @ (~sde.domain.contains(density.particles.x)).double())
    note = f"{outside:.0%} of the probability lies outside the domain, and is counted. Walls would keep it in."
    return [note] if outside > 0.01 else []
