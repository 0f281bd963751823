"""A region of any shape as the target of a passage: reading its condition, and finding it along segments."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invdist.arrays import values_of
from invdist.errors import InputError
from invdist.systems.expressions.graph import Graph
from invdist.systems.expressions.operations import COMPARISONS
from invdist.systems.expressions.parser import NAME, parse
from invdist.systems.expressions.program import Program
from invdist.systems.formats.equations import model_from_text

BISECTIONS = 20
ZOOMS = 24  # Each at least halves the stretch around a margin's peak.
MOST_PARTS = 16
MOST_NUMBERS = 2**22  # In the states that are tested at once.
DISTANCES = 2 ** torch.arange(-24, 4.5, 0.5, dtype=torch.float64)  # At which a region's far side is sought.

Condition = str | Callable[[np.ndarray], Any]


@dataclass(frozen=True, eq=False)
class Region:
    """A set of states.

    Attributes:
        holds: Tells whether each of (n, d) states lies in it.
        margins: Gives an (n, parts) array that is positive in each part, and continuous. Its peaks show a part however
            thin it is. A Python function has none, and is known only where it has been tried.
    """

    holds: Callable[[Tensor], Tensor]
    margins: Callable[[Tensor], Tensor] | None = None

    def __call__(self, x: Tensor) -> Tensor:
        return self.holds(x) if len(x) else torch.zeros(0, dtype=torch.bool)

    def after(self, mapping: Callable[[Tensor], Tensor]) -> "Region":
        """Make the region of the points that this map takes into it."""
        holds, margins = self.holds, self.margins
        return Region(lambda s: holds(mapping(s)), margins and (lambda s: margins(mapping(s))))

    def margin_slopes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Compute the (n, parts) margins and their (n, parts, d) gradients."""
        assert self.margins is not None
        with torch.enable_grad():
            values = self.margins(at := x.detach().requires_grad_()) + 0 * at[:, :1]
            slopes = [torch.autograd.grad(column.sum(), at, retain_graph=True)[0] for column in values.T]
        return values.detach(), torch.stack(slopes, 1).nan_to_num(0, 0, 0)

    def met(self, start: Tensor, end: Tensor, looks: int) -> Tensor:
        """Find a place in the region on each segment, as a share of its length; or infinity.

        The segment is tried at so many even steps, and at the peaks of the margins between those.
        """
        if len(start) > (most := max(1, MOST_NUMBERS // (looks + 1) // start.shape[1])):
            return torch.cat([self.met(*ends, looks) for ends in zip(start.split(most), end.split(most), strict=True)])
        if self.margins is None or not len(start):
            t = torch.linspace(1 / looks, 1, looks, dtype=torch.float64)
            hits = self(start[:, None].lerp(end[:, None], t[:, None]).flatten(0, 1)).view(-1, looks)
            return t.where(hits, torch.inf).amin(1)
        found, rows, parts = start.new_full((len(start),), torch.inf), torch.arange(len(start)), None
        t = torch.linspace(0, 1, max(looks, 2) + 1, dtype=torch.float64).expand(len(start), -1)
        for _ in range(ZOOMS):
            values = self.margins(start[rows, None].lerp(end[rows, None], t[..., None]).flatten(0, 1))
            values = values.view(*t.shape, -1).nan_to_num(-1e300)
            found.scatter_reduce_(0, rows, t.where((values > 0).any(2), torch.inf).amin(1), "amin")
            peaks, places = values.max(1)
            # Between the looks, a margin rises above the best of them by less than it changes from one to the next.
            promising = (peaks <= 0) & (peaks + values.diff(dim=1).abs().amax(1) > 0)
            if parts is not None:
                promising &= parts[:, None] == torch.arange(values.shape[2])
            kept, parts = promising.nonzero().T
            around = (places[kept, parts][:, None] + torch.tensor([-1, 1])).clamp(0, t.shape[1] - 1)
            (low, high), rows = t[kept].gather(1, around).T, rows[kept]
            if not (earlier := low < found[rows]).any():
                break
            t = low[earlier, None].lerp(high[earlier, None], torch.linspace(0, 1, 9, dtype=torch.float64))
            rows, parts = rows[earlier], parts[earlier]
        return found

    def first_entry(self, start: Tensor, end: Tensor, looks: int, bisections: int = BISECTIONS) -> Tensor:
        """Find where each segment enters the region, as a share of its length; or infinity. That place is inside."""
        found = self.met(start, end, looks)
        rows = found.isfinite().nonzero()[:, 0]
        start, end, high = start[rows], end[rows], found[rows]
        low = (high - 1 / looks).clamp(min=0)
        for _ in range(bisections):
            hits = self(start.lerp(end, (middle := (low + high) / 2)[:, None]))
            low, high = low.where(hits, middle), middle.where(hits, high)
        return found.index_put((rows,), high)

    def reaches(self, x: Tensor, directions: Tensor) -> Tensor:
        """Measure how far the region goes on from (n, d) states in it, in multiples of their (n, k, d) directions.

        The result is (2, n, k): ahead and behind, to within a fifth, and at most 16.
        """
        steps = torch.stack([directions, -directions])[..., None, :] * DISTANCES[:, None]
        inside = self((x[:, None, None] + steps).flatten(0, -2)).view(steps.shape[:-1])
        return DISTANCES.where(~inside, DISTANCES[-1]).amin(-1) / 2**0.25


def is_condition(text: str) -> bool:
    """Whether it is more than a name, which might be a well's that is misspelt."""
    return not re.fullmatch(r"[\w\s-]*", text)


def region_of(
    condition: Condition, names: Sequence[str], eliminated: Mapping[str, np.ndarray], parameters: Mapping[str, float]
) -> Region:
    """Make a region from text such as "x > 2 or y < b", or from a function of (n, d) arrays."""

    def checked(values: Any, count: int) -> Tensor:
        values = np.asarray(values)
        if values.shape not in ((count,), (count, 1)) or not ((values == 0) | (values == 1)).all():
            raise InputError(f"A region needs a condition that is true or false at each state, as '{names[0]} > 2' is.")
        return torch.from_numpy(values.reshape(-1) != 0)

    if not isinstance(condition, str):
        return Region(lambda x: checked(values_of(condition, x), len(x)))
    text = re.sub(r"\bor\b", "|", re.sub(r"\band\b", "&", condition))
    if re.search(r"[<>][^&|,<>]+[<>]", text):
        raise InputError(f"The condition {condition!r:.60} chains comparisons. Write '1 < x and x < 2'.")
    used = {name: parameters[name] for name in re.findall(NAME, text) if name in parameters}
    model = model_from_text(dict.fromkeys([*names, *eliminated], "0"), used)
    graph, (node,) = model.expanded([parse(text, "the condition")])
    test, parts = Program(graph.export([node])), _margins(graph, node, 1)
    region = Region(lambda x: checked(test(x).numpy(), len(x)), Program(graph.export(parts)) if parts else None)
    rows = torch.from_numpy(np.reshape(list(eliminated.values()), (-1, len(names) + 1)))
    return region.after(lambda x: torch.cat([x, x @ rows[:, :-1].T + rows[:, -1]], 1)) if len(rows) else region


def _closed(graph: Graph, margin: int) -> int:
    """Make a margin positive at its own zero too. That may be all there is of a part, as on a wall."""
    return graph.linear(1e-300, [(graph.apply("max", margin, margin), 1.0)])


def _exponents(graph: Graph, sides: Sequence[int]) -> Sequence[int]:
    """Take the logarithms of two sides that are exponentials or positive numbers. A narrow bell is flat, far away."""
    logs = []
    for side in sides:
        operation, arguments, _ = graph.nodes[side]
        if (value := graph.value(side) or 0) <= 0 and operation != "exp":
            return sides
        logs.append(graph.constant(math.log(value)) if value > 0 else arguments[0])
    return logs


def _margins(graph: Graph, node: int, sign: int) -> list[int]:
    """Build a margin for each part of a condition, or with a `sign` of −1 of its opposite; none if it has no such form.

    That of a > b is a − b, that of "and" is the lesser of two, and "or" has the parts of both its sides.
    """
    operation, arguments, _ = graph.nodes[node]
    if (value := graph.value(node)) in (0, 1):
        return [graph.constant(sign * (2.0 * bool(value) - 1))]
    if operation in COMPARISONS[:4]:
        side = sign if operation in ("gt", "ge") else -sign
        margin = graph.linear(0.0, zip(_exponents(graph, arguments), (side, -side), strict=True))
        return [_closed(graph, margin) if (operation in ("ge", "le")) == (sign > 0) else margin]
    if operation == "eq" and graph.value(arguments[1]) == 0 and (parts := _margins(graph, arguments[0], -sign)):
        return parts  # "not"
    if operation in ("eq", "ne"):
        gap = graph.apply("abs", graph.linear(0.0, zip(arguments, (1, -1), strict=True)))
        return [_closed(graph, graph.apply("neg", gap)) if (operation == "eq") == (sign > 0) else gap]
    sides = [_margins(graph, argument, sign) for argument in arguments] if operation in ("and", "or") else [[]]
    if not all(sides):
        return []
    parts = sum(sides, []) if (operation == "or") == (sign > 0) else [graph.apply("min", *p) for p in product(*sides)]
    return (
        parts if len(parts) <= MOST_PARTS else [*parts[: MOST_PARTS - 2], graph.apply("max", *parts[MOST_PARTS - 2 :])]
    )
