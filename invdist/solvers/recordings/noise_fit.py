"""The noise of a recording: whether it depends on the state, and how εD is split into ε and D."""

import copy
from dataclasses import dataclass

import torch
from torch import Tensor

from invdist.checks import Check
from invdist.datamodules.drift_data import NoisyData
from invdist.datamodules.time_blocks import Whole
from invdist.networks.fields import NoiseNetwork, SmoothField
from invdist.objectives.drift.residuals import Residuals
from invdist.objectives.fields import FOLDS, MAX_STEPS, NoiseLikelihood
from invdist.seeds import stream
from invdist.settings import dimensions
from invdist.simulation.noise import StateNoise
from invdist.solvers.inputs import Recorded
from invdist.solvers.loop import train
from invdist.solvers.task import Task

MOST_TRANSITIONS = 200_000  # They give D(x) to a few percent, and more would only be slower.
NEGLIGIBLE = 0.04  # A relative variation of D that is not worth a slower solver; a finite step alone makes some.


@dataclass(frozen=True, eq=False)
class FittedNoise:
    """ε and D, with what is to be said of them.

    Attributes:
        eps: As given, or learned.
        diffusion: D, or its mean over the data.
        sigma: σ(x), or None if it is constant.
        checks: Of the residuals, and of a given noise.
        notes: For the landscape.
    """

    eps: float
    diffusion: Tensor
    sigma: NoiseNetwork | None
    checks: list[Check]
    notes: list[str]

    @property
    def state_noise(self) -> StateNoise | None:
        return None if self.sigma is None else StateNoise(self.sigma)


def fit_noise(residuals: Residuals, data: NoisyData, recorded: Recorded, task: Task) -> FittedNoise:
    """The data show only the product εD. What is given of ε and σ is kept; with neither, D's mean diagonal is 1."""
    given, product, evened, notes = recorded.diffusion, residuals.noise(), None, []
    constant = given is not None or task.options.noise == "constant"
    if (sigma := None if constant else _state_noise(residuals, data, task)) is not None:
        product, evened, contrast = _summary(sigma, residuals)
        notes.append(f"The noise depends on the state: its variance differs {contrast:.2g}-fold across the data.")
    eps, checks = task.options.eps, residuals.checks(evened)
    if eps is None:
        eps = _strength(product, given)
        scaled = ", with D scaled to a mean diagonal of 1" if given is None else ""
        notes.insert(0, f"The data give eps = {eps:.4g}{scaled}.")
    if sigma is not None:
        sigma = copy.deepcopy(sigma)
        sigma.sizes /= eps**0.5
    if given is not None:
        scale, counted = product.diagonal().clamp(min=1e-300).sqrt(), (given.diagonal() > 0).double()
        mismatch = ((eps * given - product) / scale.outer(scale) * counted.outer(counted)).abs().max()
        advice = "The data show other noise than was given. Leave out sigma, and it is learned from them."
        checks.append(
            Check.at_most(
                "mismatch of the given noise",
                mismatch,
                0.1,
                advice,
                meaning="The relative difference between the given noise and the data's",
            )
        )
    if residuals.measurement_noise.any():
        sizes = zip(recorded.trajectories.names, residuals.measurement_noise, strict=True)
        listed = ", ".join(f"{name}: {size:.2g}" for name, size in sizes)
        notes.append(f"Measurement noise was found and allowed for. Its standard deviations are {listed}.")
    return FittedNoise(eps, diffusion_of(product, given, task.options.eps, eps), sigma, checks, notes)


def diffusion_of(product: Tensor, given: Tensor | None, given_eps: float | None, eps: float) -> Tensor:
    """The D that goes with this εD, when V is measured in units of `eps`."""
    if given is None:
        return product / eps
    return given if given_eps is not None else given * _strength(product, given) / eps


def _strength(product: Tensor, given: Tensor | None) -> float:
    if given is None:
        return float(product.diagonal().mean())
    return float((product.diagonal() / given.diagonal())[given.diagonal() > 0].mean())


def _state_noise(residuals: Residuals, data: NoisyData, task: Task) -> NoiseNetwork | None:
    """A σ(x) whose σσᵀ is εD, or None where held-out data are content with a constant."""
    (places, _, usable), product = residuals.instruments(), residuals.noise()
    chance = torch.rand(len(places), generator=stream(task.options.seed, "noise"))
    rows = usable & (chance < MOST_TRANSITIONS / len(places))
    dim, sizes, insist = len(product), product.diagonal().clamp(min=1e-100).sqrt(), task.options.noise == "state"
    variances, axes = torch.linalg.eigh(product / sizes.outer(sizes))
    pairs = dim * (dim - 1) // 2 if dim <= dimensions.FITTED_CORRELATIONS and variances[0] > 1e-2 else 0
    field = SmoothField.over(places[rows], data.periods, dim + pairs)
    network = NoiseNetwork(field.shape())
    network.field, network.sizes, network.root = field, sizes, axes * variances.clamp(min=0).sqrt()

    batch = Whole(places[rows], residuals.values[rows], data.transitions.dt[rows], data.group[rows] % FOLDS)
    train(NoiseLikelihood(network, residuals.measurement_noise, insist), batch, task.session, "noise", MAX_STEPS)
    return network if insist or field(places[rows]).std(0).max() > NEGLIGIBLE else None


def _summary(sigma: NoiseNetwork, residuals: Residuals) -> tuple[Tensor, Tensor, float]:
    """The mean of εD, the residuals as that constant noise would make them, and how far a variance ranges."""
    places, dt = residuals.instruments()[0], residuals.transitions.dt
    some = sigma(places[:: 1 + len(places) // 50_000])
    local = some @ some.mT
    product, blur = local.mean(0), residuals.measurement_noise.square().diag()
    floor = (1e-4 * residuals.values.square().mean(0)).diag()  # For directions with no noise of their own.

    def root(noise: Tensor, dt: Tensor) -> Tensor:
        return torch.linalg.cholesky(2 * (dt[:, :, None] * noise + blur) + floor)

    evened = []
    for x, r, step in zip(*(part.split(8192) for part in (places, residuals.values, dt)), strict=True):
        white = torch.linalg.solve_triangular(root((s := sigma(x)) @ s.mT, step), r[:, :, None], upper=False)
        evened.append((root(product, step) @ white)[:, :, 0])
    low, high = local.diagonal(dim1=1, dim2=2).quantile(local.new_tensor([0.02, 0.98]), 0)
    return product, torch.cat(evened), float((high / low).max())
