"""The flux balance of the basins: at equilibrium no net probability leaves any of them.

For any function φ, ∫ ∇φ·g p dx = 0. With φ a smooth indicator of a basin the integrand lives on the basin's edge, and
dividing by the one-way flux ∫ ε|∇φ|²_D p dx leaves about the error in the log of the basin's weight, at any depth.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from invdist.angles import centre_and_spread, embedded
from invdist.dynamics.portrait import PhasePortrait
from invdist.sampling.truncated import Mixture
from invdist.settings import dimensions
from invdist.simulation.derivatives import spectral_radii
from invdist.simulation.sde import SDE, times
from invdist.simulation.steps import rk2_step

Potential = Callable[[Tensor], Tensor]

EDGE_WIDTH = 0.7  # At its widest, φ falls from 1 to 0 over this share of the way between two attractors.
NEGLIGIBLE = 1e-7


class BorderRule(NamedTuple):
    """A quadrature rule on the basins' edges."""

    x: Tensor  # (n, d)
    log_volume: Tensor  # (n,)
    drift: Tensor  # (n, d): f − ε div D
    normals: Tensor  # (n, basins, d): each ∇φ
    one_way: Tensor  # (n, basins): |∇φ|²_D
    diffusion: Tensor | None = None  # (n, d, d), where D depends on the state. It then replaces the one that is passed.

    def take(self, index: Tensor) -> "BorderRule":
        return BorderRule._make(None if part is None else part[index] for part in self)

    def to(self, device: torch.device) -> "BorderRule":
        return BorderRule._make(None if part is None else part.to(device) for part in self)

    def reach_every_basin(self) -> bool:
        return bool((self.one_way > 0).any(0).all())

    def log_one_way(self, potential: Tensor, eps: float) -> Tensor:
        return ((self.log_volume - potential / eps)[:, None] + self.one_way.log()).logsumexp(0)

    def shares(self, potential: Tensor, eps: float) -> Tensor:
        """(n, basins): each point's part of the one-way flux."""
        return ((self.log_volume - potential / eps)[:, None] + self.one_way.log()).softmax(0)

    def terms(self, potential: Tensor, gradient: Tensor, diffusion: Tensor, eps: float) -> Tensor:
        """(n, basins): each point's part of the net flux, in units of the one-way flux."""
        log_mass = (self.log_volume - potential / eps)[:, None] - self.log_one_way(potential, eps)
        mass = log_mass.masked_fill(self.one_way == 0, -torch.inf).exp()
        g = self.drift + times(gradient, diffusion if self.diffusion is None else self.diffusion)
        return mass * (self.normals * g[:, None]).sum(2) / eps

    def errors(self, potential: Tensor, gradient: Tensor, diffusion: Tensor, eps: float) -> Tensor:
        """The Monte Carlo error of each basin's net flux; a grid has none."""
        terms = self.terms(potential, gradient, diffusion, eps)
        if self.x.shape[1] <= dimensions.QUADRATURE:
            return torch.zeros_like(terms[0])
        shares = self.shares(potential, eps)
        # The second part stands for what a rule that rests on a few points cannot have seen.
        return (terms - shares * terms.sum(0)).norm(dim=0) + shares.square().sum(0)

    def pruned(self, potential: Tensor, eps: float, below: float = NEGLIGIBLE) -> "BorderRule":
        return self.take(self.shares(potential, eps).amax(1) > below / len(self.x) ** 0.5)


class BasinIndicators:
    """Smooth indicators of the basins, and quadrature rules on their edges."""

    def __init__(self, sde: SDE, portrait: PhasePortrait, collocation: Tensor) -> None:
        """`collocation` are points that cover the wells and the passes between them."""
        self.sde, self.portrait, self.collocation = sde, portrait, collocation
        self.centre, self.spread = centre_and_spread(collocation, sde.region.periods)
        self.orbits = [
            embedded(attractor.orbit, self.centre, self.spread, sde.region.periods) for attractor in portrait.attractors
        ]
        gaps = [[float(torch.cdist(a, b).min()) for b in self.orbits] for a in self.orbits]
        self.gaps = torch.tensor(gaps, dtype=torch.float64).fill_diagonal_(1).square()
        # Each edge is laid through the saddles that join its two attractors.
        self.middles, joins = torch.zeros_like(self.gaps), torch.zeros_like(self.gaps)
        for saddle in portrait.saddles:
            (i, j), way = saddle.ends, self._sides(self._squared_distances(saddle.position[None]))[0]
            self.middles[[i, j], [j, i]] += way[[i, j], [j, i]]
            joins[[i, j], [j, i]] += 1
        self.middles = (self.middles / joins.clamp(min=1)).clamp(-0.9, 0.9)
        # The flow squeezes the edge onto the separatrix, down to about the width of the pass through a saddle.
        rates = [saddle.rate for saddle in portrait.saddles] or [portrait.slowest_rate]
        depth = (portrait.barrier_estimate() or 10 * sde.eps) / sde.eps
        duration = math.log(min(max(1.5 * depth, 4), 200)) / 2 / float(torch.tensor(rates).median())
        fastest = float(spectral_radii(portrait.flow.field, collocation[:256]).quantile(0.9))
        self.steps = min(max(4, math.ceil(duration * fastest / 0.7)), 100)
        self.dt = min(duration / self.steps, 1 / fastest)
        # Where the noise is degenerate, probability crosses an edge by drift alone.
        scaled = sde.diffusion / self.spread.outer(self.spread)
        self.softening = 0.01 * scaled.diagonal().mean() * torch.diag(self.spread**2)

    def _squared_distances(self, x: Tensor) -> Tensor:
        z = embedded(x, self.centre, self.spread, self.sde.region.periods)
        nearest = [orbit[torch.cdist(z.detach().nan_to_num(), orbit).argmin(1)] for orbit in self.orbits]
        return torch.stack([(z - point).square().sum(1) for point in nearest], 1)

    def _sides(self, squared: Tensor) -> Tensor:
        """(n, i, j): 1 at attractor i and −1 at attractor j."""
        return (squared[:, None] - squared[:, :, None]) / self.gaps

    def indicators(self, x: Tensor, width: float = EDGE_WIDTH) -> Tensor:
        """(n, basins): 1 around each basin's attractor, and exactly 0 around the others."""
        for _ in range(self.steps):
            x = rk2_step(self.portrait.flow.field, x, self.dt)
        u = ((self._sides(self._squared_distances(x)) - self.middles) / (width * (1 - self.middles.abs()))).clamp(-1, 1)
        u = u.masked_fill(torch.eye(len(self.orbits), dtype=torch.bool), 1)
        s = u.square()
        return (0.5 + u * (315 + s * (-420 + s * (378 + s * (-180 + 35 * s)))) / 256).prod(2)  # ∫(1 − u²)⁴ du

    def edges(self, potential: Potential, eps: float, generator: torch.Generator, count: int = 8192) -> BorderRule:
        """A grid in one or two dimensions; above that, importance sampling adapted to the potential."""
        if self.sde.dim <= dimensions.QUADRATURE:
            return self._on_grid(potential, eps)
        proposal, width = self._first_proposal(eps), EDGE_WIDTH
        for _ in range(4):
            x = proposal.sample(count // 4, generator)
            log_volume = -proposal.log_density(x)
            # The true committor has the least one-way flux of all φ, so the edge narrows for as long as that falls.
            rules = {w: self._rule(x, log_volume, w) for w in (width, 0.6 * width)}
            fluxes = {w: rule.log_one_way(potential(rule.x), eps).mean() for w, rule in rules.items()}
            if -torch.inf < fluxes[0.6 * width] < fluxes[width] - 0.1:
                width *= 0.6
            if (edges := rules[width]).reach_every_basin():
                log_flux = edges.shares(potential(edges.x), eps).sum(1).log()
                proposal = proposal.refitted(edges.x, log_flux, 1 + 2 / self.sde.dim)
        proposal = proposal.with_tails()
        x = proposal.sample(2 * count, generator)
        return self._rule(x, -proposal.log_density(x), width)

    def _on_grid(self, potential: Potential, eps: float) -> BorderRule:
        region, dim = self.sde.region, self.sde.dim
        margin = 0.1 * self.spread
        lower = region.lower.maximum(self.collocation.amin(0) - margin)
        upper = region.upper.minimum(self.collocation.amax(0) + margin)
        lower, upper = region.lower.where(region.periodic, lower), region.upper.where(region.periodic, upper)
        cells, split = (2000, 3) if dim == 1 else (100, 4)
        size = (upper - lower) / cells
        x = lower + size * cells * _cell_centres(cells, dim)
        # Refine the cells next to a change of some indicator, unless they are far less likely than that edge's best.
        phi = self.indicators(x).nan_to_num().T.reshape(-1, cells, cells if dim == 2 else 1)
        for axis in range(2):  # A rim of neighbours: those across the seam for an angle, and else the cells themselves.
            rim = [phi.narrow(axis + 1, 0, 1), phi.narrow(axis + 1, -1, 1)]
            before, after = rim[::-1] if axis < dim and region.periodic[axis] else rim
            phi = torch.cat([before, phi, after], axis + 1)
        change = torch.max_pool2d(phi, 3, 1) + torch.max_pool2d(-phi, 3, 1)
        log_flux = change.flatten(1).clamp(min=0).log() - potential(x) / eps
        log_flux[(change.flatten(1) < 1e-9) | region.behind_cuts(x)] = -torch.inf
        chosen = x[(log_flux > log_flux.amax(1, keepdim=True) - 18).any(0)]
        fine = (chosen[:, None] + size * (_cell_centres(split, dim) - 0.5)).flatten(0, 1)
        return self._rule(fine, torch.zeros(len(fine), dtype=fine.dtype))

    def _first_proposal(self, eps: float) -> Mixture:
        """A Gaussian on each saddle, and between the attractors that no saddle was found to join."""
        attractors, saddles = self.portrait.attractors, self.portrait.saddles
        passes = [(saddle.position, saddle.ends) for saddle in saddles]
        for k in set(range(len(attractors))) - {end for saddle in saddles for end in saddle.ends}:
            other = int(self.gaps[k].clone().index_fill_(0, torch.tensor(k), torch.inf).argmin())
            here, there = attractors[k].orbit[0], attractors[other].orbit[0]
            if self.sde.region.has_angles:
                there = here + self.sde.region.shortest(there - here)
            passes.append(((here + there) / 2, (k, other)))
        broad = torch.diag(self.spread**2) / 4
        wells = [broad if covariance is None else eps * covariance for covariance in self.portrait.covariances]
        factors = torch.linalg.cholesky(torch.stack([(wells[i] + wells[j]) / 2 for _, (i, j) in passes]))
        shares = torch.full((len(passes),), 1 / len(passes), dtype=torch.float64)
        return Mixture(torch.stack([position for position, _ in passes]), factors, shares, self.sde.region)

    def _rule(self, x: Tensor, log_volume: Tensor, width: float = EDGE_WIDTH) -> BorderRule:
        parts = []
        for chunk in x.split(4096):
            with torch.enable_grad():
                chunk = chunk.detach().requires_grad_()
                totals = self.indicators(chunk, width).sum(0)
                parts.append(torch.stack([torch.autograd.grad(t, chunk, retain_graph=True)[0] for t in totals], 1))
        normals = torch.cat(parts)
        local = None if self.sde.noise is None else self.sde.diffusion_at(x)
        metric = (self.sde.diffusion if local is None else local) + self.softening
        one_way = ((normals @ metric) * normals).sum(2)
        edges = BorderRule(x, log_volume, self.sde.flux_drift(x), normals, one_way, local)
        defined = (one_way.sum(1) + edges.drift.sum(1)).isfinite() & ~self.sde.region.behind_cuts(x)
        return edges.take((one_way.sum(1) > 0) & defined)


def _cell_centres(cells: int, dim: int) -> Tensor:
    """List the centres of a grid's cells on the unit cube."""
    ticks = (torch.arange(cells, dtype=torch.float64) + 0.5) / cells
    return torch.cartesian_prod(*[ticks] * dim).view(-1, dim)
