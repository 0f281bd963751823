"""The flux's velocity v = J/p, as simulated walkers give it and check it.

Under the true p, E[φ v] = E[φ f + εD∇φ] for any function φ that vanishes on the walls. The right side needs no ∇V, and
the walkers' states give it. So it corrects v = f − ε div D + D∇V along some functions φ, and tests it along others.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from invdist.angles import embedded
from invdist.checks import Check
from invdist.density.normalised import CHUNK, Density
from invdist.density.on_mesh import MeshDensity
from invdist.dynamics.faces import Faces
from invdist.sampling.cells import Cells
from invdist.sampling.moments import Moments
from invdist.seeds import stream
from invdist.simulation.sde import SDE, diffusion_on, times
from invdist.simulation.simulator import Simulator

FLUX_MISS = "miss of the flux against simulated walkers"
LIMIT = 0.25  # Beside the drift's own size.
WALKERS, BURN_IN, RECORDS = 4096, 4, 16
BUDGET, MOST_STEPS = 4e9, 100  # The simulator's products in all, and its steps from one record to the next.
GROUPS = 16  # Of walkers. Half correct the flux and half test it, and their scatter shows what is chance.
PATCHES, MOST_SLOPES = 8, 10  # The functions are linear in a few directions, on each of some overlapping patches.
NUDGE = 1e-5  # Of a difference, in spreads.
UNSEEN = 2.0  # The whole miss, over the part that so few functions show.

Functions = Callable[[Tensor], Tensor]  # From (n, d) states to the (n, k) values of some functions.


class WalkersFlux:
    """The velocity of one landscape's flux, with its error.

    Args:
        corrected: Whether the walkers correct the velocity that V gives. Otherwise they only test it.

    Attributes:
        errors: (d,), the root mean square error of each component under p.
        check: Of the largest, against the size of that component of the drift.
    """

    def __init__(self, density: Density, sde: SDE, corrected: bool) -> None:
        self.density, self.sde, self.generator = density, sde, stream(0, "flux")
        groups = self._simulated()
        fitting, testing = groups[: GROUPS // 2].flatten(0, 1), groups[GROUPS // 2 :]
        self.spread, self.corrected = fitting.std(0), corrected
        self._lay_walls(fitting)
        self.gains, self.patches = fitting.new_ones(sde.dim), self._patches(fitting)
        self.terms = fitting.new_zeros(self.patches(fitting[:1]).shape[1], sde.dim)
        if corrected:
            self._correct(groups[: GROUPS // 2])
        tests = self._patches(testing.flatten(0, 1))
        misses = torch.stack([torch.cat([self._misses(x, tests), self._own_misses(x)]) for x in testing])
        # Chance adds its variance to each square. What it could hide stays in the error.
        chance = misses.var(0).sum(0) / len(misses)
        seen = (misses.mean(0).square().sum(0) - chance).clamp(min=0)
        self.errors = UNSEEN * (seen + chance * math.sqrt(2 / misses.shape[1])).sqrt()
        sizes = (sde.drift(fitting).square().mean(0) + (sde.eps * sde.diffusion.diagonal() / self.spread) ** 2).sqrt()
        advice = "The flux may be wrong by this share of the drift. Raise solver.effort."
        meaning = "The miss of J/p that simulated walkers show, as a share of the drift,"
        self.check = Check.at_most(FLUX_MISS, (seen.sqrt() / sizes).max(), LIMIT, advice, meaning)

    def __call__(self, x: Tensor) -> Tensor:
        if not self.corrected:
            return self._of_potential(x)
        return self.gains * self._of_potential(x) + self._clearances(x) * (self.patches(x) @ self.terms)

    def _simulated(self) -> Tensor:
        """(GROUPS, n, d): states of independent walkers. One that strays from the support is put back at its start."""
        x = self.density.sample(WALKERS, self.generator)
        simulator = Simulator.around(self.sde, x).halved()
        steps = min(math.ceil(BUDGET / simulator.cost / WALKERS / (BURN_IN + RECORDS)), MOST_STEPS)
        records = simulator.run(x, steps * simulator.step, BURN_IN + RECORDS, self.generator)[BURN_IN:]
        return (
            records.where(self.density.support.contains(records)[..., None], x)
            .transpose(0, 1)
            .reshape(GROUPS, -1, x.shape[1])
        )

    def _lay_walls(self, x: Tensor) -> None:
        """Scale each wall's row (a, b), so that a·x + b is the distance in the mean of those of the nearest states."""
        walls = Faces.walls_of(self.sde.region, self.spread).rows
        pushes = walls[:, :-1] @ self.sde.diffusion_at(x[:256]).nanmean(0)
        gaps, offsets = x @ walls[:, :-1].T + walls[:, -1], (x - x.mean(0)) @ walls[:, :-1].T
        near = gaps.sort(0).values[len(x) // 10].minimum(offsets.square().mean(0).sqrt() / 4)
        self.walls = walls / near.clamp(min=1e-300)[:, None]
        is_pushed = pushes.abs() > 1e-9 * self.spread * (pushes / self.spread).abs().amax(1, True)
        self.pushed = is_pushed | (walls[:, :-1] != 0)

    def _nearness(self, x: Tensor) -> Tensor:
        """(n, walls): 1 on each, and 0 well away from it."""
        return (-(x @ self.walls[:, :-1].T + self.walls[:, -1]).clamp(min=0)).exp()

    def _clearances(self, x: Tensor) -> Tensor:
        """(n, d): for each variable, a factor that vanishes on the walls which push it."""
        return ((1 - self._nearness(x)).clamp(min=1e-300).log() @ self.pushed.double()).exp()

    def _of_potential(self, x: Tensor) -> Tensor:
        """Compute f − ε div D + D∇V. If it is to be corrected, the part that would cross a wall is taken out."""
        velocity = torch.cat([self.sde.flux_velocity(part, self.density.gradient(part)) for part in x.split(CHUNK)])
        for normal, near in zip(self.walls[:, :-1], self._nearness(x).T, strict=True) if self.corrected else ():
            along = normal * self.spread**2
            velocity = velocity - (near * (velocity @ normal))[:, None] * along / (along @ normal)
        return velocity

    def _patches(self, x: Tensor) -> Functions:
        """Make functions that are linear on each of some clusters of these states, and orthonormal over them."""
        x = x[torch.randperm(len(x), generator=self.generator)[:8192]]
        centre, periods = x[0], self.sde.region.periods
        points = embedded(x, centre, self.spread, periods)
        mean, axes = points.mean(0), torch.linalg.svd(points - points.mean(0), full_matrices=False)[2][:MOST_SLOPES].T
        u = (points - mean) @ axes
        clusters = Moments.of_clusters(u, Cells.of(u, PATCHES, self.generator).labels(u), 2 * u.shape[1] + 3)
        precisions = torch.linalg.pinv(2 * clusters.covariances, hermitian=True)

        def plain(x: Tensor) -> Tensor:
            offsets = ((embedded(x, centre, self.spread, periods) - mean) @ axes) - clusters.means[:, None]
            shares = (-((offsets @ precisions) * offsets).sum(2, keepdim=True) / 2).softmax(0)
            return (shares * torch.nn.functional.pad(offsets, (1, 0), value=1)).transpose(0, 1).flatten(1)

        values = plain(x)
        sizes = values.square().mean(0).sqrt().clamp(min=1e-300)
        squares, vectors = torch.linalg.eigh((values / sizes).T @ (values / sizes) / len(x))
        whitening = (vectors / squares.sqrt())[:, squares > 1e-4] / sizes[:, None]
        return lambda x: plain(x) @ whitening

    def _nudged(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Give nearby states, and the factors that make the change of φ on the way there a draw of εD∇φ."""
        steps = NUDGE * self.spread * (2 * torch.randint(2, x.shape, generator=self.generator) - 1)
        return x + steps, self.sde.eps * times(1 / steps, diffusion_on(self.sde, x)).nan_to_num(0)

    def _misses(self, x: Tensor, functions: Functions) -> Tensor:
        """(functions, d): E[φ (true v − this v)] over these states, where φ has each variable's clearance."""
        (y, factors), here = self._nudged(x), self._clearances(x)
        residuals = here * (self.sde.drift(x) - self(x) - factors)
        return (functions(x).T @ residuals + functions(y).T @ (self._clearances(y) * factors)) / len(x)

    def _own_misses(self, x: Tensor) -> Tensor:
        """(1, d): the same along each component of v itself, which shows the roughness that smooth functions miss."""
        (y, factors), velocity = self._nudged(x), self(x)
        here, there = self._clearances(x) * velocity, self._clearances(y) * self(y)
        means = (here * (self.sde.drift(x) - velocity) + (there - here) * factors).mean(0, True)
        return means / here.square().mean(0).sqrt().clamp(min=1e-300)

    def _correct(self, groups: Tensor) -> None:
        """Scale V's velocity, and then add the functions, each as far as its miss stands out of chance."""

        def beyond_chance(misses: Tensor) -> Tensor:
            chance = (misses.var(0) + misses.var(0).mean(0)) / 2 / len(misses)
            return misses.mean(0) * (1 - 2 * chance / misses.mean(0).square()).nan_to_num(0).clamp(min=0)

        sizes = self(groups[0]).square().mean(0).sqrt().clamp(min=1e-300)
        self.gains = (1 + beyond_chance(torch.stack([self._own_misses(x) for x in groups]))[0] / sizes).clamp(0, 1)
        self.terms = beyond_chance(torch.stack([self._misses(x, self.patches) for x in groups]))


def mesh_flux_errors(density: MeshDensity, sde: SDE, x: Tensor) -> Tensor:
    """Compute by how much the last coarser mesh would change J, over p, and what the spline cuts off a cusp."""
    with torch.enable_grad():
        changes = density.deviations(at := x.detach().requires_grad_())[0]
        slopes = sde.eps * torch.autograd.grad(changes.sum(), at)[0]
    cells = torch.from_numpy(density.network.grid.cells_at((s := density.network.chart.coordinates(x)).numpy()))
    widths = (density.network.chart.states(s + cells / 2) - density.network.chart.states(s - cells / 2)).abs()
    slopes = slopes.hypot((2 * sde.eps * density.blunting(x).T / widths).nan_to_num(0, 0, 0))
    of_density = changes.detach()[:, None] * sde.flux_velocity(x, density.gradient(x))
    return times(slopes, diffusion_on(sde, x)).hypot(of_density)
