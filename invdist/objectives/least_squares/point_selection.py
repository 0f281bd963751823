"""One step's least-squares problem: which points it takes, and with what weights, judging by V as it stands."""

import math

import torch
from torch import Tensor

from invdist.datamodules.collocation import Candidates, Points, SidePoints
from invdist.dynamics.collocation_points import reach, tail
from invdist.networks.features import near_walls
from invdist.objectives.least_squares.constraint import Anchors, Constraint, Equation
from invdist.seeds import first_to_ring
from invdist.simulation.sde import times

OUTLIER = 3  # Residuals above so many times the typical one count linearly, not quadratically.
OPEN_SIDE = 0.3  # The weight of an open side, beside a wall's 1.
FAR = 3  # Points this many times higher than the top are anchored.
FLOOR = 0.8  # Where the process does not go, V is at least this share of the top.
FIRM = 0.3
FLAT = 0.5  # Slopes are judged against at least so many ε in one standard deviation, or V = 0 could never be met.


class CandidateResiduals:
    """V and the residual on a batch of candidates. Height is 0 at V's minimum, and 1 at the top of what matters."""

    def __init__(self, equation: Equation, candidates: Candidates, count: int, landmarks: Tensor, eps: float) -> None:
        """`landmarks` are the attractors and saddles; `eps` is the wanted one, which the equation's may exceed."""
        self.equation, self.candidates, self.count = equation, candidates, count
        network = equation.network
        self.points = points = candidates.inside.take(slice(3 * count))
        self.value, gradient, residual = equation.evaluate(network.theta, points)
        levels = torch.cat([network.value(network.theta, landmarks), self.value.min()[None]])
        self.lowest, highest = float(levels.min()), float(levels.max())
        self.top = max(reach(network.dim) * eps, highest - self.lowest + tail(network.dim) * equation.eps)
        self.height = (self.value - self.lowest).minimum(points.ceiling) / self.top

        # r / |velocity| is the error of ∇V along the direction in which the equation carries information.
        diffusion, typical = equation.diffusion_on(points), equation.diffusion.diagonal().mean()
        steep = (times(gradient, diffusion) * gradient).sum(1)
        softened = diffusion + 0.02 * typical * torch.eye(network.dim, device=diffusion.device)
        speed = steep + (times(points.drift, torch.linalg.inv(softened)) * points.drift).sum(1)
        matters = self.height <= self.height.quantile(0.05).clamp(min=1)
        flat = FLAT * eps * typical.sqrt()
        slow = speed[matters].quantile(0.1).maximum(0.01 * flat**2)
        # Next to a wall where D vanishes V's slope has no bound, and a mean should not follow it there.
        usual = steep[matters].clamp(max=steep[matters].quantile(0.7)) if network.logs else steep[matters]
        self.unit = usual.mean().sqrt().maximum(flat)
        singular = self._wall_slope(points)
        self.weights = (speed + slow + singular**2).rsqrt() / self.unit.hypot(singular)
        self.sizes = (self.weights * residual).abs()
        self.error = float(self.sizes[matters].square().mean().sqrt())  # The relative residual.

    def constraint(self, inverse_step: float, generator: torch.Generator) -> Constraint:
        excess = self.sizes / max(self.error, 1e-300)
        odds = _relevance(self.height) * (1 if inverse_step else 1 + excess.clamp(max=20))
        chosen = _draw(odds, self.count, generator)
        mean = 1 / math.sqrt(len(chosen))
        weights = mean * (self.weights * (1 + (excess / OUTLIER).square()).rsqrt())[chosen]
        sides, side_weights = self._sides(generator)
        anchors = self._anchors(mean, not inverse_step, generator)
        points, previous = self.points.take(chosen), self.value[chosen]
        return Constraint(self.equation, points, weights, previous, inverse_step, sides, mean * side_weights, anchors)

    def _wall_slope(self, points: Points | SidePoints) -> Tensor:
        """The slope of ε log(distance from the walls where D vanishes): the scale of ∇V close to them."""
        logs = near_walls(points.z, self.equation.network.faces, self.equation.diffusion_on(points))
        return self.equation.eps * logs.laplacian.sum(1).abs().sqrt()

    def _height_at(self, z: Tensor) -> Tensor:
        network = self.equation.network
        return (network.value(network.theta, z) - self.lowest) / self.top

    def _sides(self, generator: torch.Generator) -> tuple[SidePoints, Tensor]:
        sides = self.candidates.sides
        sides = sides.take(sides.wall | (self._height_at(sides.z) < 1))
        relevance = _relevance(self._height_at(sides.z))
        chosen = _draw(relevance, self.count // 5, generator)
        sides = sides.take(chosen)
        variance = (times(sides.normal, self.equation.diffusion_on(sides)) * sides.normal).sum(1)
        scale = self.unit.hypot(self._wall_slope(sides)) * variance.sqrt()
        push = (sides.drift * sides.normal).sum(1) / scale
        return sides, torch.where(sides.wall, 1, OPEN_SIDE) * (relevance[chosen] / (1 + push.square())).sqrt() / scale

    def _anchors(self, mean: float, free_constant: bool, generator: torch.Generator) -> Anchors:
        """Pin V where no equation holds it, or it would sink into wells of its own that feed the true ones."""
        z = torch.cat([self.candidates.remote, self.points.z[self.height > FAR]])
        height = self._height_at(z)
        chosen = _draw(1 / (1 + height.clamp(min=0)), self.count // 6, generator)
        z, height = z[chosen], height[chosen]
        # The hold loosens as the residual falls, so that it leaves no bias.
        firmness = torch.full_like(height, min(self.error, 0.05)).masked_fill(height < FLOOR, FIRM)
        rise = self.top * height.clamp(min=FLOOR)
        anchors = Anchors(z, self.lowest + rise, mean * firmness / rise)
        if not free_constant:
            return anchors
        k = self.value.argmin()[None]  # Or all of V would rise to meet the floor.
        pin = (self.points.z[k], self.value[k], self.value.new_full((1,), FIRM / self.top))
        return Anchors(*(torch.cat(pair) for pair in zip(anchors, pin, strict=True)))


def _relevance(height: Tensor) -> Tensor:
    return 1 / (1 + height.clamp(min=0) ** 4)


def _draw(odds: Tensor, count: int, generator: torch.Generator) -> Tensor:
    return first_to_ring(torch.empty(len(odds), dtype=odds.dtype).exponential_(generator=generator), odds, count)
