"""A region as the target of a passage: reading its condition, and finding where paths from a well will enter it."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invdist.box import Box
from invdist.errors import InputError
from invdist.passage.escapes import Region
from invdist.systems.expressions.parser import parse
from invdist.systems.expressions.program import Program
from invdist.systems.formats.equations import model_from_text

RADII = 1.25 ** torch.arange(-8, 22, dtype=torch.float64)  # Of the search, in the well's standard deviations.
BISECTIONS = 12
STARTS, MOST_ENTRIES = 24, 6
MOVES, ROUNDS = (1.0, 0.3, 0.1), 12


def is_condition(text: str) -> bool:
    """Whether it is more than a name, which might be a well's that is misspelt."""
    return not re.fullmatch(r"[\w\s-]*", text)


def region_of(
    condition: str | Callable[[np.ndarray], Any], names: Sequence[str], eliminated: Mapping[str, np.ndarray]
) -> Region:
    """Make the test of a region from text such as "x > 2 or y < 0", or from a function of (n, d) arrays."""
    if isinstance(condition, str):
        text = re.sub(r"\bor\b", "|", re.sub(r"\band\b", "&", condition))
        if re.search(r"[<>][^&|,<>]+[<>]", text):
            raise InputError(f"The condition {condition!r:.60} chains comparisons. Write '1 < x and x < 2'.")
        model = model_from_text(dict.fromkeys([*names, *eliminated], "0"), None, None)
        program = Program(model.export([parse(text, "the condition")]))
        rows = torch.from_numpy(np.reshape(list(eliminated.values()), (-1, len(names) + 1)))

        def function(x: Tensor) -> Any:
            return program(torch.cat([x, x @ rows[:, :-1].T + rows[:, -1]], 1))[:, 0].numpy()
    else:

        def function(x: Tensor) -> Any:
            return condition(x.numpy().copy())

    def region(x: Tensor) -> Tensor:
        values = np.asarray(function(x))
        if values.shape not in ((len(x),), (len(x), 1)) or not ((values == 0) | (values == 1)).all():
            raise InputError(f"A region needs a condition that is true or false at each state, as '{names[0]} > 2' is.")
        return torch.from_numpy(values.reshape(-1) != 0)

    return region


def entry_points(region: Region, box: Box, bottom: Tensor, covariance: Tensor, inside: Tensor) -> Tensor:
    """(k, d): the region's nearest points to a well, in that well's own metric; one for each of its separate sides.

    They are found along rays, as Hasofer and Lind's design points are. `inside` are any states known to lie in it.
    """
    sizes = covariance.diagonal().sqrt()
    correlation = covariance / sizes.outer(sizes) + 1e-9 * torch.eye(len(sizes))

    def unit(normals: Tensor) -> Tensor:
        return normals / ((normals @ correlation) * normals).sum(-1, keepdim=True).sqrt().clamp(min=1e-300)

    def states(normals: Tensor, radii: Tensor) -> Tensor:
        return box.clamp((bottom + radii[..., None] * (normals @ correlation) * sizes).flatten(0, -2))

    def reach(normals: Tensor, known: Tensor) -> Tensor:
        """The radius at which each ray enters. `known` is a further radius to try."""
        radii = torch.cat([RADII.expand(len(normals), -1), known[:, None]], 1).sort(1).values
        hits = region(box.wrap(states(normals[:, None], radii))).view_as(radii)
        high = radii.masked_fill(~hits, torch.inf).amin(1)
        low = radii.masked_fill(radii >= high[:, None], 0).amax(1)
        for _ in range(BISECTIONS):
            middle = (low + high.where(high.isfinite(), low)) / 2
            hit = region(box.wrap(states(normals, middle)))
            low, high = low.where(hit, middle), middle.where(hit, high)
        return high

    axes = torch.cat([torch.eye(len(sizes)), -torch.eye(len(sizes))]).double()
    towards = torch.linalg.solve(correlation, (box.shortest(inside - bottom) / sizes).T).T
    normals = unit(torch.cat([axes, towards]))
    radii = reach(normals, torch.cat([axes[:, 0] * 0, (towards * (normals[len(axes) :] @ correlation)).sum(1)]))
    order = radii.argsort()[: min(STARTS, int(radii.isfinite().sum()))]
    normals, radii = normals[order], radii[order]
    moves = torch.cat([axes[:1] * 0, *(size * axes for size in MOVES)])
    for _ in range(ROUNDS if len(radii) else 0):
        trials = unit(normals[:, None] + moves)
        found, best = reach(trials.flatten(0, 1), radii.repeat_interleave(len(moves))).view(len(radii), -1).min(1)
        normals, radii = trials[torch.arange(len(radii)), best], found
        alike = (normals @ correlation @ normals.T > 0.9) & (radii[:, None] > radii + 1e-9 * torch.arange(len(radii)))
        normals, radii = (part[~alike.any(1)] for part in (normals, radii))
    order = radii.argsort()[:MOST_ENTRIES]
    near = (normals[order] @ correlation @ normals[order].T > 0.9).tril(-1).any(1)
    return states(normals[order[~near]], radii[order[~near]])
