"""What a drift leaves unexplained in noisy transitions: the size of the noise, and whether it fits the model."""

import torch
from torch import Tensor

from invdist.checks import Check
from invdist.networks.balanced import BalancedDrift
from invdist.networks.drift import DriftNetwork
from invdist.trajectories.transitions import Transitions

SIGNIFICANT = 4  # Standard errors.
NEGLIGIBLE = 0.005  # A correlation between successive residuals that is not worth allowing for.
BINS = 6
JUMP = 7  # Standard deviations.
UNEVEN, BLUR = "noise depends on the state", "measurement noise"
MEMORY, COARSE = "memory in the noise", "time step too coarse"


class Residuals:
    """r = x₁ − x₀ − dt (f(x₀) + f(x₁)) / 2 for each transition. `follows` marks those that continue the one before.

    With measurement noise of covariance R, r has covariance 2εD dt + 2R, and −R with the next r.
    """

    def __init__(
        self, network: DriftNetwork | BalancedDrift, transitions: Transitions, follows: Tensor, measured: bool = True
    ) -> None:
        """`measured` is whether to look for measurement noise."""
        self.network, self.transitions, self.follows = network, transitions, follows
        start, end, dt = transitions
        self.at_start = network(start)
        at_end, last = self.at_start.roll(-1, 0), ~follows.roll(-1)
        at_end[last] = network(end[last])
        self.change = at_end.sub_(self.at_start).mul_(dt)
        self.values = (end - start).sub_(self.change, alpha=0.5).addcmul_(self.at_start, dt, value=-1)

        self.sums = self.moments(slice(None))
        count, scaled, _, linked, lagged = self.sums
        self.whitening = _whitening(scaled / count, network.spread)
        lag_one = (lagged / linked.clamp(min=1)).diagonal()
        correlation = lag_one / self.values.square().mean(0).clamp(min=1e-300)
        self.blurred = (correlation < -max(NEGLIGIBLE, SIGNIFICANT / max(float(linked), 1) ** 0.5)) & measured
        self.measurement_noise = (-lag_one * self.blurred).abs().sqrt()

    def moments(self, rows: slice) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """The sums over these rows that εD is made of: 1, r rᵀ/dt, 1/dt, and over successive pairs 1 and r r'ᵀ."""
        r, dt, follows = self.values[rows], self.transitions.dt[rows], self.follows[rows][1:, None]
        lagged = (r[1:] * follows).T @ r[:-1]
        count, linked = r.new_tensor(len(r)), follows.sum().to(r)
        return count, (r / dt).T @ r, dt.reciprocal().sum(), linked, (lagged + lagged.T) / 2

    def noise(self, sums: tuple[Tensor, ...] | None = None) -> Tensor:
        """εD, from `moments` or a reweighting of them."""
        count, scaled, rates, linked, lagged = sums or self.sums
        measurement = -lagged / linked.clamp(min=1) * self.blurred * self.blurred[:, None]
        units = self.network.spread * self.network.spread[:, None]
        sizes, axes = torch.linalg.eigh((scaled / 2 - rates * measurement) / count / units)
        # Within a step, the drift carries a little noise into directions that have none of their own.
        rows = slice(None, None, 1 + len(self.values) // 50_000)
        carried = ((self.change[rows] / self.network.spread) @ axes).square() / (24 * self.transitions.dt[rows])
        silent = (sizes < 3 * carried.mean(0) + 1e-6 * sizes[-1]) & (sizes < 1e-2 * sizes[-1])
        return (axes * sizes.clamp(min=0) * ~silent) @ axes.T * units

    def loss(self) -> Tensor:
        """The Gaussian's negative log-likelihood for one transition, less a constant."""
        return -(self.network.spread[:, None] * self.whitening).slogdet()[1]

    def instruments(self) -> tuple[Tensor, Tensor, Tensor]:
        """The latest state that is independent of each residual, the drift there, and whether there is one."""
        if self.blurred.any():
            return self.transitions.start.roll(1, 0), self.at_start.roll(1, 0), self.follows
        return self.transitions.start, self.at_start, torch.ones_like(self.follows)

    def gain(self, old: DriftNetwork, new: DriftNetwork, rows: Tensor) -> float:
        """How much likelier `new` makes these transitions than `old`, as a logarithm."""
        places, _, usable = self.instruments()
        places, (start, end, dt) = places[rows & usable], self.transitions.at(rows & usable)
        one, other = old(start), new(start)
        residual = end - start - dt * (one + other + old(end) + new(end)) / 4
        difference = new(places) - old(places) if self.blurred.any() else other - one
        terms = ((difference @ self.whitening) * (residual @ self.whitening)).sum(1)
        # With measurement noise this is no true likelihood, and a wild drift could gain by chance.
        return float(terms.sum() - self.blurred.any() * terms.norm())

    def checks(self, evened: Tensor | None = None) -> list[Check]:
        """Whether the residuals are white noise. `evened` are they, with the state's effect on their size undone."""
        start, end, dt = self.transitions
        spread = self.network.spread
        scaled = (self.values if evened is None else evened) / dt.sqrt()
        # Directions with no noise of their own hold only the error of the fit, and are left out.
        sizes, axes = torch.linalg.eigh(self.sums[1] / self.sums[0] / spread / spread[:, None])
        noisy = sizes > 1e-2 * sizes[-1]
        white = scaled @ (axes[:, noisy] / sizes[noisy].sqrt() / spread[:, None])
        linked = max(float(self.sums[3]), 1)
        memory = (white[1:] * white[:-1] * self.follows[1:, None]).sum(0).max() / linked
        typical = ((self.noise().diagonal() / spread**2).max() * dt.mean()).clamp(min=1e-300)
        blur = (self.measurement_noise / spread).square().max() / typical
        coarseness = (self.change / spread).norm() / ((end - start) / spread).norm()
        # A drift that is lost in the noise shows none of that, but rows with a correlation ρ imply 2(1 − ρ)/(1 + ρ).
        forgotten = (((end - start) / spread).square().mean(0).min() / 2).clamp(max=1.9)
        coarseness = coarseness.maximum(2 * forgotten / (2 - forgotten))
        squares = white.square()
        return [
            Check.at_most(
                UNEVEN,
                _variance_contrast(squares, self.instruments()[0]),
                1.5,
                "The noise's variance differs between regions by this factor, beyond what the fitted D allows for. "
                "Leave out sigma and noise=constant, or change to variables in which the noise is more even.",
                meaning="How much the noise varies from place to place, beyond what was fitted,",
            ),
            Check.at_most(
                BLUR,
                blur,
                1.0,
                "The error of measurement outweighs the system's own noise over one step, which blurs the drift and "
                "εD. Keep only every second or tenth row, or measure more precisely.",
                meaning="The noise of measurement, against the system's own over one step,",
            ),
            Check.at_most(
                MEMORY,
                memory,
                0.1 + SIGNIFICANT / linked**0.5,
                "Successive steps are correlated: the data were smoothed, a variable is missing, or there is no noise. "
                "Use the raw data, add the variable or keep fewer rows; for noise-free data use mode=trajectory.",
                meaning="The correlation between the noise of one step and that of later ones",
            ),
            Check.at_most(
                "jumps",
                (squares * (squares > JUMP**2)).sum() / squares.sum(),
                0.02,
                "This share of the noise comes from a few steps far too large for it. Remove tracking errors, and "
                "tell separate trajectories apart with a trajectory column.",
                meaning="The share of the noise's variance that comes from outlying steps",
            ),
            Check.at_most(
                COARSE,
                coarseness,
                1.0,
                "The state forgets much of its past within one step, so the drift and εD come out too small. "
                "Record at shorter steps.",
                meaning="The time between rows, in relaxation times,",
            ),
        ]


def _whitening(covariance: Tensor, spread: Tensor) -> Tensor:
    """W with WᵀΣW = I, save that a direction with almost no noise must not take all the weight."""
    sizes, axes = torch.linalg.eigh(covariance / spread / spread[:, None])
    return axes * sizes.clamp(min=1e-4 * sizes[-1] + 1e-100).rsqrt() / spread[:, None]


def _variance_contrast(squares: Tensor, states: Tensor) -> float:
    """The largest ratio of the residuals' variance between slices along any one variable, less its sampling error."""
    stride = 1 + len(squares) // 200_000
    squares, states = squares[::stride], states[::stride]
    contrast = 1.0
    for values in states.T:
        slices = [squares[rows] for rows in values.argsort().tensor_split(BINS)]
        means = torch.stack([part.mean(0) for part in slices])
        margins = 3 * torch.stack([part.std(0) / len(part) ** 0.5 for part in slices])
        contrast = max(contrast, float(((means - margins).amax(0) / (means + margins).amin(0)).max()))
    return contrast
