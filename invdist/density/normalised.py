"""The density exp(−V/ε)/Z of a fitted potential, normalised and sampled by importance sampling."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.cluster.vq
import scipy.optimize
import torch
from torch import Tensor

from invdist.box import Box
from invdist.dynamics.portrait import PhasePortrait
from invdist.errors import FitError
from invdist.estimate import Estimate
from invdist.networks.stored import StoredNetwork
from invdist.sampling.cells import Cells
from invdist.sampling.moments import Moments
from invdist.sampling.truncated import Mixture
from invdist.sampling.warped import WarpedMixture
from invdist.seeds import stream
from invdist.settings import dimensions

PARTICLES = 2**16
ADAPTATIONS = 4
METROPOLIS_STEPS, MOST_METROPOLIS_STEPS = 4, 16
UNMOVED = 0.15  # Steps go on until at most this share of the draws are still copies of the particles.
CHUNK = 4096


class Particles(NamedTuple):
    x: Tensor
    log_ratios: Tensor  # Of exp(−V/ε) to the proposal.

    @property
    def weights(self) -> Tensor:
        return self.log_ratios.softmax(0)

    @property
    def effective(self) -> float:
        return 1 / float(self.weights.square().sum())

    def mean(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The expectation of (n, ...) values, and its standard error."""
        weights = self.weights.view(-1, *[1] * (values.ndim - 1))
        values = values.where(weights > 0, 0)
        mean = (weights * values).sum(0)
        return mean, (weights * (values - mean)).square().sum(0).sqrt()


class Labelled(NamedTuple):
    """Weighted states, each with its well. The first `exact` are the nodes of a quadrature, and the rest are drawn."""

    x: Tensor
    log_ratios: Tensor
    labels: Tensor
    exact: int = 0

    def log_masses(self, count: int) -> Tensor:
        """Sum the weights of each of so many labels."""
        return torch.stack([self.log_ratios[self.labels == label].logsumexp(0) for label in range(count)])


@dataclass(frozen=True, eq=False)
class Density:
    network: StoredNetwork
    eps: float
    proposal: Mixture | WarpedMixture  # Its box is the support: where V was solved for, and p is normalised.
    bottom: Tensor  # Where V is lowest.

    @property
    def support(self) -> Box:
        return self.proposal.box

    @cached_property
    def floor(self) -> float:
        return float(self.network(self.bottom[None]).detach())

    def potential(self, x: Tensor) -> Tensor:
        """Beyond the support V is an extrapolation, which is kept from falling into wells of its own."""
        value = torch.cat([self.network(part) for part in x.split(CHUNK)])
        if (outside := ~self.support.contains(x)).any():
            edge = self.network(self.support.wrap(x[outside]).clamp(self.support.lower, self.support.upper))
            value = value.index_put((outside,), value[outside].maximum(edge))
        return value - self.floor

    def gradient(self, x: Tensor) -> Tensor:
        """Compute ∇V, which is differentiable in turn if x is."""
        with torch.enable_grad():
            points = x if x.requires_grad else x.detach().requires_grad_()
            return torch.autograd.grad(self.network(points).sum(), points, create_graph=x.requires_grad)[0]

    def draw(self, count: int, generator: torch.Generator) -> Particles:
        return self.draw_with_heights(count, generator)[0]

    def draw_with_heights(self, count: int, generator: torch.Generator) -> tuple[Particles, Tensor]:
        x = self.proposal.sample(count, generator)
        heights = self.potential(x) / self.eps
        log_proposal = torch.cat([self.proposal.log_density(part) for part in x.split(CHUNK)])
        log_ratios = (-heights - log_proposal).nan_to_num(-torch.inf, neginf=-torch.inf)
        return Particles(x, log_ratios.masked_fill(self.support.behind_cuts(x), -torch.inf)), heights

    @cached_property
    def particles(self) -> Particles:
        return self.draw(PARTICLES, stream(0, "particles"))

    @cached_property
    def log_normaliser(self) -> Estimate:
        log_z = float(self.particles.log_ratios.logsumexp(0)) - math.log(PARTICLES)
        return Estimate(log_z, math.sqrt(max(1 / self.particles.effective - 1 / PARTICLES, 0)))

    def mean(self, function: Callable[[Tensor], Tensor], values: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of a function that has these values at the particles, and its standard error."""
        return self.particles.mean(values)

    def binned(self, axes: Sequence[int], edges: Sequence[np.ndarray]) -> np.ndarray | None:
        """The probability in bins of some variables, if there is a better way to it than counting draws."""
        return None

    def labelled(self, particles: Particles, basins: Callable[[Tensor], Tensor]) -> Labelled:
        """Give states to weigh some basins with: these particles, unless there are better ones."""
        return Labelled(*particles, basins(particles.x))

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        """Resample the particles, then part the repeated ones by Metropolis steps to fresh proposals."""
        chosen = torch.multinomial(self.particles.weights, count, replacement=True, generator=generator)
        x, log_ratios = (part[chosen] for part in self.particles)
        moved = torch.zeros(count, dtype=torch.bool)
        for step in range(MOST_METROPOLIS_STEPS):
            if step >= METROPOLIS_STEPS and (moved.double().mean() > 1 - UNMOVED or count < self.particles.effective):
                break
            trials = self.draw(max(count, 1024), generator)
            order = torch.randperm(len(trials.x), generator=generator)[:count]
            accept = torch.rand(count, generator=generator).log() < trials.log_ratios[order] - log_ratios
            moved |= accept
            x, log_ratios = (
                trials.x[order].where(accept[:, None], x),
                trials.log_ratios[order].where(accept, log_ratios),
            )
        return x


def normalised(network: StoredNetwork, eps: float, support: Box, portrait: PhasePortrait, walkers: Tensor) -> Density:
    """Adapt a proposal to the potential, and find its minimum. `walkers` are states of the process in the wells."""
    landmarks = support.wrap(torch.cat([walkers, *(a.orbit for a in portrait.attractors)]))
    landmarks = landmarks.clamp(support.lower, support.upper)
    heights = network(landmarks)
    if not heights.isfinite().all():
        raise FitError("The fit diverged: V is not finite. Try another seed, or check that the drift is smooth.")
    proposal = _first_proposal(eps, support, portrait, walkers)
    density = Density(network, eps, proposal, landmarks[heights.argmin()])
    generator, even = stream(0, "proposal"), proposal.shares
    for _ in range(ADAPTATIONS):
        x, log_ratios = density.draw(PARTICLES // 8, generator)
        # Half the draws follow the mass. The other half keep a rare well as well measured as a likely one.
        mass = log_ratios.softmax(0) @ proposal.log_components(x).softmax(1)
        proposal = replace(proposal.refitted(x, log_ratios, 1 + 1 / support.dim), shares=(even + mass) / 2)
        density = replace(density, proposal=proposal)
    x = torch.cat([x, landmarks])
    bottom = _descend(density, x[network(x).argmin()], walkers.std(0))
    return replace(density, proposal=proposal.with_tails(), bottom=bottom)


def normalised_on(
    network: StoredNetwork, eps: float, support: Box, states: Tensor, proposal: WarpedMixture | None = None
) -> Density:
    """The same for a thin, curved or skewed density, of which `states` (n, d) are roughly a sample.

    The states only shape the proposal, unless one is given. Every draw is then weighed by V, which alone decides.
    """
    states = states[support.contains(states)]
    proposal = proposal or WarpedMixture.fitted(states, support, stream(0, "proposal"))
    density = Density(network, eps, proposal, states[0])
    return replace(density, bottom=lowest_point(density, states[:: 1 + len(states) // 20_000]))


def lowest_point(density: Density, x: Tensor) -> Tensor:
    """The minimum of V that the lowest of these states descends to."""
    if not (heights := density.network(x)).isfinite().all():
        raise FitError("The fit diverged: V is not finite. Try another seed, or check that the drift is smooth.")
    return _descend(density, x[heights.argmin()], x.std(0))


def _first_proposal(eps: float, support: Box, portrait: PhasePortrait, walkers: Tensor) -> Mixture:
    """The linearised process at each point attractor, clusters of the walkers, and one Gaussian over everything."""
    dim, spread = support.dim, walkers.std(0)
    parts = [(walkers.mean(0), 2 * torch.cov(walkers.T).view(dim, dim))]
    for attractor, covariance in zip(portrait.attractors, portrait.covariances, strict=True):
        if covariance is not None and support.contains(attractor.orbit[0]):
            parts.append((attractor.orbit[0], eps * covariance))
    curved = any(attractor.kind != "point" for attractor in portrait.attractors)
    count = 16 if curved else 6 if dim <= dimensions.UNIFORM_POINTS else len(portrait.attractors) + 1
    clusters = Moments.of_clusters(
        walkers, Cells.of(walkers, count, stream(0, "clusters")).labels(walkers), 2 * dim + 3
    )
    parts += zip(clusters.means, clusters.covariances, strict=True)
    means, covariances = (torch.stack(column) for column in zip(*parts, strict=True))
    factors = torch.linalg.cholesky(covariances + 1e-10 * torch.diag(spread**2))
    return Mixture(means, factors, torch.full((len(parts),), 1 / len(parts), dtype=torch.float64), support)


def _descend(density: Density, start: Tensor, spread: Tensor) -> Tensor:
    def height(offset: object) -> tuple[float, object]:
        x = (start + spread * torch.as_tensor(offset))[None]
        return float(density.potential(x)) / density.eps, (spread * density.gradient(x)[0] / density.eps).numpy()

    lower, upper = (((side - start) / spread).numpy() for side in (density.support.lower, density.support.upper))
    bounds = scipy.optimize.Bounds(lower, upper)
    options = {"ftol": 1e-14, "gtol": 1e-8, "maxfun": 500}
    found = scipy.optimize.minimize(height, 0 * lower, jac=True, bounds=bounds, options=options)
    end = start + spread * torch.from_numpy(found.x)
    return start if density.support.behind_cuts(end) else end
