"""Whether a simulated path has touched a region between two looks at it.

The path in between is a Brownian bridge. That is drawn at as many times as the region's shape needs, and each piece is
taken as straight. What is left of its wiggles is made up for by a probe to either side of each piece's end: Broadie,
Glasserman and Kou's shift of the boundary, in a form that needs no normal. Of a half-space, the chance is known.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from invdist.dynamics.faces import variance_across
from invdist.passage.regions import Region
from invdist.seeds import stream
from invdist.simulation.sde import SDE

PROBE = 0.5627  # In deviations of a piece. A random walk that is probed so far is absorbed as if always watched.
PIECES = 4  # Into which each level cuts a piece. That halves its deviation.
FINE = 8  # A region's width, in deviations of a piece, from which on its sides count as flat.
MOST_LEVELS, MOST_BLIND_LEVELS = 8, 3  # With margins, only the pieces that come near the region are cut again.
MOST_LOOKS = 32
REACHES = 2 ** torch.arange(-6, 6, 0.0625, dtype=torch.float64)  # Of the probes, in spreads of a well.
NEAR = 4.0  # A bridge that ends a and b deviations from a plane touches it with a chance of exp(−2ab).


@dataclass(frozen=True, eq=False)
class Watch:
    """A region, with the times in which the noise carries a path across it where it is entered.

    Attributes:
        through: The least time from its near side to its far one.
        along: The least from edge to edge along the near side.
        probes: States around the entries, near and far, at which a region is tried for being a half-space.
        plane: If it is one, the (a, b) of a·x + b > 0.
    """

    region: Region
    sde: SDE
    through: float
    along: float
    probes: Tensor
    plane: Tensor | None

    @classmethod
    def at(cls, region: Region, sde: SDE, entries: Tensor, normals: Tensor, spread: Tensor) -> "Watch":
        """Measure the region behind these (k, d) entries, whose planes have these normals. `spread` is a well's."""
        normal = torch.randn(len(REACHES), len(entries), sde.dim, generator=stream(0, "plane"), dtype=torch.float64)
        probes = torch.cat([entries, (entries + REACHES[:, None, None] * spread * normal).flatten(0, 1)])
        plane, region, covariance = _plane(region, sde, probes), _confined(region, sde), _covariance(sde, entries)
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
        return cls(region, sde, float(depths.min()) ** 2 / rate, float(widths.min()) ** 2 / rate, probes, plane)

    def changed(self, region: Region, sde: SDE) -> "Watch":
        """Watch a nearly equal region or process in the same way."""
        return replace(self, region=_confined(region, sde), sde=sde, plane=_plane(region, sde, self.probes))

    def resolves(self, interval: float) -> bool:
        """Tell whether the finest pieces of such an interval show the region's shape."""
        piece = interval / PIECES ** self._levels(interval)
        return 9 * piece < self.along and (self.region.margins is not None or piece < self.through * MOST_LOOKS**2 / 4)

    def touched(self, before: Tensor, after: Tensor, interval: float, generator: torch.Generator) -> Tensor:
        """Draw whether each path has touched the region, given its (n, d) states at the two ends of an interval."""
        if not len(after):
            return self.region(after)
        if self.plane is None:
            return self._bridged(before, after, interval, generator)
        normal, sde = self.plane[:-1], self.sde
        first, second = (-(x @ normal + self.plane[-1]) for x in (before, after))
        variance = 2 * sde.eps * interval * variance_across(sde, (before + after) / 2, normal).nan_to_num(0)
        levels = torch.empty_like(first).exponential_(generator=generator)
        found = (second <= 0) | (2 * first * second < levels * variance)
        if (axes := sde.region.walls.any(1) & (normal != 0)).any():  # A reflection moves a path across the plane.
            reach = 2 * NEAR * interval * _covariance(sde, self.probes[:1])[0].diagonal()
            bent = torch.stack([((before - wall) * (after - wall) < reach) & axes for wall in sde.region.limits])
            is_near = first.minimum(second).square() < 4 * NEAR * variance
            if len(rows := (bent.any(2).any(0) & is_near).nonzero()[:, 0]):
                found[rows] = self._bridged(before[rows], after[rows], interval, generator)
        return found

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
        for wall in self.sde.region.limits:
            chances = (-2 * (before - wall) * (after - wall) / variances).sigmoid()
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


def _plane(region: Region, sde: SDE, probes: Tensor) -> Tensor | None:
    """Find the plane of a region whose one margin is linear at all of these states."""
    if region.margins is None or sde.region.has_angles:
        return None
    values, slopes = region.margin_slopes(probes)
    if values.shape[1] > 1 or not slopes.any() or not torch.allclose(slopes, slopes[:1], rtol=1e-9, atol=0):
        return None
    offsets = values[:, 0] - probes @ slopes[0, 0]
    is_whole = ((offsets - offsets[0]).abs() <= 1e-9 * (probes.abs() @ slopes[0, 0].abs())).all()  # It has no steps.
    return torch.cat([slopes[0, 0], offsets[:1]]) if is_whole else None


def _confined(region: Region, sde: SDE) -> Region:
    """Take a bridge that strays behind a wall to be on it."""
    return region.after(lambda x: sde.region.wrap(sde.region.clamp(x)))


def _covariance(sde: SDE, x: Tensor) -> Tensor:
    """Compute 2εD, the covariance that the noise adds in a unit of time."""
    return 2 * sde.eps * sde.diffusion_at(x).nan_to_num(0)
