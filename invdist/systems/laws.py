"""Linear conservation laws, read from the terms of the equations and not from their values.

Each rate is multiplied out into a sum of distinct terms. A law is a combination of the rates in which every term
cancels, so it holds at every state. Only the rounding of the terms' coefficients is forgiven.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction

import numpy as np

from invdist.systems.expressions.graph import Graph

_ROUNDING = 1e-13  # Of the sizes of what was added: some hundreds of roundings of a double.
_LARGEST_PRODUCT = 256  # In terms. A larger one stays whole, which can hide a law but never makes a false one.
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
    terms = terms[:_NAMED_TERMS] + ["+ ..."] * (len(terms) > _NAMED_TERMS)
    shown = [f"{constant:.6g}", *terms] if constant or not terms else terms
    return " ".join(shown).replace("+ 1 ", "+ ").replace("- 1 ", "- ").removeprefix("+ ")
