"""Linear conservation laws, read from the terms of the equations.

Each rate is multiplied out into a sum of distinct terms. A law is a combination of the rates in which every term
cancels, so it holds at every state. Only the rounding of the terms' coefficients is forgiven. A Python drift has no
terms, so its laws are found from its values, and only in order to refuse it.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
import torch
from torch import Tensor

from invdist.box import Box
from invdist.errors import InputError
from invdist.simulation.derivatives import jacobian
from invdist.simulation.steps import Drift
from invdist.systems.expressions.graph import Graph, imported
from invdist.systems.trial_states import around, noise_free_path, scattered_states

_ROUNDING = 1e-13  # Of the sizes of what was added: some hundreds of roundings of a double.
_LARGEST_PRODUCT = 256  # In terms. A larger one stays whole, which can hide a law but never makes a false one.
_CANCELLED = 1e-7  # Of the sum of its terms' sizes: what may be left of c·f. Slopes by differences get its root.
_NAMED_TERMS = 12  # In a message.

Term = tuple[tuple[int, int], ...]  # Nodes, with their powers.
Sum = dict[Term, float]


def conservation_laws(graph: Graph, entries: Mapping[tuple[int, int], int], dim: int) -> np.ndarray:
    """(laws, dim): the rows c with c·v = 0 for each column v of a matrix, whose nodes are given by (row, column)."""
    sums = _multiplied_out(graph, entries.values())
    columns: dict[tuple[int, Term], dict[int, float]] = defaultdict(dict)
    for (row, column), node in entries.items():
        for term, weight in sums[node].items():
            columns[column, term][row] = weight
    # A rate with a term of its own is in no law. That settles most models at once.
    rows, shared = set(range(dim)), list(columns.values())
    while lone := {row for column in shared if len(inside := column.keys() & rows) == 1 for row in inside}:
        rows -= lone
        shared = [column for column in shared if column.keys() & rows]
    laws = np.eye(dim)[sorted(rows)]
    for weights in sorted(shared, key=len):
        terms = laws[:, list(weights)] * list(weights.values())
        left = _cancelled(terms.sum(1), np.abs(terms).sum(1))
        if left.any():  # The simplest combination that has this term is spent on removing it from the others.
            pivot = int(np.argmin(np.where(left != 0, (laws != 0).sum(1), dim + 1)))
            laws = np.delete(subtracted(laws, np.outer(left / left[pivot], laws[pivot])), pivot, 0)
    return laws


def subtracted(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a − b, with exact zeros where they differ only by rounding."""
    return _cancelled(a - b, np.abs(a) + np.abs(b))


def _cancelled(total: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return np.where(np.abs(total) > _ROUNDING * sizes, total, 0.0)


def tidied(weights: np.ndarray) -> np.ndarray:
    """With simple fractions in place of the numbers that are only a rounding away from them."""
    weights = weights.copy()
    for place in zip(*weights.nonzero(), strict=True):
        simple = float(Fraction(weights[place]).limit_denominator(100))
        if abs(simple - weights[place]) < _ROUNDING * abs(simple):
            weights[place] = simple
    return weights


def _multiplied_out(graph: Graph, outputs: Iterable[int]) -> dict[int, Sum]:
    sums: dict[int, Sum] = {}
    for index in graph.needed(outputs):
        operation, arguments, numbers = graph.nodes[index]
        parts = [sums[argument] for argument in arguments]
        terms: list[tuple[Term, float]] = [(((index, 1),), 1.0)]
        if operation == "linear":
            terms = [(term, w * k) for part, k in zip(parts, numbers[1:], strict=True) for term, w in part.items()]
            terms.append(((), numbers[0]))
        elif operation == "mul" and len(parts[0]) * len(parts[1]) <= _LARGEST_PRODUCT:
            terms = [(_product(a, b), u * v) for a, u in parts[0].items() for b, v in parts[1].items()]
        elif operation == "reciprocal" and len(parts[0]) == 1:
            terms = [(tuple((node, -power) for node, power in term), 1 / w) for term, w in parts[0].items()]
        elif operation == "only where":
            terms = list(parts[1].items())
        elif operation == "if":  # A negative number stands for the factor that picks a branch.
            picks = [((-2 * arguments[0] - branch, 1),) for branch in (1, 2)]
            terms = [
                (_product(pick, t), w) for pick, part in zip(picks, parts[1:], strict=True) for t, w in part.items()
            ]
        totals: Sum = defaultdict(float)
        sizes: Sum = defaultdict(float)
        for term, weight in terms:
            totals[term] += weight
            sizes[term] += abs(weight)
        sums[index] = {term: total for term, total in totals.items() if abs(total) > _ROUNDING * sizes[term]}
        if not np.isfinite(sum(sizes.values())):
            sums[index] = {((index, 1),): 1.0}
    return sums


def _product(a: Term, b: Term) -> Term:
    powers = Counter(dict(a))
    powers.update(dict(b))
    return tuple(sorted(item for item in powers.items() if item[1]))


def written_sum(weights: np.ndarray, names: Sequence[str]) -> str:
    """Such as "M + 2 D", scaled so that the least weight is 1."""
    used = weights[weights != 0]
    return written_terms(weights / (np.abs(used).min() * np.sign(used[0])), names)


def written_terms(weights: np.ndarray, names: Sequence[str], constant: float = 0.0) -> str:
    terms = [f"{'+' if w > 0 else '-'} {abs(w):.4g} {name}" for w, name in zip(weights, names, strict=True) if w]
    if len(terms) > _NAMED_TERMS:
        terms[_NAMED_TERMS:] = ["+ ..."]
    shown = [f"{constant:.6g}", *terms] if constant or not terms else terms
    return " ".join(shown).replace("+ 1 ", "+ ").replace("- 1 ", "- ").removeprefix("+ ")


def refuse_clocks(exported: Any, diffusion: Tensor, space: Box, names: Sequence[str]) -> None:
    """Refuse a variable that moves at a constant rate, with no noise and no wall ahead, as a stand-in for time does."""
    graph, nodes = imported(exported) if exported and "nodes" in exported else (None, [])
    for axis, node in enumerate(nodes):
        if not graph or not (rate := graph.value(node)) or diffusion[axis, axis] or space.periodic[axis]:
            continue
        if not space.walls[axis, int(rate > 0)] and not space.cuts[:, axis].any():
            raise InputError(
                f"The system has no invariant distribution: {names[axis]} runs off to infinity at a constant rate, as "
                "a clock does. Clamp it at the time of interest; or if it is an angle, give periodic= and its period."
            )


def refuse_free_diffusion(
    drift: Drift, x: Tensor, diffusion: Tensor, space: Box, names: Sequence[str], remedy: str, exported: Any
) -> None:
    """Refuse a conserved quantity with noise on it and no walls around it, which spreads for ever.

    The first of the states `x` starts a path. The drift at the others, which must be finite, suggests the laws,
    unless its expression graph, `exported`, shows some.
    """
    with torch.no_grad():
        held, states = space.walls.all(1) | space.periodic, None
        graph, nodes = imported(exported) if exported and "nodes" in exported else (None, [])
        exact: Any = (
            conservation_laws(graph, {(k, 0): node for k, node in enumerate(nodes)}, len(nodes)) if graph else []
        )
        laws = torch.tensor(exact) if len(exact) else conserved_quantities(drift(x[1:]))
        for weights in _unconfined(laws, drift, x[1:65], diffusion, space):
            if not is_noisy(weights, diffusion) or held[weights != 0].all():
                continue
            if states is None and not len(exact):
                path = noise_free_path(drift, x[0], space.clamp)
                states = torch.cat([path, space.clamp(around(path, 0.3)), scattered_states(space, x[1:], 4096)])
            if states is None or _holds(weights, drift, states, x[1:5]):
                raise InputError(
                    f"The drift conserves {written_sum(weights.numpy(), names)}, so the noise spreads it without "
                    f"bound and there is no invariant density. {remedy}, or give a domain with walls on both sides."
                )


def _unconfined(laws: Tensor, drift: Drift, x: Tensor, diffusion: Tensor, space: Box) -> Tensor:
    """The combinations of the laws that no wall pushes back. A sum that walls push both ways may have a density.

    Only the walls count into which the drift presses, at some of the states `x` when they are moved onto them.
    """
    if not len(laws) or not space.has_walls:
        return laws
    axes = torch.eye(space.dim, dtype=torch.float64)
    normals = torch.cat([axes[space.walls[:, 0]], -axes[space.walls[:, 1]], space.cuts[:, :-1]])
    offsets = torch.cat([-space.lower[space.walls[:, 0]], space.upper[space.walls[:, 1]], space.cuts[:, -1]])
    on_walls = [space.clamp(x - (x @ n + b)[:, None] * n / (n @ n)) for n, b in zip(normals, offsets, strict=True)]
    rates = [(drift(y) * n) for y, n in zip(on_walls, normals, strict=True)]
    normals = normals[torch.stack([(r.sum(1) < -_CANCELLED * r.abs().sum(1)).any() for r in rates])]
    pushes = (normals @ diffusion @ laws.T).numpy()  # A wall reflects along D n.
    pushes = _cancelled(pushes, (normals.abs() @ diffusion.abs() @ laws.abs().T).numpy() * 1e5)
    one_way = (pushes >= 0).all(0) | (pushes <= 0).all(0)
    if one_way.all():
        return laws
    sizes = np.where(pushes.any(0), np.abs(pushes).max(0), 1)
    pushes = pushes[pushes.any(1)] / sizes
    pushes /= np.abs(pushes).max(1, keepdims=True)
    best = scipy.optimize.milp(-pushes.sum(0), constraints=(pushes, 0, 1), bounds=(-1e6, 1e6))
    mixed = [*scipy.linalg.null_space(pushes).T, *([best.x] if best.success and best.fun < -0.5 else [])]
    weights = np.array(mixed).reshape(-1, len(laws)) / sizes
    combined = _cancelled(weights @ laws.numpy(), np.abs(weights) @ laws.abs().numpy() * 1e5)
    return torch.cat([laws[torch.tensor(one_way)], torch.from_numpy(combined[combined.any(1)])])


def is_noisy(weights: Tensor, diffusion: Tensor) -> bool:
    return bool(weights @ diffusion @ weights > 1e-12 * (weights.abs() @ diffusion.abs() @ weights.abs()))


def _holds(weights: Tensor, drift: Drift, states: Tensor, few: Tensor) -> bool:
    """Whether c·f = 0 at the states, and its slopes too: an ill-conditioned drift passes the first test alone."""
    values = drift(states)[:, weights != 0] * weights[weights != 0]
    if (values.sum(1).abs() > _CANCELLED * values.abs().sum(1)).any():
        return False
    slopes = jacobian(drift, few)[1] * weights[:, None]
    return not (slopes.sum(1).abs() > _CANCELLED**0.5 * slopes.abs().sum(1)).any()


def conserved_quantities(drifts: Tensor) -> Tensor:
    """Rows c with c·f = 0 for every row f of `drifts`, in echelon form so that each involves few variables."""
    values = drifts.numpy()
    scales = np.abs(values).mean(0)
    scales[scales == 0] = 1
    values = values / scales
    values /= np.maximum(np.abs(values).max(1, keepdims=True), 1e-300)
    _, triangle, order = scipy.linalg.qr(values, mode="economic", pivoting=True)
    rank = int((np.abs(triangle.diagonal()) > 1e-12 * abs(triangle[0, 0])).sum())
    dependent = -np.linalg.solve(triangle[:rank, :rank], triangle[:rank, rank:])
    rows = np.vstack([dependent, np.eye(len(order) - rank)])[order.argsort()].T
    return torch.from_numpy(np.where(np.abs(rows) > 1e-8, rows, 0) / scales)
