"""The error of a narrow well's V, from the flux that it leaves unbalanced. It uses only values of f, D and V.

Under the invariant density the flux velocity g has E[exp(θ·x) θ·g] = 0 for every θ, with walls too. Tilting p by
exp(θ·x) moves it up the side of the well, to where ∇V/ε = θ. If the tilted mean of θ·g is not 0, then its integral
along θ' = Aᵀθ, the linearised reversed flow, is to first order the error of log E[exp(θ·x)], and so of log p up there.
That flow soon leaves the fast modes behind, so its times are spaced by their logarithm and stiffness costs little.
"""

import math

import torch
from torch import Tensor

from invdist.dynamics.linear_noise import LinearNoise
from invdist.networks.series import GaussianPotential
from invdist.simulation.sde import SDE

ALONG_AXES, AT_RANDOM = 32, 8  # The most probes of each kind.
TIMES_PER_E_FOLD = 1.5
TURNING_TIMES = 600  # The most, times the number of variables.
FEWEST_DRAWS, MOST_DRAWS, LEAST_EFFECTIVE = 64, 256, 6  # From each tilted density. Few variables afford the most.
NUDGE = 1e-5  # Of a difference, in standard deviations.
CHUNK = 4096


def tilted_errors(
    potential: GaussianPotential, sde: SDE, linear: LinearNoise, depth: float, generator: torch.Generator
) -> Tensor:
    """The error of log p, with that of its own sampling, at probes about `depth` ε up. Infinite where none was had."""
    edges = _times(linear.eigenvalues)
    flows = torch.linalg.matrix_exp(linear.slopes * ((edges[1:] + edges[:-1]) / 2)[:, None, None])
    paths = (_probes(sde, linear, depth, generator) @ flows).flatten(0, 1)
    draws = min(max(2 ** round(math.log2(16 * MOST_DRAWS / sde.dim**2)), FEWEST_DRAWS), MOST_DRAWS)
    points = torch.quasirandom.SobolEngine(sde.dim, scramble=True, seed=0).draw(draws // 2, dtype=torch.float64)
    size = max(1, min(CHUNK, 2**20 // sde.dim**2 if sde.noise or potential.bend.any() else CHUNK) // draws)
    fluxes = torch.cat([_tilted_flux(potential, sde, linear, part, points, generator) for part in paths.split(size)])
    return (edges.diff() @ fluxes.view(len(flows), -1)).abs().nan_to_num(torch.inf, torch.inf)


def _times(rates: Tensor) -> Tensor:
    """The ends of the steps of the integral. They also follow the turns of the least damped mode, up to a limit."""
    first, last = math.log(0.1 / float(rates.abs().max())), math.log(-6 / float(rates.real.max()))
    spaced = torch.linspace(first, last, max(math.ceil(TIMES_PER_E_FOLD * (last - first)), 12), dtype=torch.float64)
    ringing = rates[(rates.imag / rates.real).argmax()]
    count = min(int(-8 * ringing.imag.abs() / ringing.real), TURNING_TIMES // len(rates))
    return torch.cat([torch.linspace(0, -3 / float(ringing.real), count + 1), spaced.exp()]).unique()


def _probes(sde: SDE, linear: LinearNoise, depth: float, generator: torch.Generator) -> Tensor:
    """Choose probes in z: both ends of each variable, the most nonlinear first; slanted walls; and others."""
    rays = torch.cat([linear.root, -linear.root, -sde.region.cuts[:, :-1] @ linear.root])
    rays = torch.cat([rays, torch.randn(AT_RANDOM, sde.dim, generator=generator, dtype=torch.float64)])
    z = math.sqrt(2 * depth) * rays / rays.norm(dim=1, keepdim=True)
    x = linear.mean + z @ linear.root.T
    misses = linear.misses(sde.drift, z).where((sde.region.clamp(x) == x).all(1), torch.inf)
    return torch.cat([z[misses[:-AT_RANDOM].argsort(descending=True)[:ALONG_AXES]], z[-AT_RANDOM:]])


def _tilted_flux(
    potential: GaussianPotential,
    sde: SDE,
    linear: LinearNoise,
    rays: Tensor,
    points: Tensor,
    generator: torch.Generator,
) -> Tensor:
    """The tilted mean of θ·g for each ray, by importance sampling with mirrored copies of quasi-random `points`."""
    tilts, peaks, factors = _tilts(potential, rays)
    shifts = torch.rand(len(rays), 1, sde.dim, generator=generator, dtype=torch.float64)
    normal, draws = torch.special.ndtri((points + shifts) % 1), 2 * len(points)
    normal = torch.cat([normal, -normal], 1)
    w = peaks[:, None] + (
        normal if factors is None else torch.linalg.solve_triangular(factors, normal, upper=False, left=False)
    )
    x, stretch, _ = potential.states(w.flatten(0, 1))
    theta = (tilts / linear.spread).repeat_interleave(draws, 0)
    with torch.enable_grad():
        height = potential(x.requires_grad_()) / sde.eps
        gate = _gate(sde, linear, x)
        slope, gate_slope = (torch.autograd.grad(each.sum(), x)[0] for each in (height, gate))
    x, gate = x.detach(), gate.detach()
    log_weights = (theta * (x - linear.mean)).sum(1) - height.detach() + stretch.log().sum(1)
    log_weights = log_weights.where(gate > 0, -torch.inf).view(-1, draws) + normal.square().sum(2) / 2
    weights = log_weights.softmax(1)

    # The linear process's circulation has a tilted mean of 0 whatever V is, by parts, and carries most of the scatter.
    circulation = linear.root @ (linear.slopes - linear.slopes.T) / 2 @ linear.root.T
    drift = sde.drift(x) - (gate[:, None] * (slope - theta) - gate_slope) @ circulation.T
    pulls = sde.diffusion_times(x, theta)
    flux = (theta * drift + sde.eps * pulls * slope).sum(1)
    if sde.noise is not None:
        flux -= sde.eps * _divergence(sde, x.view_as(w), theta, pulls, NUDGE * linear.spread, generator)
    means = (weights * flux.view_as(weights).where(weights > 0, 0)).sum(1)
    return means.where(weights.square().sum(1) < 1 / LEAST_EFFECTIVE, torch.nan)


def _divergence(sde: SDE, x: Tensor, theta: Tensor, pulls: Tensor, nudge: Tensor, generator: torch.Generator) -> Tensor:
    """Draws whose means are div(Dθ), at the states x (tilts, draws, d), given Dθ there as `pulls`.

    Each is a slope along a random direction, as in Hutchinson's estimate of a trace. Most of its scatter is taken off
    with the whole Jacobian at the centre of its tilted density.
    """
    draws, x = x.shape[1], x.flatten(0, 1)
    steps = nudge * (2 * torch.randint(2, x.shape, generator=generator, dtype=x.dtype) - 1)
    rough = ((sde.diffusion_times(x + steps, theta) - pulls) / steps).sum(1)
    centres = sde.region.clamp(x.view(-1, draws, sde.dim).mean(1))[:, None] + torch.cat([0 * nudge[None], nudge.diag()])
    near = sde.diffusion_times(centres.flatten(0, 1), theta[::draws].repeat_interleave(sde.dim + 1, 0)).view_as(centres)
    slopes, steps = (near[:, 1:] - near[:, :1]) / nudge[:, None], steps.view(-1, draws, sde.dim)
    return rough - (((steps @ slopes) / steps).sum(2) - slopes.diagonal(dim1=1, dim2=2).sum(1)[:, None]).flatten()


def _tilts(potential: GaussianPotential, rays: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """Tilts of u along the rays, which move p as far in w as the rays are long in z.

    With them come the tilted densities' peaks in w, and the Cholesky factors of their precisions unless those are 1.
    """
    directions, lengths = rays @ potential.whitening, rays.norm(dim=1, keepdim=True)
    inverse, w = torch.linalg.inv(potential.whitening), rays
    for _ in range(8 if potential.bend.any() else 1):
        pull = (directions * potential.states(w)[1]) @ inverse
        scale = (lengths / pull.norm(dim=1, keepdim=True)).nan_to_num(0, 0, 0)
        w = (w + scale * pull) / 2
    tilts, factors, one = scale * directions, None, torch.eye(potential.dim, dtype=torch.float64)
    for _ in range(0 if potential.degree == 2 else 5):
        _, stretch, curvature = potential.states(w)
        with torch.enable_grad():
            (slope,) = torch.autograd.grad(potential.height(w.requires_grad_()).sum(), w)
        factors, failed = torch.linalg.cholesky_ex(one - inverse.T @ ((tilts * curvature)[:, :, None] * inverse))
        factors = factors.where(((failed == 0) & (factors.diagonal(dim1=1, dim2=2).amin(1) > 0.3))[:, None, None], one)
        move = torch.cholesky_solve(((tilts * stretch + curvature / stretch) @ inverse - slope)[:, :, None], factors)[
            :, :, 0
        ]
        w = w.detach() + move / move.norm(dim=1, keepdim=True).clamp(min=1)
    return tilts, w, factors


def _gate(sde: SDE, linear: LinearNoise, x: Tensor) -> Tensor:
    """0 on and behind the walls, and 1 from a standard deviation away from them."""
    box, (lower, upper) = sde.region, sde.region.limits
    widths = (box.cuts[:, :-1] @ linear.root).norm(dim=1)
    gaps = torch.cat([(x - lower) / linear.spread, (upper - x) / linear.spread, box.slack(x) / widths], 1).clamp(0, 1)
    return (gaps * (2 - gaps)).prod(1)
