"""Checks of a V that was solved on a mesh."""

import numpy as np
import torch
from scipy.ndimage import binary_dilation
from scipy.special import softmax
from torch import Tensor

from invdist.checks import Check
from invdist.density.on_mesh import MeshDensity
from invdist.meshes.coefficients import log_volumes
from invdist.simulation.sde import SDE, diffusion_on, times
from invdist.solvers.mesh.refinement import Difference

MESHES = "difference between two meshes"
WEIGHTS = "difference of log p between two meshes"
EDGE = "probability at the edge of the mesh"
LEVELS = "net flux through the level sets"
PLANES = "net flux through planes"
FLAT = 0.1  # Diffusion across the whole density counts so much beside that up V's slope.
SHARP, MOST_SHARP = 1e-3, 0.02  # In ε, of what the spline cuts off; and the probability that may go unchecked for it.
SURFACES = 24  # Planes across each variable.
FINER = "Raise solver.effort for a finer mesh, or use solver.route=network."


def mesh_checks(difference: Difference, edge_level: float) -> list[Check]:
    """What the meshes say of themselves. The coarser one's error is some five times the finer one's."""
    unresolved = f"The mesh does not resolve V. {FINER}"
    at_edge = (
        "The process goes where V could not be solved for: far out, to a pole of the drift, beyond the data, or for "
        "good to a wall where the noise vanishes. Use a smaller eps, or give it walls."
    )
    return [
        Check.at_most(
            MESHES, difference.relative, 0.02, unresolved, "How far V differs from a coarser mesh's, for its size,"
        ),
        Check.at_most(
            WEIGHTS,
            difference.weights,
            0.1,
            unresolved,
            "How far log p differs from a coarser mesh's, in the bulk and in any well,",
        ),
        Check.at_most(
            EDGE, np.exp(-edge_level), 1e-3, at_edge, "The highest p on the mesh's open edge, as a share of its peak,"
        ),
    ]


def flux_checks(density: MeshDensity, sde: SDE, depth: float) -> list[Check]:
    """Check that as much probability crosses any surface one way as the other, as it must under p.

    These use the interpolant's own gradient, and the model in the user's variables. So they share no difference,
    boundary condition or change of coordinates with the scheme. Each net flux is a share of the sum of the sizes of its
    two parts, the drift's and the diffusion's.
    """
    rule, chart = density.rule(2), density.network.chart
    x, weights = density.states(rule.s), torch.from_numpy(softmax(rule.log_masses))
    s = torch.from_numpy(rule.s)
    # Levels are those of the chart's density, which unlike p is bounded at a wall where the noise vanishes.
    levels = density.potential(x) / density.eps - torch.from_numpy(log_volumes(chart, rule.s))
    levels = levels - levels.min()
    kept = (levels < depth + 6) & (s == s.clamp(*chart.resolved.T)).all(1)
    if sde.dim == 1:  # The nodes are a quadrature there. At a jump or a pole, the spline between them has no slope.
        cells = torch.from_numpy(density.network.grid.cells_at(rule.s)[:, 0])  # In tiny ones, a faint ringing is steep.
        rings = density.blunting(x)[0].abs() > SHARP * (cells / (weights @ cells)).clamp(max=1)
        sharp = torch.from_numpy(binary_dilation(rings.numpy(), iterations=12))
        kept &= ~sharp | (weights[sharp].sum() > MOST_SHARP)
    x, weights, levels = x[kept], weights[kept], levels[kept]
    slopes = normals = torch.cat([density.gradient(part) for part in x.split(2**14)])
    if len(chart.walls):
        with torch.enable_grad():
            log_volume = chart.coordinates_and_volume(at := x.clone().requires_grad_())[1].sum() + 0 * at.sum()
            normals = slopes - density.eps * torch.autograd.grad(log_volume, at)[0]
    drift, pull = sde.flux_drift(x).nan_to_num(0, 0, 0), times(slopes, diffusion_on(sde, x)).nan_to_num(0, 0, 0)
    # Where V is flat, both parts vanish. Diffusion across the whole density then sets the scale.
    spread = (weights @ (x - weights @ x).square()).sqrt()
    speeds = (
        density.eps * diffusion_on(sde, x).diagonal(dim1=-2, dim2=-1).nan_to_num(0) / (spread + (x - weights @ x).abs())
    )

    centres = torch.arange(1.0, max(depth - 2, 2), 2.0 if depth < 60 else depth / 30, dtype=torch.float64)
    parts = [(part * normals).sum(1) for part in (drift, pull)]
    floor = (speeds * normals.abs()).sum(1) + density.eps * (speeds / spread).sum(-1)
    by_level = _imbalance(levels, centres, 1.0, weights, parts[0] + parts[1], 2 * parts[1].abs() + FLAT * floor)
    by_plane, wanted = [0.0], (levels < depth - 2) & sde.domain.contains(x)
    for axis in (~density.support.periodic).nonzero()[:, 0].tolist():
        # A plane's thickness is counted in the points' order, so that it always spans a few cells.
        ranks = x[:, axis].unique(return_inverse=True)[1].double()
        low = ranks[wanted] if wanted.any() else ranks
        places = torch.linspace(float(low.min()), float(low.max()), SURFACES, dtype=torch.float64)
        net, size = (drift + pull)[:, axis], drift[:, axis].abs() + pull[:, axis].abs() + speeds[..., axis]
        by_plane.append(_imbalance(ranks, places, float(ranks.max()) / SURFACES / 4 + 1, weights, net, size))
    advice = f"V does not satisfy its equation. {FINER}"
    return [
        Check.at_most(
            LEVELS,
            by_level,
            0.05,
            advice,
            "The largest net flux through a level set of V, as a share of the flux both ways,",
        ),
        Check.at_most(
            PLANES,
            max(by_plane),
            0.05,
            advice,
            "The largest net flux through a plane, as a share of the flux both ways,",
        ),
    ]


def _imbalance(values: Tensor, centres: Tensor, width: float, weights: Tensor, net: Tensor, size: Tensor) -> float:
    """The largest ratio of two integrals, over smooth bands of these values."""
    totals = torch.stack([weights * net, weights * size], 1).nan_to_num(0, 0, 0)
    sums = torch.stack(
        [(1 - ((values - centre) / (3 * width)).square()).clamp(min=0) ** 4 @ totals for centre in centres]
    )
    return float((sums[:, 0] / sums[:, 1]).nan_to_num(0).abs().max())
