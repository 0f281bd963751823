"""A box wider than the domain, on which the grid's own walls no longer matter."""

import numpy as np
import torch

from invdist.box import Box
from invdist.systems.system import System

_MARGINS = (0.25, 0.2, 0.15, 0.1, 0.05, 0.02)  # of the width, on each side


def widened(system: System, box: Box) -> Box:
    """1.5 times as wide, save at walls and where the drift is undefined or has a pole."""
    bounds = torch.stack([box.lower, box.upper], 1).numpy()
    for axis, width in enumerate(box.widths.tolist()):
        for side, outwards in enumerate((-width, width)):
            if box.walls[axis, side]:
                continue
            edge = bounds[axis, side]
            for margin in _MARGINS:
                # Looking a tenth further keeps the new edge away from a pole.
                if _is_regular(system, bounds, axis, edge, edge + 1.1 * margin * outwards):
                    bounds[axis, side] += margin * outwards
                    break
    lower, upper = torch.from_numpy(bounds.T.copy())
    return Box(lower, upper, box.walls)


def _is_regular(system: System, bounds: np.ndarray, axis: int, start: float, end: float) -> bool:
    """Zoom in on the sharpest bend of the drift along lines across the strip: only at a pole does it keep growing."""
    lines, samples = np.arange(33), np.linspace(0, 1, 101)
    points = np.linspace(bounds[:, 0], bounds[:, 1], len(lines))[:, None].repeat(len(samples), 1)
    starts, ends = np.full(len(lines), start), np.full(len(lines), end)
    largest = []
    for _ in range(4):
        points[..., axis] = starts[:, None] + (ends - starts)[:, None] * samples
        values = system.drift(points)
        if not np.isfinite(values).all():
            return False
        largest.append(np.abs(values).max((0, 1)))
        bends = (np.abs(np.diff(values, 2, axis=1)) / (largest[0] + 1e-300)).max(2).argmax(1)
        starts, ends = points[lines, bends, axis], points[lines, bends + 2, axis]
    return bool((largest[-1] <= 20 * largest[0]).all())
