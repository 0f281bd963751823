"""Whether a simulated path has touched a region between two looks at it.

The path in between is a Brownian bridge. That is drawn at as many times as the region's shape needs, and each piece is
taken as straight. What is left of its wiggles is made up for by a probe to either side of each piece's end: Broadie,
Glasserman and Kou's shift of the boundary, in a form that needs no normal. Of a flat front, the chance is known.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from invdist.dynamics.faces import variance_across
from invdist.passage.flat_fronts import flat_front
from invdist.passage.regions import Region
from invdist.simulation.sde import SDE

PROBE = 0.5627  # In deviations of a piece. A random walk that is probed so far is absorbed as if always watched.
PIECES = 4  # Into which each level cuts a piece. That halves its deviation.
FINE = 8  # A region's width, in deviations of a piece, from which on its sides count as flat.
MOST_LEVELS, MOST_BLIND_LEVELS = 8, 3  # With margins, only the pieces that come near the region are cut again.
MOST_LOOKS = 32
NOISIER = 2  # The most that a walker's noise is allowed for, over the largest variance among some of them.
NEAR = 4.0  # A bridge that ends a and b deviations from a plane touches it with a chance of exp(−2ab).


@dataclass(frozen=True, eq=False)
class Watch:
    """A region, with the times in which the noise carries a path across it where it is entered.

    Attributes:
        through: The least time from its near side to its far one.
        along: The least from edge to edge along the near side.
        entry, spread: The first of the entries, and a well's standard deviations.
        plane: The (a, b) of its `flat_front`, if it has one.
    """

    region: Region
    sde: SDE
    through: float
    along: float
    entry: Tensor
    spread: Tensor
    plane: Tensor | None

    @classmethod
    def at(cls, region: Region, sde: SDE, entries: Tensor, normals: Tensor, spread: Tensor, marks: Tensor) -> "Watch":
        """Measure the region behind these (k, d) entries, with these normals. `marks` are as in `flat_front`."""
        region, covariance = _confined(region, sde), _covariance(sde, entries)
        if region.margins is not None:
            values, slopes = region.margin_slopes(entries)
            own = slopes[torch.arange(len(entries)), values.argmax(1)]
            normals = (own * (own * normals * spread**2).sum(1, True).sign()).where(own.any(1, True), normals)
        rate = float((covariance.diagonal(dim1=1, dim2=2) / spread**2).max())
        # A variable with no noise of its own moves on a straight line between two looks.
        roots = torch.linalg.cholesky(covariance / rate + torch.diag(1e-4 * spread**2))
        inwards = torch.nn.functional.normalize((normals[:, None] @ roots)[:, 0], dim=1)
        axes = torch.eye(sde.dim) - inwards[:, :, None] * inwards[:, None]
        sideways = torch.linalg.eigh(axes)[1][..., 1:].mT @ roots.mT
        inwards = inwards[:, None] @ roots.mT
        depths = region.reaches(entries, inwards)[0]
        middles = entries + depths / 2 * inwards[:, 0]
        middles = middles.where(region(middles)[:, None], entries)
        widths = region.reaches(middles, sideways).sum(0) if sde.dim > 1 else depths.new_tensor(math.inf)
        through, along = (float(sizes.min()) ** 2 / rate for sizes in (depths, widths))
        plane = flat_front(region, sde, entries[0], normals[0], spread, marks)
        return cls(region, sde, through, along, entries[0], spread, plane)

    def changed(self, region: Region, sde: SDE) -> "Watch":
        """Watch a nearly equal region or process in the same way."""
        region, plane = _confined(region, sde), self.plane
        if plane is not None:
            plane = flat_front(region, sde, self.entry, plane[:-1], self.spread, self.entry[None][:0])
        return replace(self, region=region, sde=sde, plane=plane)

    def resolves(self, interval: float) -> bool:
        """Tell whether the finest pieces of such an interval show the region's shape."""
        if self.plane is not None:
            return True
        piece = interval / PIECES ** self._levels(interval)
        return 9 * piece < self.along and (self.region.margins is not None or piece < self.through * MOST_LOOKS**2 / 4)

    def touched(self, start: Tensor, path: Tensor, interval: float, generator: torch.Generator) -> Tensor:
        """Draw whether each walker has touched the region, given its start and its (looks, n, d) states after it."""
        if not len(start):
            return self.region(start)
        states, (looks, count) = torch.cat([start[None], path]).flatten(0, 1), path.shape[:2]
        if self.plane is None:
            return self._bridged(states[:-count], states[count:], interval, generator).view(looks, count).any(0)
        normal, sde = self.plane[:-1], self.sde
        gaps = (-(states @ normal + self.plane[-1])).clamp_(min=0)
        some = torch.cat([self.entry[None], states[:: 1 + len(states) // 256]])
        usual = 2 * sde.eps * interval * float(variance_across(sde, some, normal).nan_to_num(0).max())
        rows = (gaps[:-count] * gaps[count:] <= NOISIER * NEAR * usual).nonzero()[:, 0]
        before, after, products = states[rows], states[rows + count], gaps[rows] * gaps[rows + count]
        variance = 2 * sde.eps * interval * variance_across(sde, (before + after) / 2, normal).nan_to_num(0)
        levels = -torch.rand(len(rows), generator=generator).log()
        found = (products == 0) | (2 * products < levels * variance)
        if (axes := sde.region.walls.any(1) & (normal != 0)).any():  # A reflection moves a path across the plane.
            reach = 2 * NEAR * interval * _covariance(sde, self.entry[None])[0].diagonal()
            bent = torch.stack([((before - wall) * (after - wall) < reach) & axes for wall in sde.region.limits])
            if (bent := bent.any(2).any(0) & (products > 0)).any():
                found[bent] = self._bridged(before[bent], after[bent], interval, generator)
        return torch.zeros(count, dtype=torch.bool).index_fill_(0, rows[found] % count, True)

    def _bridged(self, before: Tensor, after: Tensor, interval: float, generator: torch.Generator) -> Tensor:
        found, walkers = self.region(after), torch.arange(len(after))
        after = self._unreflected(before, before + self.sde.region.shortest(after - before), interval, generator)
        sigma = self.sde.sigma if self.sde.noise is None else self.sde.noise.sigma((before + after) / 2).nan_to_num(0)

        def noise(count: int, duration: float) -> Tensor:
            normal = torch.randn(len(walkers), count, sigma.shape[-1], generator=generator).double()
            return math.sqrt(2 * self.sde.eps * duration) * normal @ (sigma if sigma.ndim == 2 else sigma[walkers]).mT

        for _ in range(self._levels(interval)):
            near = ~found[walkers] & self._is_near(before, after, interval)
            before, after, walkers, interval = before[near], after[near], walkers[near], interval / PIECES
            walk = torch.nn.functional.pad(noise(PIECES, interval).cumsum(1), (0, 0, 1, 0))
            shares = torch.linspace(0, 1, PIECES + 1, dtype=torch.float64)[:, None]
            x = before[:, None] + walk + shares * ((after - before)[:, None] - walk[:, -1:])
            before, after, walkers = x[:, :-1].flatten(0, 1), x[:, 1:].flatten(0, 1), walkers.repeat_interleave(PIECES)
            found[walkers[self.region(after)]] = True
        probes, looks = PROBE * noise(1, interval)[:, 0], math.ceil(4 * math.sqrt(interval / self.through))
        ends = torch.cat([after, after + probes, after - probes])
        looks = 1 if self.region.margins else min(looks, MOST_LOOKS)
        found[walkers.repeat(3)[self.region.met(torch.cat([before, after, after]), ends, looks).isfinite()]] = True
        return found

    def _unreflected(self, before: Tensor, after: Tensor, interval: float, generator: torch.Generator) -> Tensor:
        """Draw which paths came by way of a wall, and give those the mirror images of their ends."""
        if not self.sde.region.walls.any():
            return after
        variances = interval * _covariance(self.sde, before).diagonal(dim1=1, dim2=2)
        aimed = before + interval * self.sde.drift(self.sde.region.clamp(before)).nan_to_num(0, 0, 0)
        for wall in self.sde.region.limits:
            chances = (-2 * (aimed - wall) * (after - wall) / variances).sigmoid()
            after = (2 * wall - after).where(torch.rand(after.shape, generator=generator) < chances, after)
        return after

    def _levels(self, interval: float) -> int:
        most = MOST_BLIND_LEVELS if self.region.margins is None else MOST_LEVELS
        return min(max(math.ceil(math.log(FINE**2 * interval / min(self.along, 1e300), PIECES)), 1), most)

    def _is_near(self, before: Tensor, after: Tensor, interval: float) -> Tensor:
        """Tell which bridges may touch the region, from the distances of their ends by the linearised margins."""
        if self.region.margins is None or not len(before):
            return torch.ones(len(before), dtype=torch.bool)
        values, slopes = self.region.margin_slopes(x := torch.cat([before, after]))
        across = torch.stack([variance_across(self.sde, x, slope) for slope in slopes.unbind(1)], 1).nan_to_num(0)
        variances = 2 * self.sde.eps * interval * across
        variances = variances + (slopes * (after - before).repeat(2, 1)[:, None]).sum(2).square() / NEAR
        first, second = (-values / variances.sqrt()).clamp(min=0).nan_to_num(0).chunk(2)
        return (first * second < NEAR).any(1)


def _confined(region: Region, sde: SDE) -> Region:
    """Take a bridge that strays behind a wall to be on it."""
    return region.after(lambda x: sde.region.wrap(sde.region.clamp(x)))


def _covariance(sde: SDE, x: Tensor) -> Tensor:
    """Compute 2εD, the covariance that the noise adds in a unit of time."""
    return 2 * sde.eps * sde.diffusion_at(x).nan_to_num(0)
