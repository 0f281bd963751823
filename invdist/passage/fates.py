"""The chance of reaching each well's core before the others'. With two wells as the ends, it is the committor.

It solves the backward equation Lq = 0. That is a linear solve where there is a generator, and else a count of shots.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import binary_erosion
from torch import Tensor

from invdist.markov import chain
from invdist.markov.generator import NOWHERE
from invdist.meshes.finite_volumes import Lattice
from invdist.passage.classifier import regressed_fates
from invdist.passage.cores import SampledCores
from invdist.passage.on_mesh import MeshPassages
from invdist.passage.shots import Shooter
from invdist.seeds import stream
from invdist.simulation.sde import SDE

SIDES = {1: 2000, 2: 300}  # Of a lattice, by the number of variables.
HEADROOM, WIDENING = 12, 1.3  # A lattice ends so many ε above the highest state, or on a box so much wider.
BEYOND = 3  # Nodes further, since V may rise that much within one cell.
MOST_LOST = 0.003  # It does not serve a state from which more of the paths reach that end.
FEW, PRECISION = 8, 0.01  # So few states are each shot from to this standard error. More share as many shots.
CLASSIFIED = 0.03  # The usual error of the classifier, which takes over where shots would be less precise.
TRIED, SHOTS_EACH = 24, 256  # The states at which the classifier is checked.
LONELY = 0.02  # A state is as lonely as this share of the others is far.
FIRST_SHOTS = 32
STEP_SUFFICES = 0.005  # Down to this standard error. For a smaller one the step is shortened, and its bias with it.
MOST_AT_ONCE = 2**21  # Walkers times variables, which bounds the memory.


class Engines(NamedTuple):
    """What the chances can be found with. Each function is called only if it is needed.

    Attributes:
        rates: Gives those between the wells, and then their draws.
        barriers: Each well's lowest, in ε.
    """

    sde: SDE
    mesh: MeshPassages | None
    cores: Callable[[], SampledCores]
    shooter: Callable[[], Shooter]
    rates: Callable[[], Tensor]
    barriers: list[float]


def fates_among(x: Tensor, ends: tuple[int, ...], precision: float | None, engines: Engines) -> Tensor:
    """Find the chance of reaching each of some cores before the others of them, by the cheapest engine that serves.

    Args:
        x: (n, d). A row with a NaN gives NaN.
        ends: The wells' numbers. A path goes on through any other well.
        precision: The largest standard error that will do. With all wells as ends, None is whatever comes quickly.

    Returns:
        (2, n, ends): the chances and their errors.
    """
    (sde, mesh, cores, *_), waiting = engines, x.isfinite().all(1)
    found, precision = x.new_full((2, len(x), len(ends)), torch.nan), precision or _affordable(waiting)

    def take(estimates: Tensor) -> None:
        found[:, waiting] = estimates
        waiting[waiting.clone()] = ~(estimates[1] <= (precision or 1)).all(1)

    if mesh is not None and waiting.any():
        take(mesh.chances(x[waiting], ends))
    if _suits_a_lattice(sde) and waiting.any():
        fine, coarse = (_on_lattice(sde, cores(), x[waiting], ends, SIDES[sde.dim] // thinning) for thinning in (1, 2))
        kept = fine.sum(1, keepdim=True)
        fine, coarse = fine / kept.where(kept > 1 - MOST_LOST, torch.nan), coarse / coarse.sum(1, keepdim=True)
        take(torch.stack([fine, (fine - coarse).abs() + (1 - kept).abs()]))
    if (precision := precision or _affordable(waiting)) is None:
        take(_checked(regressed_fates(sde, cores(), x[waiting]), x[waiting], engines))
    if waiting.any():
        found[:, waiting] = _by_shots(engines, x[waiting], ends, precision or PRECISION)
    return found


def _affordable(waiting: Tensor) -> float | None:
    """The precision that shots give the states which are waiting, or None if the classifier would do better."""
    precision = PRECISION * max(1, int(waiting.sum()) / FEW) ** 0.5
    return precision if precision <= CLASSIFIED else None


def _suits_a_lattice(sde: SDE) -> bool:
    """Tell whether it has few variables, no walls or angles, and constant noise of full rank, as snapshots do."""
    plain = sde.noise is None and not (sde.domain.has_walls or sde.domain.has_angles)
    return plain and sde.dim in SIDES and not torch.linalg.cholesky_ex(sde.diffusion).info


def _on_lattice(sde: SDE, cores: SampledCores, x: Tensor, ends: tuple[int, ...], side: int) -> Tensor:
    """(n, ends). The lattice's edge absorbs, so the chances fall short of 1 by a bound on what it cuts off."""
    box = sde.region.widened(WIDENING)
    lattice, inside = Lattice.over(box, sde.diffusion, side), box.contains(x)
    heights, labels = cores.surface.height(lattice.nodes), np.full(len(lattice.nodes), NOWHERE)
    low = heights <= cores.levels.max()
    labels[low] = cores(lattice.nodes[low])
    labels[~np.isin(labels, ends)] = NOWHERE
    # A core may be narrower than a cell, and that of a well which is no end is this one node.
    labels[lattice.grid.nearest((cores.states[:, 0] @ lattice.whitening).numpy())] = np.arange(len(cores))
    top = torch.cat([cores.surface.height(x[inside]), cores.levels]).max() + HEADROOM
    below = lattice.grid.dilated((heights < top).numpy() | (labels != NOWHERE), BEYOND).reshape(lattice.grid.shape)
    active, on_edge = below.ravel(), (below & ~binary_erosion(below)).ravel()
    labels[on_edge & (labels == NOWHERE)] = len(cores)
    arrivals = lattice.generator(active, sde.drift, sde.eps).arrivals(labels[active], -heights.numpy()[active])
    found = lattice.interpolated(arrivals.committors((*ends, len(cores)))[:, :-1], active, x)
    return found.where(inside[:, None], torch.nan)


def _checked(fates: Tensor, x: Tensor, engines: Engines) -> Tensor:
    """Raise the classifier's errors to what shots from some of its states show, or cannot rule out.

    Its two halves share their step and their smoothing, so their difference misses the bias of both. It has seen few
    paths near the loneliest states, so those get shots of their own.
    """
    (chances, errors), generator = fates, stream(0, "check of the fates")
    variances = chances * (1 - chances) + errors.any(1, keepdim=True) / SHOTS_EACH  # A state in a core has none.
    if not variances.any():
        return fates
    rows = torch.multinomial(variances.sum(1), TRIED, replacement=True, generator=generator)
    shares = engines.shooter().starting_from(x[rows])(x[rows], SHOTS_EACH, generator)[0]
    misses = (shares / shares.sum(1, keepdim=True) - chances[rows]).square().sum(1) / variances[rows].sum(1)
    # Chance alone gives misses of 1/SHOTS_EACH.
    excess = max(float(misses.nanmean()) - 1 / SHOTS_EACH, 0) + (2 / TRIED) ** 0.5 / SHOTS_EACH
    fates, free = torch.stack([chances, errors.maximum((excess * variances).sqrt())]), variances.any(1)
    z = ((x - x.mean(0)) / x.std(0)).nan_to_num(0)
    others = z[free][:: 1 + int(free.sum()) // 1024]
    gaps = torch.cat([torch.cdist(part, others).quantile(LONELY, dim=1) for part in z.split(4096)])
    rows = (gaps * free).topk(min(FEW, int(free.sum()))).indices
    fates[:, rows] = _by_shots(engines, x[rows], tuple(range(chances.shape[1])), CLASSIFIED / 2)
    return fates


def _by_shots(engines: Engines, x: Tensor, ends: tuple[int, ...], precision: float) -> Tensor:
    """Shoot from each state until its sampling error is small enough. One most of whose shots reach no core gets NaN.

    A shot that comes to rest in another well goes on by the rates. How it entered that well changes its chances by
    about exp(−barrier/ε)/4, so in a shallow one it is followed until it has forgotten that.
    """
    wells = len(engines.barriers)
    passed = [well for well in range(wells) if well not in ends]
    shallow = tuple(well for well in passed if math.exp(-engines.barriers[well]) > precision)
    shooter = replace(engines.shooter().starting_from(x), shallow=shallow).finer(min(1, precision / STEP_SUFFICES))
    onward = chain.committors(engines.rates() if passed else x.new_ones(2, wells, wells), ends)
    tallies, errors = x.new_zeros(len(x), wells), x.new_zeros(len(x), len(ends))
    rows, shots, count, generator = torch.arange(len(x)), 0, FIRST_SHOTS, stream(0, "committor")
    while len(rows):
        for part in rows.split(max(1, MOST_AT_ONCE // (count * (x.shape[1] + 8)))):
            tallies[part] += count * shooter(x[part], count, generator)[0]
        shots += count
        # One shot more for either outcome, so that a few that agree are not taken for certainty.
        finished = tallies[rows].sum(1, keepdim=True)
        mean, square = ((tallies[rows] @ onward[0] ** power + 1) / (finished + 2) for power in (1, 2))
        errors[rows], lost = ((square - mean**2) / finished).sqrt(), finished[:, 0] < shots / 2
        tallies[rows[lost]] = errors[rows[lost]] = torch.nan
        rows, count = rows[(errors[rows] > precision).any(1)], max(FIRST_SHOTS, shots // 2)
    draws = tallies / tallies.sum(1, keepdim=True) @ onward
    of_rates, of_jumps = (
        (draws[1:] - draws[0]).square().mean(0).sqrt(),
        4 * draws[0] * (1 - draws[0]) * shooter.jump_bias,
    )
    return torch.stack([draws[0], errors.hypot(of_rates).hypot(of_jumps)])
