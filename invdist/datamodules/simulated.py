"""States of the simulated SDE, as the simulation-led objective takes them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from invdist.datamodules.base import StepData
from invdist.datamodules.pool import Pool
from invdist.networks.valley import ValleyNetwork
from invdist.sampling.gaussians import Gaussians
from invdist.sampling.warped import WarpedMixture
from invdist.seeds import stream
from invdist.simulation.derivatives import with_divergence
from invdist.simulation.sde import SDE

STEPS_AT_ONCE = 20  # The Trainer's own work for one step would cost a third of one.
CONTRASTED = 256  # States, and as many noise samples, in one step.
COLLOCATED, PROJECTED = 96, 384
HIGHEST_FLOOR, FLOOR_MARGIN = 35, 3  # In U. The margin keeps the floor clear of where the states have their say.
ANYWHERE = 0.1  # The share of the noise samples that are uniform, since the residual may dig a hole far from any state.
EQUATION_POINTS = 60_000  # Where each one needs a matrix D of its own.


class ContrastBatch(NamedTuple):
    """States, then as many noise samples, for each step. The log odds of being a state are offset − U + constant."""

    u: Tensor
    offset: Tensor


class EquationTerms(NamedTuple):
    """The equation at some points, in the network's coordinates and with ε taken into D = sᵀs."""

    u: Tensor
    drift: Tensor  # f̃
    s: Tensor  # (n, m, d), or (1, m, d) if it is the same everywhere.
    velocity: Tensor  # f̃ − div D
    divergence: Tensor  # Of f̃.
    speed: Tensor  # |f̃|² in the metric of D⁻¹.
    rarity: Tensor  # See `Pool`.


class SimulatedData(StepData):
    """Simulated states, noise samples from a mixture that was fitted to them, and the equation at some of both.

    Args:
        hot: States at higher ε, for the residual. They climb the stiff directions, which splitting cannot: along
            those a walker has fallen back before it is next split.
        equation: "residual", "projection" or "none": what the objective will ask of the equation.
    """

    def __init__(
        self,
        sde: SDE,
        pool: Pool,
        hot: Tensor,
        mixture: WarpedMixture,
        network: ValleyNetwork,
        equation: str,
        seed: int,
    ) -> None:
        super().__init__()
        self.seed, self.equation, generator = seed, equation, stream(seed, "decoys")
        box, share = mixture.box, ANYWHERE if equation == "residual" else 0.0
        anywhere = box.uniform(round(share * len(pool.x)), generator)
        noise_samples = torch.cat([mixture.sample(len(pool.x) - len(anywhere), generator), anywhere])
        noise_samples = noise_samples[mixture.box.contains(noise_samples)]

        def contrast(x: Tensor) -> ContrastBatch:
            even = x.new_tensor(share).log() - box.widths.log().sum()
            log_noise = torch.logaddexp(mixture.log_density(x) + math.log(1 - share), even)
            offset = pool.lift(x) - log_noise - torch.cat([network.baseline(part) for part in x.split(2048)])
            return ContrastBatch(network.standard(x).float(), offset.float())

        self.states, self.noise_samples = contrast(pool.x), contrast(noise_samples)
        if equation == "none" and len(hot):
            floor = _steep_floor(pool.x, hot, network, generator).float()
            floors = ContrastBatch(network.standard(hot).float(), floor)
            self.noise_samples = ContrastBatch(
                *(torch.cat(pair) for pair in zip(self.noise_samples, floors, strict=True))
            )
        self.coefficients = None
        if equation == "residual":
            points = torch.cat([pool.x[: max(len(hot), 1000)], hot])
            self.coefficients = _coefficients(sde, points, network, pool.rarity(points))
        elif equation == "projection":
            self.coefficients = _coefficients(
                sde, pool.x[: None if sde.noise is None else EQUATION_POINTS], network, None
            )

    def batch(self, step: int) -> tuple[ContrastBatch, EquationTerms | None]:
        generator = stream(self.seed, "simulated states", step)

        def chosen(parts: tuple[Tensor, ...], count: int) -> list[Tensor]:
            rows = torch.randint(len(parts[0]), (STEPS_AT_ONCE * count,), generator=generator)
            return [part.index_select(0, rows) if len(part) > 1 else part for part in parts]

        pairs = zip(chosen(self.states, CONTRASTED), chosen(self.noise_samples, CONTRASTED), strict=True)
        contrast = ContrastBatch(*(_interleaved(*pair) for pair in pairs))
        count = COLLOCATED if self.equation == "residual" else PROJECTED
        return contrast, self.coefficients and EquationTerms(*chosen(self.coefficients, count))


class ContrastData(StepData):
    """States and noise samples, in the network's coordinates, whose log odds are the network's value alone."""

    def __init__(self, states: Tensor, noise: Tensor, seed: int) -> None:
        super().__init__()
        self.parts, self.seed = (states.float(), noise.float()), seed

    def batch(self, step: int) -> tuple[ContrastBatch, None]:
        generator, count = stream(self.seed, "contrast", step), STEPS_AT_ONCE * CONTRASTED
        u = _interleaved(*(part[torch.randint(len(part), (count,), generator=generator)] for part in self.parts))
        return ContrastBatch(u, u.new_zeros(len(u))), None


def _interleaved(states: Tensor, noise: Tensor) -> Tensor:
    """Give each of the optimiser's steps its states, and then its noise samples."""
    return torch.cat([part.unflatten(0, (STEPS_AT_ONCE, -1)) for part in (states, noise)], 1).flatten(0, 1)


def _steep_floor(x: Tensor, hot: Tensor, network: ValleyNetwork, generator: torch.Generator) -> Tensor:
    """Offsets that treat the hot states as noise samples, and so raise U beyond x as steeply as Gaussian tails.

    The residual has a second, flat solution there, fed through the edge. From above it finds the true one.
    """
    gaussians = Gaussians.fitted(network.standard(x), 32, generator)
    heights = -torch.cat([gaussians.log_density(part) for part in network.standard(hot).split(2048)])
    return heights.clamp(max=heights.min() + HIGHEST_FLOOR) + network.spread.log().sum() - FLOOR_MARGIN


def _coefficients(sde: SDE, x: Tensor, network: ValleyNetwork, rarity: Tensor | None) -> EquationTerms:
    """Evaluate the equation's coefficients; without a `rarity`, only those that the projection needs."""
    spread, unused = network.spread, x.new_zeros(1)
    diffusion = sde.eps * sde.diffusion_at(x[:1] if sde.noise is None else x) / spread.outer(spread)
    sizes, axes = torch.linalg.eigh(diffusion.nan_to_num(0, 0, 0))
    s = (axes * sizes.clamp(min=0).sqrt()[:, None]).mT
    if rarity is None:
        drift = torch.cat([sde.flux_drift(part) for part in x.split(8192)]) / spread
        finite, parts = drift.isfinite().all(1), (network.standard(x), drift, s, *[unused] * 4)
    else:
        drift, divergence = with_divergence(sde.flux_drift, x)
        velocity, drift = (2 * drift - sde.drift(x)) / spread, drift / spread
        # A direction with no noise of its own still gets some through the drift, and must not take all the weight.
        speed = ((drift[:, None] @ axes)[:, 0].square() / (sizes + 0.02 * sizes.mean(1, keepdim=True))).sum(1)
        finite = (divergence + speed + velocity.sum(1)).float().isfinite()
        parts = (network.standard(x), drift, s.expand(len(x), -1, -1), velocity, divergence, speed, rarity)
    return EquationTerms(*((part[finite] if len(part) > 1 else part).float() for part in parts))
