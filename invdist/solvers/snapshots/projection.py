"""The projection route: V for cells that a wall holds in, in too many variables for a mesh.

The true V minimises the mean of |f + D∇V|² under p (Zhao, Zhang and Li's EPR-Net). Here the mean is over paths that
start at the cells. In the wells, where they settle, that is the same. On their way there it gives the potential of
the drift's gradient part, which reaches cells far higher up than any simulation of p would climb.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from invdist.checks import Check, Verdict
from invdist.density.normalised import normalised_on
from invdist.errors import InputError
from invdist.networks.kernel_drift import ConfinedDrift, WalledPotential, kernel
from invdist.optimisers.kernel_ridge import ROUNDING, spread_out
from invdist.seeds import stream
from invdist.simulation.equilibrium import REMEMBERED, Equilibrium, memory_of
from invdist.simulation.sde import SDE
from invdist.simulation.simulator import Simulator
from invdist.solvers.route import Candidate, Route
from invdist.solvers.simulation.comparison import validated
from invdist.wells.topography import LEARNED

UNMIXED = "memory of the cell that a path started from"
FIRST_WALKERS, FIRST_STEPS, STAGES = 4096, 96, 5  # Each stage follows half of the walkers, for twice as long.
RECORDS = 6000  # Of each stage.
KNOTS = 640
LENGTHS = (0.25, 0.5, 1.0)  # Of the kernels, in spreads of the cells.
LONGER_STEP = 3  # The simulator's own step resolves the wall, where it only has to be stable.


class ByProjection(Route):
    is_network = False

    def suits(self) -> bool:
        """mode=snapshots asks for it by name."""
        return False

    def fit(self, attempt: int) -> Candidate:
        sde, cells, generator = self.problem.sde, self.problem.states, stream(self.options.seed, "projection")
        if cells is None or not isinstance(sde.drift, ConfinedDrift):
            raise InputError("route=projection is for snapshots. Leave the route out.")
        x, simulator, visited = cells[torch.arange(FIRST_WALKERS) % len(cells)], _simulator(sde, cells), []
        for stage in range(STAGES):
            count = math.ceil(RECORDS / len(x))
            steps = math.ceil(self.settings.effort * FIRST_STEPS * 2**stage / count)
            records = simulator.run(x, steps * simulator.step, count, generator)
            visited.append(records.flatten(0, 1))
            x = records[-1, : len(x) // 2]
        settled, passing = visited[-1], torch.cat([cells[:RECORDS], *visited[:-1]])
        # The states on the way are to shape V only where no settled ones are.
        weights = torch.cat([settled.new_ones(len(settled)), settled.new_full((len(passing),), 0.1)])
        states = torch.cat([settled, passing])
        kept = torch.randperm(len(states), generator=generator)
        kept = kept[states[kept].isfinite().all(1)]
        network = _projected(sde, sde.drift, states[kept], weights[kept])
        late = torch.cat(visited[-2:])
        self.simulator, support = simulator, sde.region.including(states[kept])
        density = normalised_on(network, sde.eps, support, torch.cat([late, states[kept][:2000]]))
        note = "Above the wells, V is the potential of the drift's gradient part, which leaves out any rotation."
        # The drift's attractors vouch for the wells that lie too high for the verdict to.
        resolution, portrait = LEARNED._replace(backed=math.inf), self.problem.search.portrait
        return Candidate(density, replace(sde, region=support), resolution, portrait, [note])

    def checks(self, candidate: Candidate) -> Verdict:
        """Compare p with a second run from the cells, if its walkers forget their starts. Else nothing can."""
        assert self.problem.states is not None
        cells, simulator, generator = self.problem.states, self.simulator, stream(self.options.seed, "witness")
        interval = math.ceil(self.settings.effort * FIRST_STEPS * 2**STAGES / 200) * simulator.step
        records = simulator.run(cells[-1 - torch.arange(256) % len(cells)], interval, 400, generator)[150:]
        records = records[:, records[-1].isfinite().all(1)]
        run = Equilibrium(simulator, records, interval, memory_of(records, generator), 1 - records.shape[1] / 256)
        if run.memory <= REMEMBERED:
            return validated(candidate.density, run, run, None, self.options.seed)
        advice = (
            "Paths stay in the well that they first reach, so nothing confirms the wells' probabilities or V. The "
            "fates do not depend on those. Use a larger eps, or two variables, in which a mesh solves for V."
        )
        meaning = "How much simulated paths still remember of the cells that they started from"
        return Verdict([Check.at_most(UNMIXED, run.memory, REMEMBERED, advice, meaning)], 0)


def _simulator(sde: SDE, cells: Tensor) -> Simulator:
    """Make a simulator whose step suits where the walkers go."""
    first = Simulator.around(sde, cells)
    x = first.run(cells[:128], FIRST_STEPS * first.step, 1, stream(0, "pilot"))[0]
    control = Simulator.around(sde, x[x.isfinite().all(1)]).control
    return Simulator(sde, control._replace(step=LONGER_STEP * control.step))


def _projected(sde: SDE, drift: ConfinedDrift, x: Tensor, weights: Tensor) -> WalledPotential:
    """The wall's own potential, plus the kernels whose gradient is nearest to the rest of the drift."""
    root = torch.linalg.cholesky(sde.diffusion)
    whitening, centre = torch.linalg.inv(root).T, x.mean(0)
    # In these coordinates the noise is the same in every direction, and the drift's gradient part is −∇V.
    y, pull = (x - centre) @ whitening, -drift.without_wall(x) @ whitening
    knots, held_out = spread_out(y, torch.eye(sde.dim).to(y), KNOTS), len(y) // 10
    fits = []
    for length in float(y.var(0).sum().sqrt()) * y.new_tensor(LENGTHS):
        u, z, slopes = y / length, knots / length, pull * length
        output = _gradient_fit(u[held_out:], slopes[held_out:], weights[held_out:], z)
        parts = kernel(u[:held_out], z) ** 3 * output
        misses = parts @ z - parts.sum(1, keepdim=True) * u[:held_out] - slopes[:held_out]
        fits.append((float(weights[:held_out] @ misses.square().sum(1) / length**2), whitening / length, z, output))
    _, metric, z, output = min(fits, key=lambda fit: fit[0])
    network = WalledPotential(sde.dim, len(z), len(drift.cell_region.means))
    network.cell_region, network.strength = drift.cell_region, drift.wall[0, 0] / sde.diffusion[0, 0]
    network.centre, network.metric, network.knots, network.output = centre, metric, z, output
    return network


def _gradient_fit(u: Tensor, slopes: Tensor, weights: Tensor, knots: Tensor) -> Tensor:
    """The coefficients c that minimise Σ w |∇(kernel(u, knots) c) − slope|². A kernel k has the gradient k³(z − u)."""
    cubes = kernel(u, knots) ** 3
    weighted = weights[:, None] * cubes
    mixed = (weighted * (u.square().sum(1, keepdim=True) / 2 - u @ knots.T)).T @ cubes
    gram = (weighted.T @ cubes) * (knots @ knots.T) + mixed + mixed.T
    moments = (weighted * (slopes @ knots.T - (slopes * u).sum(1, keepdim=True))).sum(0)
    return torch.linalg.solve(gram + ROUNDING * gram.trace() * torch.eye(len(knots)).to(u), moments)
