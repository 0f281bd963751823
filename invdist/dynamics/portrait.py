"""The phase portrait: the attractors, and the saddles between them."""

from dataclasses import dataclass, replace
from itertools import combinations

import scipy.linalg
import torch
from torch import Tensor

from invdist.box import Box
from invdist.dynamics.attractors import MOST_ROTATIONS, Attractor, basins, distances, find_attractors, is_still_creeping
from invdist.errors import InputError
from invdist.seeds import stream
from invdist.simulation.flow import Flow, StiffFlow, evenly
from invdist.simulation.sde import SDE, diffusion_on
from invdist.simulation.stiffness import is_stiff

PATH_POINTS = 60
WARM = 5  # In ε: about the hottest walkers' noise, which is what carries them as high as V matters.
SLOW_BESIDE_FAST = 30  # A ratio of rates from which some hundreds of explicit steps may end short of an attractor.
MUCH_SLOWER = 4  # Within this factor, the margins of the walk and of the flow cover an error in the rate.


@dataclass(frozen=True, eq=False)
class Saddle:
    position: Tensor
    rate: float  # Its one unstable eigenvalue.
    ends: tuple[int, int]  # The attractors that its unstable manifold leads to,
    paths: Tensor  # along these two paths, (2, k, d), whose angles run on past the period.


@dataclass(frozen=True, eq=False)
class PhasePortrait:
    flow: Flow
    attractors: list[Attractor]
    saddles: list[Saddle]
    covariances: list[Tensor | None]  # Of the linearised process at each point attractor, for ε = 1.
    escaping: Tensor  # The starts that ran off to infinity.

    @property
    def slowest_rate(self) -> float:
        """The slowest rate of relaxation in a typical well. One close to its bifurcation does not count."""
        return float(torch.tensor([attractor.rate for attractor in self.attractors]).median())

    def basins(self, x: Tensor) -> Tensor:
        return basins(self.flow, x, self.attractors)

    def barrier_estimate(self) -> float | None:
        """The highest barrier, roughly: a cubic well rises a third as far as its parabola does."""
        heights = []
        for saddle in self.saddles:
            rises = []
            for end in saddle.ends:
                if (covariance := self.covariances[end]) is not None:
                    offset = self.flow.box.shortest(saddle.position - self.attractors[end].orbit[0])
                    rises.append(float(offset @ torch.linalg.solve(covariance, offset)) / 6)
            heights += rises
        return max(heights, default=None)


def find_phase_portrait(sde: SDE, starts: Tensor, kind: type[Flow] = Flow) -> PhasePortrait:
    """The attractors that the drift leads to from `starts`, (n, d), and the saddles between them."""
    flow = kind.of(sde, rate=None if sde.drift(starts).any() else _mixing_rate(sde, starts))
    attractors, escaped = find_attractors(flow, starts)
    may_be_cut_short = kind is Flow and not escaped.all() and is_stiff(sde, starts, SLOW_BESIDE_FAST)
    if may_be_cut_short and (not attractors or any(is_still_creeping(flow, one, attractors) for one in attractors)):
        return find_phase_portrait(sde, starts, StiffFlow)
    if not attractors:
        raise InputError(
            "The system has no invariant distribution here: no trajectory from the domain settles. "
            "Check the signs in the drift, or confine the system with walls=True."
        )
    orbits = [attractor.orbit for attractor in attractors if attractor.kind != "point"]
    chatters = len(orbits) > MOST_ROTATIONS and is_stiff(sde, torch.cat(orbits))  # No saddle joins such false cycles.
    saddles, attractors = ([], attractors) if chatters else _find_saddles(flow, attractors, starts)
    if len(attractors) > 1 and not saddles and not orbits and may_be_cut_short:
        saddles, attractors = _find_saddles(flow := StiffFlow.of(sde, rate=flow.rate), attractors, starts)
    covariances = [_covariance(sde, a) for a in attractors]
    if len(attractors) == 1 and covariances[0] is not None:
        attractors = [_with_effective_rate(sde, attractors[0], covariances[0])]
    return PhasePortrait(flow, attractors, saddles, covariances, starts[escaped])


def _with_effective_rate(sde: SDE, attractor: Attractor, covariance: Tensor) -> Attractor:
    """Where the drift saturates, or presses on a wall, the well relaxes far more slowly than its very bottom does.

    The linearised Gaussian is stretched until the drift's mean pull balances the noise. A linear drift needs none.
    """
    bottom, root = attractor.orbit, torch.linalg.cholesky(covariance)
    normal = torch.randn(64, sde.dim, generator=stream(0, "pace"), dtype=torch.float64)
    stretches = 2 ** torch.arange(24, dtype=torch.float64)
    offsets = (WARM * sde.eps * stretches).sqrt()[:, None, None] * torch.cat([normal, -normal]) @ root.T
    x = sde.region.reflect((bottom + offsets).flatten(0, 1), sde.diffusion)
    precision = torch.cholesky_inverse(root)
    pulls = -((x - bottom) @ precision * sde.drift(x)).sum(1).view(len(stretches), -1).nanmean(1)
    rates = (precision * diffusion_on(sde, bottom)).sum()  # The sum of the linear ones.
    balanced = (pulls > WARM * sde.eps * rates).nonzero()[:, 0]
    if not len(balanced) or sde.region.has_angles:
        return attractor
    rate = float(rates / sde.dim / stretches[balanced[0]])
    slower = stretches[balanced[0]] > MUCH_SLOWER and rate < attractor.rate / MUCH_SLOWER
    return replace(attractor, rate=rate) if slower else attractor


def _mixing_rate(sde: SDE, x: Tensor) -> float:
    """Estimate the rate at which the noise alone mixes the region, for a process with no drift."""
    variances = sde.diffusion_at(x).diagonal(dim1=1, dim2=2).nanmean(0)
    return float(sde.eps * (variances * (torch.pi / sde.region.widths) ** 2).max())


def spread_starts(region: Box, count: int, generator: torch.Generator) -> Tensor:
    """Uniform states, half of them drawn in towards the origin, near which many models have their small basins."""
    x = region.uniform(count, generator)
    origin = torch.zeros_like(region.lower).clamp(region.lower, region.upper)
    pull = torch.rand(count // 2, 1, generator=generator, dtype=x.dtype) ** 2
    pull = pull.where(~region.periodic, 1)
    x[: count // 2] = origin + pull * (x[: count // 2] - origin)
    return region.clamp(x)


def _covariance(sde: SDE, attractor: Attractor) -> Tensor | None:
    if attractor.jacobian is None:
        return None
    widths = sde.region.widths
    scale = widths.outer(widths)
    slopes = attractor.jacobian * widths / widths[:, None]
    diffusion = diffusion_on(sde, attractor.orbit).reshape(sde.dim, sde.dim).nan_to_num(0, 0, 0)
    solved = scipy.linalg.solve_continuous_lyapunov(slopes.numpy(), -2 * (diffusion / scale).numpy())
    covariance = torch.from_numpy(solved + solved.T) / 2
    variances = torch.linalg.eigvalsh(covariance)
    if variances[0] <= 1e-13 * variances[-1] and sde.has_full_noise(attractor.orbit):  # It is only very thin.
        covariance = covariance + (1e-13 * variances[-1] - variances[0].clamp(max=0)) * torch.eye(sde.dim)
    elif variances[0] <= 1e-13 * variances[-1]:
        raise InputError(
            "The noise does not spread in every direction around the attractor at "
            f"{[round(v, 4) for v in attractor.orbit[0].tolist()]}, so the distribution has no density. "
            "Give sigma an entry for each variable that no noisy variable drives."
        )
    return covariance * scale


def _find_saddles(flow: Flow, attractors: list[Attractor], starts: Tensor) -> tuple[list[Saddle], list[Attractor]]:
    """The saddles, and the attractors with any new ones that the saddles lead to."""
    if len(attractors) == 1:
        return [], attractors
    points, slopes = flow.rest_points(torch.cat([_near_boundaries(flow, attractors), starts[::3]]), 25)
    return saddles_among(flow, attractors, points, slopes)


def saddles_among(
    flow: Flow, attractors: list[Attractor], points: Tensor, slopes: Tensor, explore: bool = True
) -> tuple[list[Saddle], list[Attractor]]:
    """Pick the saddles that join two attractors from these rest points. With `explore`, add new attractors too."""
    values, vectors = torch.linalg.eig(slopes)
    one_exit = (values.real > 0).sum(1) == 1
    if not one_exit.any():
        return [], attractors
    points, values, vectors = points[one_exit], values[one_exit], vectors[one_exit]
    rates, exits = values.real.max(1)
    direction = vectors[torch.arange(len(points)), :, exits].real
    nudge = 1e-3 * direction / (direction / flow.box.widths).norm(dim=1, keepdim=True)
    paths = flow.trace(flow.box.clamp(torch.cat([points + nudge, points - nudge])), 150)[0]
    astray = distances(flow, paths[:, -1], attractors).amin(1) > 0.01
    if explore and astray.any():
        more = find_attractors(flow, paths[astray, -1])[0]
        attractors = attractors + [a for a in more if distances(flow, a.orbit, attractors).min() > 0.01]
    ends = basins(flow, paths[:, -1], attractors).where(~flow.escaped(paths[:, -1]), -1).view(2, -1).T.tolist()
    saddles = [
        Saddle(
            point,
            float(rates[i]),
            (ends[i][0], ends[i][1]),
            evenly(torch.cat([point.expand(2, 1, -1), paths[i :: len(points)]], 1), flow.box.widths, PATH_POINTS),
        )
        for i, point in enumerate(points)
        if ends[i][0] != ends[i][1] and min(ends[i]) >= 0
    ]
    return saddles, attractors


def _near_boundaries(flow: Flow, attractors: list[Attractor]) -> Tensor:
    """Guesses of saddles: where the lines between attractors change basin, and where the flow takes those points."""
    pairs = list(combinations([attractor.orbit[0] for attractor in attractors], 2))[:120]
    first, second = (torch.stack(side)[:, None] for side in zip(*pairs, strict=True))
    if flow.box.has_angles:
        second = first + flow.box.shortest(second - first)
    # An even count has no midpoint, which between symmetric wells is a saddle, and would be followed in vain.
    fractions = torch.linspace(0, 1, 18, dtype=first.dtype)[:, None]
    for _ in range(2):
        line = first + fractions * (second - first)
        labels = basins(flow, line.flatten(0, 1), attractors).view(line.shape[:2])
        changes = labels.diff() != 0
        if not changes.any():
            break
        first, second = line[:, :-1][changes][:200, None], line[:, 1:][changes][:200, None]
    crossings = (first + second)[:, 0] / 2
    paths = flow.trace(crossings, 30)[0]
    return flow.distinct(torch.cat([crossings, paths[:, 3::4].flatten(0, 1)]), 0.01)[:400]
