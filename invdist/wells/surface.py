"""Moving many states at once over V: down to its minima, along its valleys, and onto its saddles."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from invdist.density.normalised import Density
from invdist.sampling.cells import representatives
from invdist.sampling.truncated import Mixture
from invdist.simulation.flow import evenly

STRIDE = 0.15  # The longest step, in spreads for each variable: short enough not to clear a ridge.
BULK, HEAVY = 2, 5  # In ε, with one more for each variable; and how many times wider a heavy tail makes the states.
NEWTON_STEPS = 25
SETTLED = 1e-6  # A Newton step shorter than this, in spreads, ends the search.
CREST_STEPS, ZOOMS = 30, 6  # Each zoom quarters the stretch around a crest.
STRING_STEPS = 40  # A string only has to come within the reach of Newton's method.


class EnergySurface:
    """U = V/ε on the support, with lengths measured in each variable's `spread`, so that no unit matters."""

    def __init__(self, density: Density, spread: Tensor) -> None:
        self.density, self.box = density, density.support
        self.spread = spread.maximum(1e-9 * density.bottom.abs()).where(spread > 0, 1e-9 * self.box.widths)
        self.stride = STRIDE * self.box.dim**0.5
        self.lower = self.box.lower.where(~self.box.periodic, -torch.inf)
        self.upper = self.box.upper.where(~self.box.periodic, torch.inf)

    @classmethod
    def over(cls, density: Density, x: Tensor, places: Sequence[Tensor] = ()) -> "EnergySurface":
        """Choose spreads that make the wells round, and are as large overall as the states' own.

        A heavy tail is left out, as far as it lies well above all of the (k, d) `places` of attractors.
        """
        top = max((float(density.potential(place).min()) for place in places), default=0) / density.eps
        bulk = x[density.potential(x) / density.eps < top + BULK + x.shape[1]]
        x = bulk if len(bulk) > 64 and (x.std(0) > HEAVY * bulk.std(0)).any() else x
        overall = x.std(0)
        slopes = density.gradient(x[:: max(1, len(x) // 1024)]).abs().nanmedian(0).values / density.eps
        widths = (1 / slopes).fmin(overall)
        return cls(density, widths * (overall / widths).square().nanmean().sqrt())

    def height(self, x: Tensor) -> Tensor:
        """U at (..., d) states; infinite where the network is not finite."""
        u = self.density.potential(self.box.wrap(x.reshape(-1, x.shape[-1]))) / self.density.eps
        return u.nan_to_num(torch.inf, torch.inf, torch.inf).view(x.shape[:-1])

    def gradient(self, x: Tensor) -> Tensor:
        """∇U, for each spread."""
        return (self.density.gradient(self.box.wrap(x)) * self.spread / self.density.eps).nan_to_num(0, 0, 0)

    def slope(self, x: Tensor) -> Tensor:
        """∇U, less what would push a descent through a side of the support."""
        gradient = self.gradient(x)
        return self._along_sides(x, gradient, gradient[:, None])[:, 0]

    def inside(self, x: Tensor) -> Tensor:
        return self.box.clamp(x.clamp(self.lower, self.upper))

    def nudged(self, x: Tensor, generator: torch.Generator) -> Tensor:
        return self.inside(x + 3e-3 * self.spread * torch.randn(x.shape, generator=generator, dtype=x.dtype))

    def offsets(self, start: Tensor, end: Tensor) -> Tensor:
        return self.box.shortest(end - start) / self.spread

    def distances(self, x: Tensor, y: Tensor) -> Tensor:
        """(len(x), len(y))"""
        flat, centre = ~self.box.periodic, self.density.bottom
        squares = torch.cdist((x - centre) / self.spread * flat, (y - centre) / self.spread * flat).square()
        for k in self.box.periodic.nonzero()[:, 0]:
            gap, period = x[:, k, None] - y[:, k], self.box.widths[k]
            squares += ((gap - period * (gap / period).round()) / self.spread[k]).square()
        return squares.sqrt()

    def distinct(self, x: Tensor, radius: float) -> Tensor:
        """For each state, the index of the first one that stands for it."""
        return representatives(self.distances(x, x) <= radius)

    def on_open_side(self, x: Tensor) -> Tensor:
        walls = self.box.walls
        return ((x <= self.lower) & ~walls[:, 0] | (x >= self.upper) & ~walls[:, 1]).any(1)

    def descend(self, x: Tensor, steps: int, arrived: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """Steepest descent with Barzilai and Borwein's step, never uphill. A state that has `arrived` stops."""
        x = self.inside(x).clone()
        ends, moving = x.clone(), torch.arange(len(x))
        u, slope = self.height(x), self.slope(x)
        rate = 0.3 / slope.square().sum(1).clamp(min=1)  # The first step falls by about 0.3 ε.
        for _ in range(steps):
            rate = rate.minimum(self.stride / slope.norm(dim=1).clamp(min=1e-100))
            going = rate * slope.norm(dim=1) > 100 * SETTLED
            if arrived is not None:
                going &= ~arrived(x)
            x, u, slope, rate, moving = (part[going] for part in (x, u, slope, rate, moving))
            if not len(x):
                break
            trial = self.inside(x - rate[:, None] * slope * self.spread)
            trial_u, trial_slope = self.height(trial), self.slope(trial)
            step, lower = (trial - x) / self.spread, trial_u < u
            secant = step.square().sum(1) / (step * (trial_slope - slope)).sum(1).clamp(min=1e-100)
            rate = torch.where(lower, secant.minimum(4 * rate), rate / 3)
            x, slope = trial.where(lower[:, None], x), trial_slope.where(lower[:, None], slope)
            u, ends[moving] = trial_u.minimum(u), x
        return ends

    def settle(self, x: Tensor, climbing: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """Newton's method, downhill along every principal direction; if `climbing`, uphill along the lowest.

        Returns:
            The states, whether each came to rest at a minimum (a saddle), and its direction of least curvature.
        """
        x, moving = x.clone(), torch.arange(len(x))
        rested, softest = torch.zeros(len(x), dtype=torch.bool), torch.zeros_like(x)
        reach, last = x.new_full((len(x), 1), self.stride), torch.zeros_like(x)
        for _ in range(NEWTON_STEPS):
            here = x[moving]
            curvatures, directions = self.curvatures(here, gradient := self.gradient(here))
            along = (self._along_sides(here, gradient, gradient[:, None]) @ directions)[:, 0] / curvatures.abs().clamp(
                min=1e-6
            )
            along[:, 0] *= -1 if climbing else 1
            step = -(directions @ along[:, :, None])[:, :, 0]
            length = step.norm(dim=1, keepdim=True)
            step = step * (reach / length).clamp(max=1)
            trial = self.inside(here + step * self.spread)
            worse = (step * last).sum(1) < 0 if climbing else self.height(trial) > self.height(here) + 1e-9
            x[moving], softest[moving] = trial if climbing else trial.where(~worse[:, None], here), directions[:, :, 0]
            reach = torch.where(worse[:, None], reach / 2 if climbing else reach.minimum(length) / 3, 1.3 * reach)
            reach = reach.clamp(max=self.stride)
            done = length[:, 0] < SETTLED
            rested[moving] = (length[:, 0] < 1e-3) & ((curvatures < 0).sum(1) == int(climbing))
            moving, reach, last = moving[~done], reach[~done], step[~done]
            if not len(moving):
                break
        return x, rested, softest

    def along_crests(self, x: Tensor, across: Tensor) -> Tensor:
        """Go down the crest of a ridge, which lies within ± `across` of each state. It may be as sharp as a cusp."""
        x, u, slope = self._crests(x, across)
        reach = (across / self.spread).norm(dim=1, keepdim=True) / 2
        for _ in range(CREST_STEPS * (self.box.dim > 1)):
            trial = self._crests(x - reach * torch.nn.functional.normalize(slope, dim=1) * self.spread, across)
            lower = (trial[1] < u)[:, None]
            x, u, slope = trial[0].where(lower, x), trial[1].fmin(u), trial[2].where(lower, slope)
            reach = reach * torch.where(lower, 1.0, 1 / 3)
        return x

    def _crests(self, x: Tensor, across: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Find the top of each segment, U there or NaN if it has none, and U's slope along the ridge."""
        shares, start = torch.linspace(-1, 1, 9, dtype=x.dtype)[:, None], x
        for zoom in range(ZOOMS):
            lines = self.inside((x[:, None] + shares * across[:, None] / 4**zoom).flatten(0, 1)).view(len(x), 9, -1)
            u, places = self.height(lines).max(1)
            x = lines[torch.arange(len(x)), places]
        behind, ahead = (self.slope(self.inside(x + side * across / 4 ** (ZOOMS - 1))) for side in (-1, 1))
        rise, fall = ((slope * across / self.spread).sum(1, True) for slope in (behind, ahead))
        found = (rise > 0) & (fall < 0)
        return x.where(found, start), u.where(found[:, 0], torch.nan), behind.lerp(ahead, rise / (rise - fall)) * found

    def hessians(self, x: Tensor) -> Tensor:
        count, dim = x.shape
        axes, nudge = torch.eye(dim, dtype=x.dtype), 1e-4
        # Differences in one batch cost less than d passes of autograd, and ask for no second derivative.
        ahead, behind = (self.inside(x[:, None] + sign * nudge * axes * self.spread) for sign in (1, -1))
        change = self.gradient(torch.cat([behind, ahead]).flatten(0, 1)).view(2, count, dim, dim).diff(dim=0)[0]
        hessian = change / ((ahead - behind) / self.spread).diagonal(dim1=1, dim2=2).clamp(min=nudge)[:, :, None]
        return (hessian + hessian.mT) / 2

    def gaussians(self, x: Tensor) -> Mixture:
        """One on each of these states, as wide as V's curvature there makes it, whatever its sign."""
        curvatures, directions = torch.linalg.eigh(self.hessians(x))
        # No Gaussian is wider than the landscape. Against a wall, p falls off by its slope.
        precision = directions * curvatures.abs().clamp(min=1)[:, None] @ directions.mT
        precision = precision + (self.gradient(x) - self.slope(x)).square().diag_embed()
        factors = self.spread[:, None] * torch.linalg.cholesky(torch.linalg.inv(precision))
        return Mixture(x, factors, x.new_full((len(x),), 1 / len(x)), self.box)

    def curvatures(self, x: Tensor, gradient: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The eigenvalues, rising, and eigenvectors of ∇²U. Across a side that holds a state they are very large."""
        hessian, axes = self.hessians(x), torch.eye(x.shape[1], dtype=x.dtype)
        free = self._along_sides(x, self.gradient(x) if gradient is None else gradient, axes.expand(len(x), -1, -1))
        held = (1 + hessian.abs().sum((1, 2), keepdim=True)) * (axes - free)
        return torch.linalg.eigh(free @ hessian @ free + held)

    def relax(self, strings: Tensor) -> Tensor:
        """Let (k, nodes, d) paths sink into the valleys, with their ends fixed (E, Ren and Vanden-Eijnden, 2002)."""
        strings = self.inside(evenly(strings, self.spread, strings.shape[1]))
        if self.box.dim == 1:
            return strings
        reach = (strings.diff(dim=1) / self.spread).norm(dim=2).mean(1)[:, None, None] / 2
        lengths, last = reach.repeat(1, strings.shape[1] - 2, 1) / 2, torch.zeros_like(strings[:, 1:-1])
        for _ in range(STRING_STEPS):
            inner = strings[:, 1:-1]
            tangent = torch.nn.functional.normalize((strings[:, 2:] - strings[:, :-2]) / self.spread, dim=2)
            slope = self.slope(inner.flatten(0, 1)).view_as(inner)
            across = torch.nn.functional.normalize(slope - (slope * tangent).sum(2, keepdim=True) * tangent, dim=2)
            lengths = (lengths * torch.where((across * last).sum(2, keepdim=True) < 0, 0.5, 1.2)).minimum(reach)
            moved = torch.cat([strings[:, :1], inner - lengths * across * self.spread, strings[:, -1:]], 1)
            strings, last = self.inside(evenly(moved, self.spread, strings.shape[1])), across
        return strings

    def _along_sides(self, x: Tensor, gradient: Tensor, vectors: Tensor) -> Tensor:
        """(n, k, d) vectors, less their parts across the sides that hold each state against its gradient."""
        free = ~((x <= self.lower) & (gradient > 0) | (x >= self.upper) & (gradient < 0))
        vectors = vectors * free[:, None]
        for cut in self.box.cuts:
            normal = torch.nn.functional.normalize(cut[:-1] * self.spread * free, dim=1)
            holds = (x @ cut[:-1] + cut[-1] < 1e-9 * (cut[:-1] * self.spread).norm()) & ((gradient * normal).sum(1) > 0)
            vectors = vectors - (vectors @ normal[:, :, None]) * (normal * holds[:, None])[:, None]
        return vectors
