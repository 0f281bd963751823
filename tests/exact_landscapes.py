"""Landscapes whose V is given as a formula, so that what is built on V is tested apart from the solver."""

import itertools

import numpy as np
import torch
from torch import nn

from invdist import System
from invdist.checks import Verdict
from invdist.density.normalised import Density
from invdist.estimate import Estimate
from invdist.landscape.assembly import assemble
from invdist.sampling.truncated import Mixture


class Formula(nn.Module):
    def __init__(self, potential):
        super().__init__()
        self.forward = lambda x: potential(*x.T)


def exact_landscape(system, eps, potential, centres, width, **fields):
    """`centres` and `width` are those of the Gaussians that p is sampled through. No phase portrait is given."""
    sde, centres = system.sde(eps), torch.tensor(centres, dtype=torch.float64).view(-1, system.dim)
    factors = torch.as_tensor(width, dtype=torch.float64) * torch.eye(system.dim).double().repeat(len(centres), 1, 1)
    shares = torch.full((len(centres),), 1 / len(centres), dtype=torch.float64)
    proposal, network = Mixture(centres, factors, shares, sde.domain).with_tails(), Formula(potential)
    density = Density(network, eps, proposal, centres[network(centres).argmin()])
    fields = {"verdict": Verdict([]), "graph": system.graph, "_entropy_production": Estimate(0.0, 0.0)} | fields
    return assemble(density, sde, None, names=system.names, mode="known", seed=0, **fields)


def switches(count, followers, eps=0.02):
    """A landscape of `count` bistable switches s0, s1..., listed after variables g0, g1... that follow them weakly.

    The drift is −∇V, and with a switch's own follower it also turns, which leaves V as it is.
    """
    names = [f"g{k}" for k in range(followers)] + [f"s{k}" for k in range(count)]
    gains, tilts = [0.5 * (-1) ** k / (1 + k / 4) for k in range(followers)], [0.03 + 0.015 * k for k in range(count)]
    lags = [f"(g{k} - {gain}*s{k % count})" for k, gain in enumerate(gains)]
    slopes = {f"g{k}": lag for k, lag in enumerate(lags)}
    for i, tilt in enumerate(tilts):
        pulls = "".join(f" - {gains[k]}*{lags[k]}" for k in range(i, followers, count))
        slopes[f"s{i}"] = f"(s{i}^3 - s{i} + {tilt}{pulls})"
    equations = {name: f"-{slope}" for name, slope in slopes.items()}
    equations["g0"] += f" + 0.7*{slopes['s0']}"
    equations["s0"] += f" - 0.7*{slopes['g0']}"

    def potential(*x):
        g, s = x[:followers], x[followers:]
        wells = sum(u**4 / 4 - u**2 / 2 + tilt * u for u, tilt in zip(s, tilts, strict=True))
        return wells + sum((g[k] - gain * s[k % count]) ** 2 / 2 for k, gain in enumerate(gains))

    # The wells, and points along the passes between them.
    along = np.linspace(-1.25, 1.25, 11) if count == 1 else (-1.0, 0.0, 1.0)
    corners = list(itertools.product((-1.0, 1.0), repeat=count))
    points = {(*c[:i], u, *c[i + 1 :]) for c in corners for i in range(count) for u in along}
    centres = [[gain * s[k % count] for k, gain in enumerate(gains)] + list(s) for s in sorted(points)]
    system = System.from_equations({name: equations[name] for name in names}, domain=(-2.5, 2.5))
    return exact_landscape(system, eps, potential, centres, (1 + 1.5 / len(names)) * eps**0.5)
