"""The rare-event engine on the wells of a finished landscape, whichever route found it."""

import torch
from torch import Tensor

from invdist.density.normalised import Density
from invdist.errors import InputError
from invdist.markov import chain
from invdist.passage.counts import Counts
from invdist.passage.engine import Splitting
from invdist.passage.escapes import Region
from invdist.passage.exits import PathGuess
from invdist.passage.metastable import MetastableSets
from invdist.passage.regions import entry_points
from invdist.passage.upstream import upstream_sets
from invdist.seeds import stream
from invdist.simulation.sde import SDE
from invdist.wells.records import Barrier, Well

PRECISION = 0.03
RATES_BUDGET = 1.8e11  # In the simulator's products: about a minute.
SEARCHED, CANDIDATES = 2**16, 32  # Uniform states in which a region is sought, and those of them that are kept.


def sets_of_wells(sde: SDE, wells: list[Well], barriers: list[Barrier]) -> MetastableSets:
    return MetastableSets(sde, _orbits(wells), _guesses(sde, wells, barriers))


def counts_between(sde: SDE, wells: list[Well], barriers: list[Barrier]) -> tuple[MetastableSets, Counts]:
    """V only says where the wells and saddles are. Its values are not used."""
    sets = sets_of_wells(sde, wells, barriers)
    sets = upstream_sets(sets) or sets
    return sets, Splitting(sets, stream(0, "splitting for rates")).run(PRECISION, RATES_BUDGET)


def states_in(region: Region, density: Density, wells: list[Well], source: int) -> Tensor:
    """Find some states of a region, the likeliest first.

    Raises:
        InputError: If it already holds in the source, or nowhere.
    """
    support = density.support
    anywhere = [box.clamp(box.uniform(SEARCHED, stream(0, "region"))) for box in (support, support.widened(4))]
    x = support.wrap(torch.cat([*_orbits(wells), density.particles.x, *anywhere]))
    x = x[region(x)]
    if region(torch.from_numpy(wells[source].orbit)).any():
        raise InputError(f"The condition already holds in well {source}. Give a region that lies outside it.")
    if not len(x):
        raise InputError("The condition holds at no state in or near the domain. Check its numbers, and the walls.")
    x = x[:: 1 + len(x) // 4096]
    return x[density.potential(x).argsort()[:CANDIDATES]]


def times_to_region(
    sde: SDE, wells: list[Well], barriers: list[Barrier], region: Region, inside: Tensor
) -> tuple[Tensor, Counts]:
    """(1 + draws, wells): the mean time from each well, and draws that scatter as its error does."""
    orbits, guesses, generator = _orbits(wells), _guesses(sde, wells, barriers), stream(0, "splitting for a region")

    def guesses_into(source: int, states: Tensor) -> list[PathGuess]:
        bottom = orbits[source][:1]
        if region(orbits[source]).any():
            return []
        offsets = sde.region.shortest(states - bottom)
        points = entry_points(region, sde.region, bottom[0], offsets.T @ offsets / len(offsets), inside)
        return [PathGuess(source, len(wells), torch.cat([bottom, point[None]]), False) for point in points]

    counts = Splitting(MetastableSets(sde, orbits, guesses, guesses_into), generator, region).run(
        PRECISION, RATES_BUDGET
    )
    rates = torch.nn.functional.pad(counts.rates(generator), (0, 0, 0, 1))
    return chain.mean_times(rates)[:, :-1, -1], counts


def _orbits(wells: list[Well]) -> list[Tensor]:
    return [torch.from_numpy(well.orbit) for well in wells]


def _guesses(sde: SDE, wells: list[Well], barriers: list[Barrier]) -> list[PathGuess]:
    guesses = []
    for barrier in barriers:
        bottom, saddle = torch.from_numpy(wells[barrier.source].position), torch.from_numpy(barrier.position)
        guesses.append(
            PathGuess(
                barrier.source, barrier.target, torch.stack([bottom, bottom + sde.region.shortest(saddle - bottom)])
            )
        )
    return guesses
