"""How a solution on a mesh changes with its SDE, from the linearised equation."""

from collections.abc import Iterable

import numpy as np

from invdist.meshes.balance import Balance, Wells
from invdist.meshes.coefficients import coefficients
from invdist.meshes.line import line_potential
from invdist.meshes.newton import tangents
from invdist.meshes.solution import MeshSolution, filled
from invdist.meshes.solver import MeshSolver
from invdist.simulation.sde import SDE


def changes_of(solver: MeshSolver, solution: MeshSolution, others: Iterable[SDE]) -> np.ndarray:
    """(others, nodes): to first order and but for a constant, what each other SDE adds to U."""
    grid, chart, u = solution.grid, solver.chart, solution.u
    if grid.dim == 1:
        own = line_potential(solver.sde, chart, grid)
        return np.array([line_potential(other, chart, grid) - own for other in others])
    equation = solver.equation(grid, solution.solved)
    nodes, (drift, diffusion) = equation.terms.nodes, equation.terms.model
    solved, slopes = np.isin(np.arange(grid.size), nodes), equation.slopes(u[nodes])
    models = (coefficients(other, chart, grid.points[nodes]) for other in others)
    velocities = [np.nan_to_num(f - drift + np.einsum("nij,nj->ni", e - diffusion, slopes)) for f, e in models]
    heights = np.where(solved, u, u.max() + 1)
    wells = Wells.of(grid, heights, solver.orbit_nodes(grid, solved), solution.depth)
    changes = np.zeros((len(velocities), grid.size))
    changes[:, nodes] = tangents(equation, Balance(grid, nodes, wells, heights), u[nodes], velocities)
    edge = np.isin(np.arange(grid.size), nodes[~equation.enclosed & ~equation.at_wall])  # Its values are rough.
    inner = solved & ~grid.dilated(edge, 2)
    return np.array([filled(grid, change, inner, 0 * change, 0.0) for change in changes])
