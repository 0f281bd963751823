"""The rare-event engine on the wells of a finished landscape, whichever route found it."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from invdist.markov import chain
from invdist.passage.counts import Counts
from invdist.passage.engine import Splitting
from invdist.passage.entries import entry_points
from invdist.passage.exits import PathGuess
from invdist.passage.kinetics import UNFINISHED
from invdist.passage.metastable import MetastableSets
from invdist.passage.regions import Region
from invdist.passage.third_wells import memory_errors, shares_of_sets
from invdist.passage.upstream import upstream_sets
from invdist.passage.watching import Watch
from invdist.seeds import stream
from invdist.simulation.sde import SDE
from invdist.wells.records import Barrier, Well

PRECISION = 0.03
RATES_BUDGET = 1.8e11  # In the simulator's products: about a minute.
TOO_FINE = "The region is too small or too thin for the simulation to resolve, so this time may be wrong."


def sets_of_wells(sde: SDE, wells: list[Well], barriers: list[Barrier]) -> MetastableSets:
    return MetastableSets(sde, _orbits(wells), _guesses(sde, wells, barriers))


def counts_between(sde: SDE, wells: list[Well], barriers: list[Barrier]) -> tuple[MetastableSets, Counts]:
    """V only says where the wells and saddles are. Its values are not used."""
    sets = sets_of_wells(sde, wells, barriers)
    sets = upstream_sets(sets) or sets
    return sets, Splitting(sets, stream(0, "splitting for rates")).run(PRECISION, RATES_BUDGET)


def sets_with_region(
    sde: SDE, wells: list[Well], barriers: list[Barrier], region: Region, inside: Tensor
) -> tuple[MetastableSets, Watch]:
    """Give each well exits into a region too, of which some states are `inside`."""
    orbits = _orbits(wells)

    def guesses_into(source: int, states: Tensor) -> list[PathGuess]:
        bottom = orbits[source][:1]
        if region(orbits[source]).any():
            return []
        offsets = sde.region.shortest(states - bottom)
        points = entry_points(region, sde.region, bottom[0], offsets.T @ offsets / len(offsets), inside)
        return [PathGuess(source, len(wells), torch.cat([bottom, point[None]]), False) for point in points]

    sets = MetastableSets(sde, orbits, _guesses(sde, wells, barriers), guesses_into)
    entries, normals = sets.entries or (inside[:1], (inside[:1] - sets.anchors.mean(0)) / sets.scale**2)
    return sets, Watch.at(region, sde, entries, normals, sets.scale, torch.cat([*orbits, inside]))


def mean_time_to_region(rates: Tensor, source: int) -> Tensor:
    """Compute the mean time from a well, given (..., wells, wells + 1) rates whose last target is the region."""
    return chain.mean_times(pad(rates, (0, 0, 0, 1)))[..., source, -1]


def time_to_region(sets: MetastableSets, watch: Watch, source: int, known: Tensor | None) -> tuple[Tensor, list[str]]:
    """(1 + draws,): the mean time from a well, and draws that scatter as its error does; and any doubts.

    `known` are the (1 + draws, wells, wells) rates of an earlier run. They serve for each well that is never seen to
    be left for the region, and which then needs only a brief look.
    """
    apart = torch.tensor([all(exit.target < len(sets) for exit in one.exits) for one in sets.sets])

    def time(rates: Tensor, draws: int | slice = 0) -> Tensor:
        if known is not None:
            rates = pad(known[draws], (0, 1)).where((apart & (rates[..., -1] == 0))[..., None], rates)
        return mean_time_to_region(rates, source)

    run = Splitting(sets, generator := stream(0, "splitting for a region"), watch)
    counts, doubts = run.run(PRECISION, RATES_BUDGET, aim=time), []
    if counts.unfinished > UNFINISHED:
        doubts.append("Some paths reached neither a well nor the region, so this time is only an order of magnitude.")
    if not watch.resolves(max(one.look * one.simulator.step for one in run.escapes)):
        doubts.append(TOO_FINE if watch.region.margins else f"{TOO_FINE} Give it as text, which is followed closer.")
    rates = counts.rates(generator)
    memory = memory_errors(pad(rates[0], (0, 0, 0, 1)), shares_of_sets(sets))[source, -1]
    return time(rates, slice(None)) * (memory * chain.normal_draws(generator)).exp(), doubts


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
