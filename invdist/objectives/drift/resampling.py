"""The bootstrap over whole trajectories, with one Gauss–Newton step in place of each refit."""

from functools import cached_property

import torch
from torch import Tensor

from invdist.networks.drift import DriftNetwork
from invdist.objectives.drift.residuals import Residuals
from invdist.optimisers.variable_projection import Regression, Samples, cholesky

NUDGE = 1e-3


class Resampler:
    """`regression` is the one that the fit has converged on, and `group` numbers its rows' sets of trajectories."""

    def __init__(self, regression: Regression, residuals: Residuals, group: Tensor) -> None:
        assert isinstance(residuals.network, DriftNetwork)
        self.network: DriftNetwork = residuals.network
        self.regression, self.residuals = regression, residuals
        ends = group.unique_consecutive(return_counts=True)[1].cumsum(0).tolist()
        self.groups = [slice(*bounds) for bounds in zip([0, *ends], ends, strict=False)]

    @cached_property
    def _summaries(self) -> list[Tensor]:
        """For each group: its scores in W and in C, and its moments of the noise."""
        output = self.network.output @ self.residuals.whitening
        rows = []
        for group in self.groups:
            samples = Samples(*(part[:, group] for part in self.regression.samples))
            rows.append((*samples.scores(self.network.hidden, output)[1:], *self.residuals.moments(group)))
        return [torch.stack(column) for column in zip(*rows, strict=True)]

    @cached_property
    def _curvature(self) -> tuple[Tensor, Tensor, Tensor]:
        solution = self.regression.solve(self.network.hidden)
        matrix, coupling = self.regression.curvature(solution, torch.float64)
        return solution.factor, cholesky(matrix), coupling

    def draw(self, generator: torch.Generator) -> tuple[DriftNetwork, Tensor]:
        count, network = len(self.groups), self.network
        extra = torch.randint(count, (count,), generator=generator).bincount(minlength=count).double() - 1
        in_hidden, in_output, *moments = (torch.tensordot(extra, summary, 1) for summary in self._summaries)
        noise = self.residuals.noise(tuple(a + b for a, b in zip(self.residuals.sums, moments, strict=True)))

        output_factor, hidden_factor, coupling = self._curvature
        affine = len(network.hidden)
        outgoing = (network.output @ self.residuals.whitening)[affine:].repeat(affine, 1)
        reduced = in_hidden.reshape(-1, 1) - (coupling.T @ in_output * outgoing).sum(1, keepdim=True)
        hidden_step = torch.cholesky_solve(reduced, hidden_factor)
        output_step = torch.cholesky_solve(in_output, output_factor) - coupling @ (hidden_step * outgoing)
        output = network.output + output_step @ self.residuals.whitening.inverse()
        # The step is right to first order only, and W may move far where the data do not hold it. So the network is
        # linearised in W, as the difference between each unit and a nudged twin.
        twins = network.output[affine:] / NUDGE
        hidden = torch.cat([network.hidden, network.hidden + NUDGE * hidden_step.view_as(network.hidden)], 1)
        return network.with_weights(hidden, torch.cat([output[:affine], output[affine:] - twins, twins])), noise
