"""The chance of reaching each well's core before the others', of which a committor is a weighted sum.

It solves the backward equation Lq = 0. That is a linear solve where there is a generator, and else a count of shots.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.ndimage import binary_erosion
from torch import Tensor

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


def mean_outcomes(
    x: Tensor,
    outcomes: Tensor,
    precision: float | None,
    sde: SDE,
    mesh: MeshPassages | None,
    cores: Callable[[], SampledCores],
    shooter: Callable[[], Shooter],
) -> Tensor:
    """Average the outcome of the core that is reached first, from each state, by the cheapest engine that serves.

    Args:
        x: (n, d). A row with a NaN gives NaN.
        outcomes: (wells, k): the identity for fates, or the committor in each core.
        precision: The largest standard error that will do; or None for whatever comes quickly.
        cores, shooter: Each is called only if it is needed.

    Returns:
        (2, n, k): the means and their errors.
    """
    found, waiting = x.new_full((2, len(x), outcomes.shape[1]), torch.nan), x.isfinite().all(1)
    precision = precision or _affordable(waiting)

    def take(estimates: Tensor) -> None:
        found[:, waiting] = estimates @ outcomes
        waiting[waiting.clone()] = ~(found[1, waiting] <= (precision or 1)).all(1)

    if mesh is not None and waiting.any():
        take(mesh.chances(x[waiting]))
    if _suits_a_lattice(sde) and waiting.any():
        fine, coarse = (_on_lattice(sde, cores(), x[waiting], SIDES[sde.dim] // thinning) for thinning in (1, 2))
        kept = fine.sum(1, keepdim=True)
        fine, coarse = fine / kept.where(kept > 1 - MOST_LOST, torch.nan), coarse / coarse.sum(1, keepdim=True)
        take(torch.stack([fine, (fine - coarse).abs() + (1 - kept).abs()]))
    if (precision := precision or _affordable(waiting)) is None:
        take(_checked(regressed_fates(sde, cores(), x[waiting]), x[waiting], shooter))
    if waiting.any():
        found[:, waiting] = _by_shots(shooter(), x[waiting], outcomes, precision or PRECISION)
    return found


def _affordable(waiting: Tensor) -> float | None:
    """The precision that shots give the states which are waiting, or None if the classifier would do better."""
    precision = PRECISION * max(1, int(waiting.sum()) / FEW) ** 0.5
    return precision if precision <= CLASSIFIED else None


def _suits_a_lattice(sde: SDE) -> bool:
    """Tell whether it has few variables, no walls or angles, and constant noise of full rank, as snapshots do."""
    plain = sde.noise is None and not (sde.domain.has_walls or sde.domain.has_angles)
    return plain and sde.dim in SIDES and not torch.linalg.cholesky_ex(sde.diffusion).info


def _on_lattice(sde: SDE, cores: SampledCores, x: Tensor, side: int) -> Tensor:
    """(n, wells). The lattice's edge absorbs, so the chances fall short of 1 by a bound on what it cuts off."""
    box = sde.region.widened(WIDENING)
    lattice, inside = Lattice.over(box, sde.diffusion, side), box.contains(x)
    heights, labels = cores.surface.height(lattice.nodes), np.full(len(lattice.nodes), NOWHERE)
    low = heights <= cores.levels.max()
    labels[low] = cores(lattice.nodes[low])
    # A core may be narrower than a cell.
    labels[lattice.grid.nearest((cores.states[:, 0] @ lattice.whitening).numpy())] = np.arange(len(cores))
    top = torch.cat([cores.surface.height(x[inside]), cores.levels]).max() + HEADROOM
    below = lattice.grid.dilated((heights < top).numpy() | (labels != NOWHERE), BEYOND).reshape(lattice.grid.shape)
    active, on_edge = below.ravel(), (below & ~binary_erosion(below)).ravel()
    labels[on_edge & (labels == NOWHERE)] = len(cores)
    arrivals = lattice.generator(active, sde.drift, sde.eps).arrivals(labels[active], -heights.numpy()[active])
    found = lattice.interpolated(arrivals.chances[:, : len(cores)], active, x)
    return found.where(inside[:, None], torch.nan)


def _checked(fates: Tensor, x: Tensor, shooter: Callable[[], Shooter]) -> Tensor:
    """Raise the classifier's errors to what shots from some of its states show, or cannot rule out.

    Its two halves share their step and their smoothing, so their difference misses the bias of both. It has seen few
    paths near the loneliest states, so those get shots of their own.
    """
    (chances, errors), generator = fates, stream(0, "check of the fates")
    variances = chances * (1 - chances) + errors.any(1, keepdim=True) / SHOTS_EACH  # A state in a core has none.
    if not variances.any():
        return fates
    rows = torch.multinomial(variances.sum(1), TRIED, replacement=True, generator=generator)
    shares = shooter()(x[rows], SHOTS_EACH, generator)[0]
    misses = (shares / shares.sum(1, keepdim=True) - chances[rows]).square().sum(1) / variances[rows].sum(1)
    # Chance alone gives misses of 1/SHOTS_EACH.
    excess = max(float(misses.nanmean()) - 1 / SHOTS_EACH, 0) + (2 / TRIED) ** 0.5 / SHOTS_EACH
    fates, free = torch.stack([chances, errors.maximum((excess * variances).sqrt())]), variances.any(1)
    z = ((x - x.mean(0)) / x.std(0)).nan_to_num(0)
    others = z[free][:: 1 + int(free.sum()) // 1024]
    gaps = torch.cat([torch.cdist(part, others).quantile(LONELY, dim=1) for part in z.split(4096)])
    rows = (gaps * free).topk(min(FEW, int(free.sum()))).indices
    fates[:, rows] = _by_shots(shooter(), x[rows], torch.eye(chances.shape[1]).double(), CLASSIFIED / 2)
    return fates


def _by_shots(shooter: Shooter, x: Tensor, outcomes: Tensor, precision: float) -> Tensor:
    """Shoot from each state until its error is small enough. One most of whose shots reach no core gets NaN."""
    shooter = shooter.finer(min(1, precision / STEP_SUFFICES))
    tallies, errors = x.new_zeros(len(x), len(outcomes)), x.new_zeros(len(x), outcomes.shape[1])
    rows, shots, count, generator = torch.arange(len(x)), 0, FIRST_SHOTS, stream(0, "committor")
    while len(rows):
        for part in rows.split(max(1, MOST_AT_ONCE // (count * (x.shape[1] + 8)))):
            tallies[part] += count * shooter(x[part], count, generator)[0]
        shots += count
        # One shot more for either outcome, so that a few that agree are not taken for certainty.
        finished = tallies[rows].sum(1, keepdim=True)
        mean, square = ((tallies[rows] @ outcomes**power + 1) / (finished + 2) for power in (1, 2))
        errors[rows], lost = ((square - mean**2) / finished).sqrt(), finished[:, 0] < shots / 2
        tallies[rows[lost]] = errors[rows[lost]] = torch.nan
        rows, count = rows[(errors[rows] > precision).any(1)], max(FIRST_SHOTS, shots // 2)
    return torch.stack([tallies @ outcomes / tallies.sum(1, keepdim=True), errors])
