"""Fit a mixture of Gaussians to where a stationary recording spends its time, by expectation and maximisation."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from invdist.angles import centre_and_spread
from invdist.datamodules.time_blocks import WORTHWHILE, fold_weights, typical_gain
from invdist.networks.gaussians import MixturePotential
from invdist.objectives.base import Objective
from invdist.sampling.cells import Cells
from invdist.sampling.moments import Moments
from invdist.seeds import stream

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
        z = ((states - self.network.centre) / self.network.spread).cpu()
        cells = Cells.of(z[:: 1 + len(z) // 4000], size, stream(self.seed, "first means"))
        covariances = torch.eye(z.shape[1]).to(states).expand(size, -1, -1) / size
        return self.network.with_components(
            states.new_full((size,), 1 / size), (cells.mean + cells.spread * cells.centres).to(states), covariances
        )


def sharpened(network: MixturePotential, blur: Tensor) -> MixturePotential:
    """The mixture that measurement noise of these standard deviations would blur into this one."""
    log_shares, means, whitening = network.unpack()
    sizes, axes = torch.linalg.eigh(whitening.mT * (blur / network.spread).square() @ whitening)
    roots = torch.linalg.solve(whitening.mT, axes * (1 - sizes[:, None]).clamp(min=LEAST_VARIANCE).sqrt())
    return network.with_components(log_shares[:, 0].exp(), means, roots @ roots.mT)


def _improved(network: MixturePotential, states: Tensor, weights: Tensor, iterations: int) -> MixturePotential:
    """Take so many steps of expectation–maximisation, with the pooled covariance as each one's prior."""
    z, dim = (states - network.centre) / network.spread, states.shape[1]
    for _ in range(iterations if network.components > 1 else 2):
        shares = network.log_components(network.offsets(states)).softmax(0) * weights + 1e-12
        found = Moments.of(z, shares.T, network.unpack()[1], network.shortest)
        shares = found.masses / found.masses.sum()
        pooled = torch.tensordot(shares, found.covariances, 1) + 1e-9 * torch.eye(dim).to(states)
        network = network.with_components(shares, found.means, found.shrunk(pooled, 2 * dim).covariances)
    return network
