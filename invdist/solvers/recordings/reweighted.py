"""mode=noisy on a biased run: p from the weighted occupancy. Its motion is the bias's too, so it gives no dynamics."""

import math

import torch

from invdist.checks import Check, Verdict
from invdist.density.error_bars import ErrorBars
from invdist.density.normalised import normalised_on
from invdist.dynamics.portrait import Portrait
from invdist.errors import InputError
from invdist.estimate import Estimate
from invdist.landscape.landscape import Landscape
from invdist.networks.gaussians import MixturePotential
from invdist.seeds import stream
from invdist.simulation.flow import Flow
from invdist.simulation.sde import SDE
from invdist.solvers.inputs import Recorded
from invdist.solvers.problem import Problem
from invdist.solvers.recordings.by_occupancy import density_checks, domain_and_support, fit_potential
from invdist.solvers.recordings.occupancy_checks import vouched_depth
from invdist.solvers.route import Candidate, landscape_of
from invdist.solvers.task import Task
from invdist.trajectories.occupancy import BLOCKS, Occupancy
from invdist.trajectories.reweighting import effective_size
from invdist.wells.ring import find_ring
from invdist.wells.topography import LEARNED

DRAWN = 20_000


def solve_reweighted(recorded: Recorded, task: Task) -> Landscape:
    """V = −ε log p, with ε as given, or else the run's kT, or else 1."""
    trajectories, seed = recorded.trajectories, task.options.seed
    if recorded.diffusion is not None:
        raise InputError("A reweighted run gives p and no dynamics, so leave out sigma.")
    if (size := trajectories.effective_size) < BLOCKS * trajectories.dim:
        raise InputError(
            f"The weights leave an effective sample size of {size:.1f}, which is too "
            "small to fit. Check the units of kT and the sign of the bias, or record for longer."
        )
    eps = float(task.options.eps or trajectories.kT or 1)
    occupancy = Occupancy.of(trajectories, recorded.box, seed).settled()
    box, support, notes = domain_and_support(recorded, occupancy)
    network, tangents, _ = fit_potential(occupancy, support, None, task)
    network.energy = torch.tensor(eps, dtype=torch.float64)

    # The biased states lead the proposal into every well, and the reweighted ones to where the probability is.
    count = min(DRAWN, len(occupancy.states))
    marks = (torch.arange(count) + torch.rand((), generator=stream(seed, "reweighting"))).double() / count
    likely = torch.searchsorted(occupancy.weights.cumsum(0) / occupancy.weights.sum(), marks)
    likely = likely.clamp(max=len(occupancy.states) - 1)
    states = torch.cat([occupancy.states[likely], occupancy.states[:: 1 + len(occupancy.states) // DRAWN]])
    density = normalised_on(network, eps, support, states)

    checks = density_checks(recorded, occupancy, density, box, 0 * support.widths, seed)
    checks.append(_concentration_check(occupancy))
    # A mixture is fitted by the weights alone, and so only as high as they reach.
    depth = vouched_depth(density, occupancy, likely if isinstance(network, MixturePotential) else slice(None))
    # The wells are those of V, so its gradient flow stands in for the drift while they are found.
    sde = SDE(lambda x: -density.gradient(x), torch.eye(box.dim, dtype=torch.float64), eps, box, support)
    rings = [ring] if (ring := find_ring(density)) else []
    portrait = Portrait(Flow(sde.drift, support), rings, [], [None] * len(rings), occupancy.states[:0])
    notes.insert(
        0,
        f"V is fitted to a reweighted run, with eps = {eps:g} and an effective sample size of {size:.0f}. "
        "It gives no drift, flux or rates.",
    )
    bars = None if tangents is None else ErrorBars(network, density.bottom, tangents)
    resolution = LEARNED._replace(backed=torch.inf)
    candidate = Candidate(density, sde, resolution, portrait, notes, bars, occupancy.states[likely])
    problem = Problem(trajectories.names, "noisy", sde, box, seed)
    land = landscape_of(problem, "occupancy", candidate, Verdict(checks, depth))
    land.drift, land._attractors, land._entropy_production = None, [], Estimate(math.nan, math.nan)
    land.about["reweighted"] = {"effective_size": size, "rows": len(trajectories.states)}
    return land


def _concentration_check(occupancy: Occupancy) -> Check:
    """The error bars come from resampled blocks of time, and need the weight to be spread over many of them."""
    totals = occupancy.block.bincount(occupancy.weights)
    return Check.at_most(
        "concentration of the weights",
        BLOCKS / effective_size(totals.numpy()),
        2.0,
        "A few stretches of the run carry most of the weight, so p rests on them and its error bars are too narrow. "
        "Record for longer, or under a bias that lets the run return to the likely states more often.",
        "The number of blocks of time over their effective number",
    )
