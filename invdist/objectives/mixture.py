"""Fit a mixture of Gaussians to where a stationary recording spends its time, by expectation and maximisation."""

import warnings
from collections.abc import Sequence
from typing import Any

import scipy.cluster.vq
import torch
from torch import Tensor

from invdist.angles import centre_and_spread
from invdist.datamodules.time_blocks import WORTHWHILE, fold_weights, typical_gain
from invdist.networks.gaussians import MixturePotential
from invdist.objectives.base import Objective

SIZES = (1, 2, 3, 4, 6, 9, 13, 19, 28, 40)  # Components. Each half again as many, since the gain falls off fast.
PATIENCE = 2  # Sizes without a gain.
ITERATIONS, REFIT_ITERATIONS = 30, 4
LEAST_VARIANCE = 0.3  # Of a component's own, in any direction, that taking out the measurement noise must leave.


class MixtureLikelihood(Objective):
    """One size of mixture a step, judged on held-out blocks of time. The last step refits the best to all of them.

    Args:
        states: (n, d)
        periods: Each variable's, or 0.
        seed: For the first guesses.
    """

    def __init__(self, states: Tensor, periods: Sequence[float], seed: int) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.network, self.seed = MixturePotential(periods, 1), seed
        self.network.centre, self.network.spread = centre_and_spread(states, periods)
        self.progress: dict[str, Any] = {"best": 0, "scores": None}

    @property
    def held_out_scores(self) -> Tensor:
        """The best fit's log likelihood for one state, in each block that the first fold holds out."""
        return self.progress["scores"]

    def configure_optimizers(self) -> None:
        return None

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["progress"], checkpoint["shape"] = self.progress, self.network.shape()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.progress, self.network = checkpoint["progress"], MixturePotential(**checkpoint["shape"])

    def training_step(self, batch: tuple[Tensor, Tensor, Tensor], _: int) -> dict[str, Any]:
        (states, block, weights), step, progress = batch, self.steps_done, self.progress
        if step == len(SIZES) or step - progress["best"] > PATIENCE:
            self.network = _improved(self.network, states, weights, ITERATIONS // 2)
            self.finished = True
            return {"loss": self.network(states).mean()}
        used = fold_weights()[0].to(states)[block] > 0
        trial = _improved(self._guess(states[used], SIZES[step]), states[used], weights[used], ITERATIONS)
        values = -trial(states)
        held_out = [weights * (block == k) for k in block[~used].unique()]
        scores = torch.stack([values @ shares / shares.sum() for shares in held_out]).cpu()
        if step == 0 or typical_gain(scores, progress["scores"]) > WORTHWHILE / weights[~used].sum():
            self.network, self.progress = trial, {"best": step, "scores": scores}
        return {"loss": -values[used].mean(), "held_out": scores.mean()}

    def tangents(self, states: Tensor, weights: Tensor, drawn: Tensor, blur: Tensor) -> Tensor:
        """(resamples, parameters): how θ changes when it is refitted with each row of `drawn` times the weights."""
        refits = [_improved(self.network, states, row * weights, REFIT_ITERATIONS) for row in (1, *drawn)]
        thetas = torch.stack([sharpened(refit, blur).theta for refit in refits])
        return thetas[1:] - thetas[0]

    def _guess(self, states: Tensor, size: int) -> MixturePotential:
        z = ((states - self.network.centre) / self.network.spread).cpu().numpy()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of empty clusters, which do no harm.
            means = scipy.cluster.vq.kmeans2(z[:: 1 + len(z) // 4000], size, minit="++", rng=self.seed)[0]
        covariances = torch.eye(z.shape[1]).to(states).expand(size, -1, -1) / size
        return self.network.with_components(states.new_full((size,), 1 / size), states.new_tensor(means), covariances)


def sharpened(network: MixturePotential, blur: Tensor) -> MixturePotential:
    """The mixture that measurement noise of these standard deviations would blur into this one."""
    log_shares, means, whitening = network.unpack()
    sizes, axes = torch.linalg.eigh(whitening.mT * (blur / network.spread).square() @ whitening)
    roots = torch.linalg.solve(whitening.mT, axes * (1 - sizes[:, None]).clamp(min=LEAST_VARIANCE).sqrt())
    return network.with_components(log_shares[:, 0].exp(), means, roots @ roots.mT)


def _improved(network: MixturePotential, states: Tensor, weights: Tensor, iterations: int) -> MixturePotential:
    """Each covariance is drawn towards the pooled one by a few states' worth, which keeps it from collapsing."""
    dim = states.shape[1]
    for _ in range(iterations if network.components > 1 else 2):
        offsets = network.offsets(states)
        owned = network.log_components(offsets).softmax(0) * weights + 1e-12
        mass = owned.sum(1)[:, None, None]
        shift = owned[:, None] @ offsets / mass
        scatter = (owned[:, :, None] * offsets).mT @ offsets - mass * shift.mT * shift
        pooled = scatter.sum(0) / mass.sum() + 1e-9 * torch.eye(dim).to(states)
        covariances = (scatter + 2 * dim * pooled) / (mass + 2 * dim)
        network = network.with_components(mass.flatten() / mass.sum(), network.unpack()[1] + shift[:, 0], covariances)
    return network
