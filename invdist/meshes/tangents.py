"""How a solution on a mesh changes with its SDE, from the linearised equation."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from invdist.meshes.balance import Balance, Wells
from invdist.meshes.coefficients import coefficients
from invdist.meshes.line import line_potential
from invdist.meshes.newton import tangents
from invdist.meshes.solution import MeshSolution, filled
from invdist.meshes.solver import MeshSolver
from invdist.simulation.sde import SDE


def changes_of(solver: MeshSolver, solution: MeshSolution, pairs: Iterable[tuple[SDE, SDE]]) -> np.ndarray:
    """(pairs, nodes): to first order and but for a constant, what U gains from a pair's first SDE to its second."""
    grid, chart, u = solution.grid, solver.chart, solution.u
    if grid.dim == 1:
        return np.array([np.subtract(*(line_potential(s, chart, grid, solver.jumps) for s in p[::-1])) for p in pairs])
    if solver.takes_chain(grid):
        rises = (np.subtract(*(replace(solver, sde=s).by_chain(grid)[0] for s in pair[::-1])) for pair in pairs)
        return np.array([filled(grid, rise, solution.solved, 0 * u, 0.0) for rise in rises])
    equation = solver.equation(grid, solution.solved)
    nodes = equation.terms.nodes
    solved, slopes = np.isin(np.arange(grid.size), nodes), equation.slopes(u[nodes])
    models = ([coefficients(sde, chart, grid.points[nodes]) for sde in pair] for pair in pairs)
    velocities = [np.nan_to_num(g - f + np.einsum("nij,nj->ni", d - e, slopes)) for (f, e), (g, d) in models]
    heights = np.where(solved, u, u.max() + 1)
    wells = Wells.of(grid, heights, solver.orbit_nodes(grid, solved), solution.depth)
    changes = np.zeros((len(velocities), grid.size))
    changes[:, nodes] = tangents(equation, Balance(grid, nodes, wells, heights), u[nodes], velocities)
    edge = np.isin(np.arange(grid.size), nodes[~equation.enclosed & ~equation.at_wall])  # Its values are rough.
    inner = solved & ~grid.dilated(edge, 2)
    # An unstable edge can blow up further in, and a spline through such values would ring all the way down.
    low = changes[:, inner & (u < solution.depth)]
    reach = 10 * np.ptp(low, axis=1, keepdims=True)
    changes = changes.clip(low.min(1, keepdims=True) - reach, low.max(1, keepdims=True) + reach)
    return np.array([filled(grid, change, inner, 0 * change, 0.0) for change in changes])
