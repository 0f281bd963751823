"""The lattice route: V for cells that a wall holds in, in one or two variables.

The wall's own potential is known, and is sharp. So only the rest of V is taken from the lattice, and that is smooth.
"""

import math
from functools import partial

import numpy as np
import torch
from scipy.ndimage import label
from torch import Tensor

from invdist.checks import Check, Verdict
from invdist.density.error_bars import ErrorBars
from invdist.density.normalised import normalised_on
from invdist.errors import InputError
from invdist.landscape.solution import Trait
from invdist.meshes.finite_volumes import Lattice
from invdist.networks.kernel_drift import ConfinedDrift, WalledSpline
from invdist.seeds import stream
from invdist.simulation.derivatives import spectral_radii
from invdist.simulation.sde import SDE
from invdist.simulation.simulator import Simulator
from invdist.solvers.route import Candidate, Route
from invdist.solvers.snapshots.watershed import watershed
from invdist.wells.intervals import Evidence
from invdist.wells.topography import SOLVED

COARSER = "change of V on a coarser lattice"
DRIFTING = "movement of p under simulation"
SIDES = {1: 1024, 2: 256}
DEEPEST = 16.0  # In −log s. The lattice ends so far into the wall.
WALKERS, STEPS = 2000, 150


class OnLattice(Route):
    is_network = False

    def suits(self) -> bool:
        """mode=snapshots asks for it by name."""
        return False

    def fit(self, attempt: int) -> Candidate:
        problem, sde, drift = self.problem, self.problem.sde, self.problem.sde.drift
        if not isinstance(drift, ConfinedDrift) or sde.dim not in SIDES:
            raise InputError("route=lattice is for snapshots in one or two variables. Leave the route out.")
        side = max(16, round(SIDES[sde.dim] * self.settings.effort ** (1 / sde.dim)))
        fine, coarse = (Lattice.over(sde.region, sde.diffusion, count) for count in (side, side // 2))
        rest, rough = (_rest_of_u(sde, drift, lattice, fine.nodes) for lattice in (fine, coarse))
        network, self.rough = (_potential(sde, drift, fine, values) for values in (rest, rough))
        # Every well needs states to be found and weighed by, however rare it is.
        heights, generator = network(fine.nodes) / sde.eps, stream(self.options.seed, "lattice")
        chances = (-heights).softmax(0) + drift.cell_region.log_inside(fine.nodes).softmax(0)
        jitter = (torch.rand(50_000, sde.dim, generator=generator).double() - 0.5) * torch.from_numpy(fine.spacing)
        states = fine.nodes[torch.multinomial(chances, len(jitter), True, generator=generator)]
        density = normalised_on(network, sde.eps, sde.region, states + jitter @ torch.linalg.inv(fine.whitening))
        bars = None
        if problem.resample is not None and self.options.resamples:
            others = [other for other, _ in problem.resample(self.options.resamples)]
            changes = [_padded(fine, _rest_of_u(sde, other, coarse, fine.nodes) - rough) for other in others]
            bars = ErrorBars(network, density.bottom, torch.stack(changes).half().double())  # Such digits compress.
        inside = _connected(fine, drift.cell_region.log_inside(fine.nodes).numpy(), DEEPEST / 2)
        flood, traits = partial(watershed, fine, inside), Trait.CHECKED_AT_ALL_STATES
        return Candidate(density, sde, SOLVED, error_bars=bars, topography=flood, traits=traits)

    def checks(self, candidate: Candidate) -> Verdict:
        """The checks cover every cell, so the verdict's depth is the highest V among them."""
        assert self.problem.states is not None
        density, sde, generator = candidate.density, candidate.sde, stream(self.options.seed, "verdict")
        cells, draws = self.problem.states, density.sample(WALKERS, generator)
        at_cells, at_draws = ((self.rough(x) - density.network(x)) / sde.eps for x in (cells, draws))
        heights = density.potential(cells) / sde.eps
        # An error of 0.1 in log p counts as much as one of 1% in V.
        change = max((at_cells - at_draws.mean()).norm() / heights.clamp(min=1).norm(), at_draws.std() / 10)
        usual = Simulator.around(sde, draws)  # Its step overlooks a wall that few of the draws touch.
        step = min(usual.step, 1 / float(spectral_radii(sde.drift, draws).max()))
        simulator = usual.with_step(step)
        moved = simulator.run(draws, STEPS * simulator.step, 1, generator)[0]
        more = "Raise solver.effort, or eps."
        checks = [
            Check.at_most(
                COARSER,
                change,
                0.03,
                f"The lattice is too coarse for so little noise. {more}",
                meaning="How much V changes, for its size, on a lattice with half the nodes a side,",
            ),
            Check.at_most(
                DRIFTING,
                _largest_shift(*(torch.column_stack([x, density.potential(x)]) for x in (draws, moved))),
                0.07,
                f"p is not stationary under the fitted drift. {more}",
                meaning="The most that simulating draws from p moves their distribution, in a variable or in V,",
            ),
        ]
        return Verdict(checks, math.ceil(float(heights.max())))

    def evidence(self, candidate: Candidate, verdict: Verdict) -> Evidence:
        """The resamples' errors are far larger than the lattice's own."""
        return Evidence()


def _rest_of_u(sde: SDE, drift: object, lattice: Lattice, x: Tensor) -> Tensor:
    """V/ε at the states x, less the wall's part, and up to a constant."""
    assert isinstance(drift, ConfinedDrift)
    inside = drift.cell_region.log_inside(lattice.nodes).numpy()
    active = _connected(lattice, inside, DEEPEST)
    wall = float(drift.wall[0, 0] / sde.diffusion[0, 0]) / sde.eps * inside
    jumps = lattice.generator(active, drift.without_wall, sde.eps, wall)
    masses = jumps.stationary(jumps.traps(bias=0.9999))  # Where there is no drift, both ways count.
    if not (masses[inside[active] > -1] > 0).all():
        raise InputError(f"At eps={sde.eps:g}, V spans over 700 eps, and p is too small for a float. Raise eps.")
    active[active] = masses > 0
    rest = wall[active] - np.log(masses[masses > 0])
    return lattice.interpolated(rest[:, None], active, x)[:, 0]


def _connected(lattice: Lattice, log_inside: np.ndarray, depth: float) -> np.ndarray:
    """The nodes that connect to most of the cells without going deeper into the wall."""
    parts = label((log_inside > -depth).reshape(lattice.grid.shape))[0].ravel()
    return parts == np.bincount(parts, np.exp(log_inside) * (parts > 0)).argmax()


def _padded(lattice: Lattice, values: Tensor) -> Tensor:
    """Take the values as coefficients of cubic B-splines, which smooth a little and never overshoot."""
    return torch.from_numpy(np.pad(values.numpy().reshape(lattice.grid.shape), 1, "edge")).flatten()


def _potential(sde: SDE, drift: ConfinedDrift, lattice: Lattice, rest: Tensor) -> WalledSpline:
    knots = torch.from_numpy(np.array(lattice.grid.axes))
    network = WalledSpline.on(torch.zeros_like(sde.region.lower), lattice.whitening, knots, [False] * sde.dim)
    assert isinstance(network, WalledSpline)
    network.cell_region, network.strength = drift.cell_region, drift.wall[0, 0] / sde.diffusion[0, 0]
    network.energy, network.theta.data = rest.new_tensor(sde.eps), _padded(lattice, rest)
    return network


def _largest_shift(before: Tensor, after: Tensor) -> float:
    """The Kolmogorov–Smirnov distance of the worst column. For 2,000 draws, chance gives about 0.03."""
    ranks = torch.searchsorted(before.T.sort().values.contiguous(), after.T.sort().values.contiguous())
    return float((ranks - torch.arange(len(after))).abs().max()) / len(after)
