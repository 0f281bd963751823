"""The wells as a network: a box for each, and arrows between those that share a saddle."""

import math
import textwrap
import warnings
from itertools import combinations, permutations
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, LogNorm, Normalize
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch

from invdist.errors import UntrustedWarning
from invdist.landscape.figures.canvas import INK, PLAIN, Array, label, shortened
from invdist.landscape.figures.labels import fit_into_cells
from invdist.landscape.passages import PassageQueries
from invdist.landscape.result_tables import probability_text
from invdist.notation import rounded, with_error

MOST_NODES, MOST_LABELLED = 16, 3  # With more wells, the arrows' labels would run into each other.
BOX = np.array([0.7, 0.6])  # In cells of the grid that the wells are laid out on.
BULGE = 0.09  # Of an arrow, in cells: the two of a pair bend apart.
LEAST_SHARE = 0.5  # Of the jumps out of a well, for an arrow where no saddle was found.
RESTARTS = 500  # Of the search for a layout, over the number of wells.
ARROWS = LinearSegmentedColormap.from_list("arrows", ["#c3c9d0", "#e08a3c", "#8c1d18"])


class Network:
    """The likeliest wells, the arrows between them, and their places. It computes no rate that is not yet known."""

    def __init__(self, land: PassageQueries) -> None:
        self.land, self.count = land, min(len(land.wells()), MOST_NODES)
        self.barriers: dict[tuple[int, int], float] = {}
        for b in sorted(land.barriers(), key=lambda barrier: -barrier.height):
            if b.source != b.target and max(b.source, b.target) < self.count:
                self.barriers[b.source, b.target] = b.height / land.eps
        self.rates = self.times = None
        strength = {pair: -height for pair, height in self.barriers.items()}
        if land.has_rates and self.count > 1:
            with warnings.catch_warnings(action="ignore", category=UntrustedWarning):
                self.rates, self.times = land.rates().value, land.passage_times()
            shares = np.nan_to_num(self.rates / -np.diag(self.rates).clip(max=-1e-300)[:, None])
            often = shares > LEAST_SHARE
            for k in set(range(self.count)) - {source for source, _ in self.barriers}:
                often[k, shares[k].argmax()] = True
            pairs = {
                *self.barriers,
                *((i, j) for i, j in permutations(range(self.count), 2) if often[i, j] or often[j, i]),
            }
            strength = {pair: math.log(self.rates[pair]) for pair in pairs if 0 < self.rates[pair] < math.inf}
            if not strength:
                self.rates, strength = None, {pair: -height for pair, height in self.barriers.items()}
        self.links = _strongest_links(strength, 2 * self.count)
        self.strength = {pair: value for pair, value in strength.items() if tuple(sorted(pair)) in self.links}
        self.has_all_links = len(self.strength) == len(strength)
        self.places = layout(self.count, self.links)

    @property
    def figsize(self) -> tuple[float, float]:
        columns, rows = np.ptp(self.places, axis=0) + 1
        return max(4.0, 1.65 * columns + 0.9), max(2.2, 1.4 * rows + 0.3)

    def draw(self, axes: Axes) -> None:
        land, wells, texts, boxes = self.land, self.land.wells(), [], []
        rarest = min(math.log(max(well.probability, 1e-300)) for well in wells[: self.count])
        for k, (well, place) in enumerate(zip(wells, self.places, strict=False)):
            shade = 0.3 - 0.26 * math.log(max(well.probability, 1e-300)) / min(rarest, -3)
            look: dict[str, Any] = {"facecolor": (INK, shade), "edgecolor": INK, "lw": 1}
            boxes.append(FancyBboxPatch(place - BOX / 2, BOX[0], BOX[1], "round,pad=0,rounding_size=0.08", **look))
            axes.add_patch(boxes[-1])
            terms = land.contrast.descriptions[k].replace(" around ", " around, ", 1).split(", ")
            terms = terms if len(terms) <= 4 else [*terms[:3], "…"]
            lines = textwrap.wrap(well.name, 16) or [f"well {k}", *(shortened(term, 22) for term in terms)]
            text = "\n".join([*lines, f"P = {probability_text(well.probability)}"])
            texts.append(axes.text(place[0], place[1], text, ha="center", va="center", fontsize=10, **PLAIN))
        fit_into_cells(axes, texts, *(0.92 * BOX))
        if self.strength:
            self._draw_arrows(axes, boxes)
        low, high = self.places.min(0) - 0.42, self.places.max(0) + 0.42
        axes.set(xlim=(low[0], high[0]), ylim=(high[1], low[1]), xticks=[], yticks=[], frame_on=False, aspect=0.85)
        remarks = [f"The {self.count} likeliest of {len(wells)} wells."] if len(wells) > self.count else []
        label(axes, " ".join(remarks if self.has_all_links else [*remarks, "The rarest passages are left out."]))

    def _draw_arrows(self, axes: Axes, boxes: list[FancyBboxPatch]) -> None:
        low, high = min(self.strength.values()) - 0.5, max(self.strength.values()) + 0.5
        labelled, texts = self.count <= MOST_LABELLED, []
        for (i, j), strength in self.strength.items():
            start, end, share = self.places[i], self.places[j], (strength - low) / (high - low)
            length = float(np.linalg.norm(end - start))
            look: dict[str, Any] = {"color": INK if labelled else ARROWS(share), "lw": 0.8 + 1.7 * share}
            look |= {"arrowstyle": "-|>", "mutation_scale": 12, "connectionstyle": f"arc3,rad={-2 * BULGE / length}"}
            axes.add_patch(FancyArrowPatch(start, end, patchA=boxes[i], patchB=boxes[j], **look))
            if labelled:
                # The y axis points down, so this is the side to which the arrow bends.
                side = np.array([end[1] - start[1], start[0] - end[0]]) / length
                align: dict[str, Any] = {"ha": ("right", "center", "left")[1 + round(side[0])]}
                align["va"] = ("bottom", "center", "top")[1 + round(side[1])]
                place = (start + end) / 2 + 1.5 * BULGE * side
                texts.append(axes.text(place[0], place[1], self._arrow_text(i, j), fontsize=9, **align, **PLAIN))
        fit_into_cells(axes, texts, 1.1, 0.28)
        if not labelled:
            if self.rates is None:
                scale, name = ScalarMappable(Normalize(-high, -low), ARROWS.reversed()), "barrier / ε"
            else:
                scale, name = ScalarMappable(LogNorm(math.exp(low), math.exp(high)), ARROWS), "rate of direct jumps"
            axes.figure.colorbar(scale, ax=axes, label=name, shrink=0.6, pad=0.02)

    def _arrow_text(self, i: int, j: int) -> str:
        lines = [f"barrier {rounded(self.barriers[i, j], 0.1)}ε"] if (i, j) in self.barriers else []
        if self.times is not None:
            lines.append(f"time {with_error(self.times.value[i, j], self.times.error[i, j])}")
        return "\n".join(lines)


def _strongest_links(strength: dict[tuple[int, int], float], most: int) -> list[tuple[int, ...]]:
    """Unordered pairs: first each well's likeliest way out, so that none is cut off, and then the strongest."""
    order = sorted(strength, key=lambda pair: -strength[pair])
    exits = {pair[0]: pair for pair in reversed(order)}
    return list(dict.fromkeys(tuple(sorted(pair)) for pair in [*exits.values(), *order]))[:most]


def layout(count: int, links: list[tuple[int, ...]]) -> Array:
    """(count, 2): cells of a grid, such that no link passes through a box, few cross, and all are short."""
    if count <= MOST_LABELLED:
        if count < 3:
            return np.array([[0.0, 0], [1.9, 0]])[:count]
        order = sorted(range(3), key=lambda k: sum(k in link for link in links))  # The hub goes to the apex.
        return np.array([[0, 0], [2.4, 0], [1.2, 1.4]])[np.argsort(order)]
    side = 4 if count <= 8 else 5
    cells = np.indices((side, side), dtype=float).reshape(2, -1).T
    steps = cells - cells[:, None]
    # turn[a, b, c] is the side of the line from a to b on which c lies, times the distance and the line's length.
    turn = steps[:, :, None, 0] * steps[:, None, :, 1] - steps[:, :, None, 1] * steps[:, None, :, 0]
    along, squares = np.einsum("abk,ack->abc", steps, steps), np.square(steps).sum(2)
    clearance = np.abs(steps[..., ::-1]) @ (BOX / 2) + BULGE * np.sqrt(squares)
    blocks = (along > 0) & (along < squares[..., None]) & (np.abs(turn) < clearance[..., None])
    apart = turn[:, :, :, None] * turn[:, :, None, :] < 0
    crosses = apart & apart.transpose(2, 3, 0, 1)
    a, b = np.array(links, dtype=int).reshape(-1, 2).T
    e, f = np.array(list(combinations(range(len(links)), 2)), dtype=int).reshape(-1, 2).T

    def cost(held: np.ndarray) -> Array:
        """Of (trials, cells) orders of the cells, whose first entries hold the wells."""
        p, q, wells = held[:, a], held[:, b], held[:, :count]
        blocked = blocks[p[:, :, None], q[:, :, None], wells[:, None]].sum((1, 2))
        crossed = crosses[p[:, e], q[:, e], p[:, f], q[:, f]].sum(1)
        extent = np.ptp(cells[wells], axis=1) @ [0.5, 0.7] + 0.01 * cells[wells[:, 0]].sum(1)
        return 200 * blocked + 6 * crossed + np.sqrt(squares[p, q]).sum(1) + extent

    swaps = np.tile(np.arange(len(cells)), (count * len(cells), 1))
    first, second = np.divmod(rows := np.arange(len(swaps)), len(cells))
    swaps[rows, first], swaps[rows, second] = second, first
    random, found = np.random.default_rng(0), []
    for _ in range(RESTARTS // count):
        held, least = random.permutation(len(cells)), math.inf
        while (costs := cost(held[swaps])).min() < least - 1e-9:
            held, least = held[swaps[costs.argmin()]], costs.min()
        found.append((least, held[:count].tolist()))
    places = cells[min(found)[1]]
    return places - places.min(0)
