"""The occupancy route for a biased run: it gives p, and no dynamics, since its motion is the bias's too."""

import torch

from invdist.checks import Check, Verdict
from invdist.density.error_bars import ErrorBars
from invdist.density.normalised import normalised_on
from invdist.errors import InputError
from invdist.landscape.landscape import Landscape
from invdist.landscape.solution import Trait
from invdist.networks.gaussians import MixturePotential
from invdist.sampling.resampling import evenly_weighted
from invdist.seeds import stream
from invdist.simulation.sde import SDE
from invdist.solvers.inputs import Recorded
from invdist.solvers.recordings.by_occupancy import (
    RESOLUTION,
    ByOccupancy,
    OccupancyProblem,
    domain_and_support,
    fit_potential,
    portrait_of_ring,
)
from invdist.solvers.recordings.occupancy_checks import vouched_depth
from invdist.solvers.route import Candidate
from invdist.trajectories.occupancy import BLOCKS, Occupancy
from invdist.trajectories.reweighting import effective_size

DRAWN = 20_000


def reweighted(recorded: Recorded, seed: int) -> OccupancyProblem:
    """Pose the problem of a biased run."""
    trajectories = recorded.trajectories
    if recorded.diffusion is not None:
        raise InputError("A reweighted run gives p and no dynamics, so leave out sigma.")
    if (size := trajectories.effective_size) < BLOCKS * trajectories.dim:
        raise InputError(
            f"The weights leave an effective sample size of {size:.1f}, which is too "
            "small to fit. Check the units of kT and the sign of the bias, or record for longer."
        )
    occupancy = Occupancy.of(trajectories, recorded.box, seed).settled()
    traits = Trait.FITTED_DRIFT | Trait.NOISY_DATA | Trait.FITTED_TO_STATES | Trait.NO_DYNAMICS
    return OccupancyProblem(trajectories.names, "noisy", recorded, occupancy, traits=traits)


class Reweighted(ByOccupancy):
    """V = −ε log p, with ε as given, or else the run's kT, or else 1."""

    def fit(self, attempt: int) -> Candidate:
        trajectories, occupancy = self.problem.recorded.trajectories, self.problem.occupancy
        eps = float(self.options.eps or trajectories.kT or 1)
        box, support, notes = domain_and_support(self.problem.recorded, occupancy)
        network, tangents, _ = fit_potential(occupancy, support, None, self.task)
        network.energy = torch.tensor(eps, dtype=torch.float64)
        # The biased states lead the proposal into every well, and the reweighted ones to where the probability is.
        offset = torch.rand((), generator=stream(self.options.seed, "reweighting"))
        likely = evenly_weighted(occupancy.weights, min(DRAWN, len(occupancy.states)), offset)
        states = torch.cat([occupancy.states[likely], occupancy.states[:: 1 + len(occupancy.states) // DRAWN]])
        density = normalised_on(network, eps, support, states)
        # A mixture is fitted by the weights alone, and so only as high as they reach.
        self.depth = vouched_depth(density, occupancy, likely if isinstance(network, MixturePotential) else slice(None))
        # The wells are those of V, so its gradient flow stands in for the drift while they are found.
        sde = SDE(lambda x: -density.gradient(x), torch.eye(box.dim, dtype=torch.float64), eps, box, support)
        note = (
            f"V is fitted to a reweighted run, with eps = {eps:g} and an effective sample size of "
            f"{trajectories.effective_size:.0f}. It gives no drift, flux or rates."
        )
        bars = None if tangents is None else ErrorBars(network, density.bottom, tangents)
        portrait = portrait_of_ring(density, sde.drift)
        return Candidate(density, sde, RESOLUTION, portrait, [note, *notes], bars, occupancy.states[likely])

    def checks(self, candidate: Candidate) -> Verdict:
        checks = self.density_checks(candidate, 0 * candidate.density.bottom)
        return Verdict([*checks, _concentration_check(self.problem.occupancy)], self.depth)

    def finish(self, land: Landscape) -> None:
        trajectories = self.problem.recorded.trajectories
        land.about["reweighted"] = {"effective_size": trajectories.effective_size, "rows": len(trajectories.states)}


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
