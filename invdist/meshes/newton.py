"""Newton's method for the equation at the nodes, together with the wells' balance."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import LinearOperator, gmres, splu

from invdist.meshes.balance import Balance
from invdist.meshes.equation import MeshEquation

LONGEST = 6.0  # About the most that a step changes U. Each node's pseudo-time step is as long as this allows.
SETTLED = 1e-3  # A step of this size leaves an error of about its square.
CLOSE = 0.3  # After a step this small, the basins and the factors are kept.
FROZEN = 0.01  # After one this small, so are the stencils.
MOST_STEPS = 12


class Step:
    """The linear equations of one step, for the change of U and then the wells' rates.

    U's level in each well is all but free in the Jacobian. So that is factored with the bottoms pinned, and the few
    remaining unknowns come from a small dense system.
    """

    def __init__(
        self, equation: MeshEquation, balance: Balance, wide: sparse.csr_array, compact: sparse.csr_array
    ) -> None:
        # In three variables the wide stencils fill the factors, so the compact ones precondition.
        jacobian = wide if len(equation.axes) < 3 else compact
        sources, pins = balance.members * equation.inner[:, None], balance.pins
        self.sources, self.pins, self.scale = sources, pins, 1 / abs(jacobian).sum(1)
        pinned = sparse.csr_array((np.ones(len(pins)), (pins, pins)), jacobian.shape)
        matrix = sparse.csc_array(sparse.diags_array(self.scale) @ jacobian + pinned)
        self.factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        self.responses = self.factors.solve(np.hstack([pinned[:, pins].toarray(), self.scale[:, None] * sources]))

    def solve(self, jacobian: sparse.csr_array, conditions: np.ndarray, right: np.ndarray, rtol: float) -> np.ndarray:
        """The solution of jacobian @ change − sources @ rates, and then conditions @ change, = right. By GMRES."""
        wells = len(self.pins)
        norms = np.abs(conditions).sum(1) + 1e-300
        conditions, right = conditions / norms[:, None], np.append(right[:-wells], right[-wells:] / norms)
        small = np.vstack([self.responses[self.pins] - np.eye(wells, 2 * wells), conditions @ self.responses])
        sizes = np.abs(small).max(0)
        inverse = np.linalg.inv(small / sizes) / sizes[:, None]

        def preconditioned(right: np.ndarray) -> np.ndarray:
            change = self.factors.solve(self.scale * right[:-wells])
            rest = inverse @ np.append(-change[self.pins], right[-wells:] - conditions @ change)
            return np.append(change + self.responses @ rest, rest[wells:] * sizes[wells:])

        def applied(unknowns: np.ndarray) -> np.ndarray:
            change, rates = unknowns[:-wells], unknowns[-wells:] / sizes[wells:]
            return preconditioned(np.append(jacobian @ change - self.sources @ rates, conditions @ change))

        first, operator = preconditioned(right), LinearOperator((len(right),) * 2, applied, dtype=float)
        found = gmres(operator, first, first, rtol=rtol, restart=80, maxiter=1)[0]
        return np.append(found[:-wells], found[-wells:] / sizes[wells:])


def newton(
    equation: MeshEquation, balanced: Callable[[np.ndarray], Balance], u: np.ndarray, depth: float
) -> tuple[np.ndarray, float]:
    """U from a start, and the root mean square of the last step where U is below `depth`.

    Args:
        equation: At the nodes.
        balanced: The balance of the wells that a U has.
    """
    size, source = np.inf, np.zeros(len(u))
    for _ in range(MOST_STEPS):
        if size > FROZEN:
            limited_by = u
        residual, jacobian, compact = equation.linearised(u, limited_by)
        slowing = sparse.diags_array(np.abs(residual - source) / LONGEST + 1e-12 * abs(jacobian).sum(1) + 1e-300)
        jacobian = jacobian + slowing
        if size > CLOSE:
            balance = balanced(u)
            step = Step(equation, balance, jacobian, compact + slowing)
        wells, bottoms = len(balance.pins), 1.0 * (np.arange(len(u)) == balance.pins[:, None])
        fluxes, gradients = balance.linearised(equation, u)
        found = step.solve(jacobian, np.vstack([gradients, bottoms[:1]]), -np.r_[residual, fluxes, 0], 1e-2)
        if (shift := np.abs(found[balance.pins]).max()) > LONGEST / 2:  # A well must not move faster than its rim.
            found = step.solve(jacobian, bottoms, np.r_[-residual, found[balance.pins] * LONGEST / 2 / shift], 1e-2)
        change, source = found[:-wells], step.sources @ found[-wells:]
        low = u < u[balance.pins].min() + depth
        u, size = u + change.clip(-1.5 * LONGEST, 1.5 * LONGEST), float(np.sqrt(np.mean(change[low] ** 2)))
        if not SETTLED < size < 10 * LONGEST:
            break
    return u, size


def tangents(equation: MeshEquation, balance: Balance, u: np.ndarray, velocities: list[np.ndarray]) -> np.ndarray:
    """(changes, nodes): to first order, how a solution moves if each of these (n, d) is added to f + e∇U."""
    _, jacobian, compact = equation.linearised(u, u)
    slowing = sparse.diags_array(1e-12 * abs(jacobian).sum(1) + 1e-300)
    step = Step(equation, balance, jacobian + slowing, compact + slowing)
    conditions = np.vstack([balance.linearised(equation, u)[1], np.arange(len(u)) == balance.pins[0]])
    rights = [np.r_[equation.shift(u, velocity), balance.shifts(u, velocity), 0] for velocity in velocities]
    return np.array([-step.solve(jacobian + slowing, conditions, right, 1e-6)[: len(u)] for right in rights])
