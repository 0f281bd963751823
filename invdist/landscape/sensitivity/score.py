"""The score of a move: how the log of its likelihood changes with the log of each parameter, and of ε.

The noise k of a move of length Δ is normal, with covariance Σ = 2εDΔ. With w = Σ⁻¹k, a change of the drift scores
Δ δf·w, which is Girsanov's formula, and a change of the noise scores tr((wwᵀ − Σ⁻¹) δΣ)/2. One reverse sweep of the
expression graph gives both, for all parameters at once.

The noise's score misses what the noise does within a move, such as touching a region. But raising ε is the same as
lowering the whole drift and speeding up the clock. So two scores of ε are known, and their difference takes that fault
out of each parameter's, as far as it changes the noise where the paths leave.
"""

import torch
from torch import Tensor

from invdist.landscape.sensitivity.question import Changes
from invdist.passage.lineages import Lineages, Traced
from invdist.passage.subsystem import restricted, restricted_sigma
from invdist.sampling.resampling import resampled
from invdist.seeds import stream
from invdist.simulation.sde import SDE, times
from invdist.simulation.tape import tape_of
from invdist.systems.expressions.program import Program
from invdist.systems.noise.state_dependent import SigmaProgram

THINNING = 2  # Moves that are scored, for each that counts. Scoring costs more than simulating, so more would not pay.
SWEEP_COST = 30  # Of a reverse sweep in torch, beside the compiled tape's.
CHUNK = 4096
RANK = 1e-9  # An eigenvalue of D's correlations below this is 0.


class Score:
    """The scores of the wanted changes, in an SDE that is the landscape's in the variables `axes`.

    Args:
        x: Some typical states of it.
        exits: The (k, d) states at which paths leave, and the normals there.

    Attributes:
        names: The wanted that have a score, the last of which is "eps"; or none at all. The others move a wall or a
            threshold, or act where there is no noise to stand in for them.
        misses: For each, the share of the noise's fault that is left.
    """

    def __init__(
        self, changes: Changes, wanted: list[str], axes: list[int], sde: SDE, x: Tensor, exits: tuple[Tensor, Tensor]
    ) -> None:
        self.sde, self.names = sde, [name for name in wanted if not changes.moves_walls(name)]
        self.names = [name for name in self.names if not changes.moves_thresholds(name)]
        self._own_drift = sde.drift if sde.noise is None else sde.noise.ito_drift(sde.drift, -sde.eps)
        scores_drift = self._choose(changes, axes, x)
        ends, normals = exits
        across = normals[:, :, None] * normals[:, None]
        shares = self._swept(ends, 0 * ends, across) / (self._diffusion(ends) * across).sum((1, 2))[:, None]
        shares = torch.nn.functional.pad(shares.nan_to_num(0, 0, 0), (0, 1), value=1)[:, : len(self.names)]
        self._noise_shares = shares.mean(0) * scores_drift
        self.misses = (shares - self._noise_shares).abs().amax(0)

    def _choose(self, changes: Changes, axes: list[int], x: Tensor) -> bool:
        """Keep the names that have a score, and tell whether the drift as a whole has one."""
        self._compile(changes, axes)
        diffusion = self._diffusion(x)
        precision, sizes = _precision(diffusion)
        random = torch.randn(*x.shape, 1, generator=stream(0, "silent"), dtype=x.dtype) / sizes[..., None]
        silent = random - precision @ diffusion @ random  # The part of it that the noise cannot push in.
        if not (lacks := (silent[..., 0] * sizes).abs() > 1e-6).any():
            return True
        if self.sde.noise is not None and (lacks & (diffusion.diagonal(dim1=1, dim2=2) > 0)).any():
            self.names = []  # The noise's directions turn with the state.
            return False
        acts, overall = (
            self._swept(x, v[..., 0], v @ random.mT).abs().sum(0) for v in (silent * lacks[..., None], random)
        )
        self.names = [
            name for name, hidden in zip(self.names, [*(acts > 1e-6 * overall), False], strict=True) if not hidden
        ]
        self._compile(changes, axes)
        return False

    def summed(self, traced: Traced, lineages: Lineages) -> tuple[Tensor, float]:
        """(groups, names): the arrivals' weights times their lineages' scores; and the work that took.

        A move is scored at both its ends, for an error of second order in Δ. But its end depends on its noise, so the
        score of another move is taken off. That one starts a real kick further on, or a climb leaves a bias of order Δ.
        """
        totals, generator = traced.arrivals.new_zeros(len(traced.arrivals), len(self.names)), lineages.generator
        if not len(traced.weights):
            return totals, 0.0
        # Each target is thinned by itself, or the few paths to a rare one would crowd out all the others.
        targets = traced.groups % lineages.targets
        shares = traced.weights / targets.bincount(traced.weights)[targets]
        odds = THINNING * shares / targets.bincount(shares.square())[targets]
        chances = odds.clamp(max=1)
        real = (torch.rand(len(chances), generator=generator) < chances).nonzero()[:, 0]
        for rows in real.split(CHUNK):
            start, end, kick = (part[rows].double() for part in traced.moves[:3])
            scores = self._of_moves(start, end, kick, lineages.interval)
            totals.index_add_(0, traced.groups[rows], scores * (traced.weights / chances)[rows, None])
        others = resampled(odds, 1 + int(odds.sum()), generator)
        each = float(odds.sum()) / len(others)
        for rows in others.split(CHUNK):
            start, real_kick = traced.moves.start[rows].double(), traced.moves.kick[rows].double()
            start = self.sde.region.clamp(start + real_kick)
            (end,), (kick,) = lineages.simulator.run_with_kicks(start, lineages.interval, 1, generator)
            scores = self._of_moves(start, end, kick, lineages.interval, real_kick)
            weights = traced.weights[rows] / odds[rows] * each
            totals.index_add_(0, traced.groups[rows], -scores * weights[:, None])
        return totals + traced.arrivals[:, None] * self._noise_shares, 2 * self._cost * (len(real) + len(others))

    def _of_moves(
        self, start: Tensor, end: Tensor, kick: Tensor, interval: float, real: Tensor | None = None
    ) -> Tensor:
        """(n, names): the scores. Given the `real` moves' kicks, these are the other moves, which are taken off."""
        before, after = (2 * self.sde.eps * interval * self._diffusion(x) for x in (start, end))
        precision = _precision((before + after) / 2)[0]
        w = times(kick, precision[0] if len(precision) == 1 else precision)
        # Under constant noise the start's half has mean 0, and with its sign turned it cancels the other's scatter.
        sign = -1 if real is not None and self.sde.noise is None else 1
        at_start = at_end = None
        if self._sigma is not None:
            at_start = at_end = self.sde.eps * (w[:, :, None] * w[:, None] - precision)
        if at_start is not None and at_end is not None and real is not None and self.sde.noise is not None:
            # Where δΣ/Σ varies, scoring the end also feigns a drift: Σᵢⱼ ∂ᵢ(Σ⁻¹δΣ)ⱼ / 2. Stratonovich's has half of it.
            pull = times(real, precision)[:, None] * self.sde.eps * (1 if self.sde.noise.stratonovich else 2)
            at_end = at_end + precision @ before @ w[..., None] * pull
            at_start = at_start - precision @ after @ w[..., None] * pull
        of_factors = interval * (self._swept(end, w, at_end) + sign * self._swept(start, w, at_start)) / 2
        of_eps = (1 + sign) * ((w * kick).sum(1) - (precision * (before + after) / 2).sum((1, 2))) / 4
        of_drift = interval * ((self._own_drift(end) + sign * self._own_drift(start)) * w).sum(1) / 2
        scores = torch.cat([of_factors, of_eps[:, None]], 1) - (of_eps + of_drift)[:, None] * self._noise_shares
        return scores.nan_to_num(0, 0, 0)

    def _swept(self, x: Tensor, along: Tensor, matrix: Tensor | None) -> Tensor:
        """The derivative of f·along + tr(D matrix) in each log factor, at each state."""
        if len(self.names) < 2:
            return x.new_zeros(len(x), 0)
        with torch.enable_grad():
            inputs = torch.nn.functional.pad(x, (0, len(self.names) - 1)).requires_grad_()
            total = (self._drift(inputs) * along).sum()
            if self._sigma is not None and matrix is not None:
                sigma = self._sigma(inputs)
                total = total + (sigma * (matrix @ sigma)).sum()
            return torch.autograd.grad(total, inputs)[0][:, self.sde.dim :]

    def _compile(self, changes: Changes, axes: list[int]) -> None:
        """The drift and the noise as functions of the state and of the log factors."""
        self._sigma: SigmaProgram | None = None
        self._cost = 300 + 30 * len(axes) if self.sde.noise is None else 1500 + 100 * len(axes) ** 2
        if (factors := changes.factors) is None or len(self.names) < 2:
            return
        own = [changes.in_model(name) for name in self.names[:-1]]
        inputs = [*axes, *(changes.base.dim + factors.index(name) for name in own)]
        graphs = [restricted(factors.graph, axes, inputs)]
        self._drift = Program(graphs[0])
        if factors.sigma_graph and factors.in_noise.intersection(own):
            graphs.append(restricted_sigma(factors.sigma_graph, axes, inputs))
            self._sigma = SigmaProgram(graphs[1], rows=len(axes))
        self._cost += SWEEP_COST * tape_of(len(inputs), *graphs).cost()

    def _diffusion(self, x: Tensor) -> Tensor:
        """(n, d, d); or (1, d, d) if it is constant."""
        return self.sde.diffusion_at(x[: 1 if self.sde.noise is None else None]).nan_to_num(0)


def _precision(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """A generalised inverse that no variable's unit affects, and those units."""
    sizes = covariance.diagonal(dim1=1, dim2=2).sqrt()
    sizes = sizes.where(sizes > 1e-100, 1)
    units = sizes[:, :, None] * sizes[:, None]
    inverse, failed = torch.linalg.inv_ex(covariance / units)
    if (singular := (failed > 0) | ~(inverse.abs().amax((1, 2)) < 1 / RANK)).any():
        inverse[singular] = torch.linalg.pinv((covariance / units)[singular], atol=RANK, hermitian=True)
    return inverse / units, sizes
