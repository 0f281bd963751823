"""Time steps for a batch of states. A step size is a number, or a column with one entry for each state."""

from collections.abc import Callable

import torch
from torch import Tensor

Drift = Callable[[Tensor], Tensor]


def rk2_step(drift: Drift, x: Tensor, dt: float | Tensor) -> Tensor:
    """The explicit midpoint rule."""
    return x + dt * drift(x + dt / 2 * drift(x))


def rk4_slopes(drift: Drift, x: Tensor, dt: float | Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    k1 = drift(x)
    k2 = drift(x + dt / 2 * k1)
    k3 = drift(x + dt / 2 * k2)
    return k1, k2, k3, drift(x + dt * k3)


def rk4_step(drift: Drift, x: Tensor, dt: float | Tensor) -> Tensor:
    k1, k2, k3, k4 = rk4_slopes(drift, x, dt)
    return x + dt / 6 * (k1 + 2 * (k2 + k3) + k4)


def noise_increment(count: int, sigma: Tensor, variance: float | Tensor, generator: torch.Generator) -> Tensor:
    """sqrt(variance) σ ξ. Over a step dt the variance is 2ε dt."""
    # Single-precision normals are several times cheaper to draw, and as random.
    normal = torch.randn(count, sigma.shape[1], generator=generator, dtype=torch.float32)
    return variance**0.5 * (normal.to(sigma.dtype) @ sigma.T)


def euler_maruyama_step(drift: Drift, x: Tensor, dt: float | Tensor, noise: Tensor) -> Tensor:
    return x + dt * drift(x) + noise


def heun_step(
    drift: Drift, x: Tensor, dt: float | Tensor, noise: Tensor, confine: Callable[[Tensor], Tensor] = lambda x: x
) -> Tensor:
    """Weak order two for additive noise. `confine` applies the walls."""
    slope = drift(x)
    predicted = confine(x + dt * slope + noise)
    return confine(x + dt / 2 * (slope + drift(predicted)) + noise)


def trapezoidal_step(
    drift: Drift,
    sigma: Callable[[Tensor], Tensor],
    x: Tensor,
    dt: float | Tensor,
    eps: float | Tensor,
    generator: torch.Generator,
    confine: Callable[[Tensor, Tensor], Tensor],
) -> Tensor:
    """Anderson and Mattingly's two half steps, for Itô's noise σ(x). `confine` takes the states and their D.

    The weak order is two where each column of σ keeps its direction, as diagonal and chemical noise do, and else one.
    """

    def moved(x: Tensor, slope: Tensor, spread: Tensor) -> Tensor:
        normal = torch.randn(len(x), spread.shape[2], 1, generator=generator, dtype=torch.float32).to(x.dtype)
        return confine(x + dt / 2 * slope + (eps * dt) ** 0.5 * (spread @ normal)[:, :, 0], spread @ spread.mT)

    slope, spread = drift(x), sigma(x)
    middle = moved(x, slope, spread)
    there = sigma(middle)
    return moved(middle, 2 * drift(middle) - slope, (2 * there**2 - spread**2).clamp(min=0).sqrt().copysign(there))
