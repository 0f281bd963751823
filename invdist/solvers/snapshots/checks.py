"""Whether the velocities bear a drift out, and whether the cells hang together."""

import math

import torch
from torch import Tensor

from invdist.checks import Check
from invdist.datamodules.snapshots import SnapshotData, nearest_rows
from invdist.simulation.steps import Drift
from invdist.solvers.snapshots.patches import Cover

UNEXPLAINED = "unexplained share of held-out velocities"
NEIGHBOURS = "held-out error against nearest neighbours"
OUTLIERS = "share of outlying velocities"
SCATTER = "scatter of the drift between resamples"
APART = "share in separate groups of cells"
BEYOND = "probability beyond the cells"
SHORTEST_GAP = 0.3  # In standard deviations of the cells. The wall itself stands a little way off.
NEIGHBOUR_COUNTS = (1, 2, 3, 5, 8, 12, 20, 30, 50, 100, 200)


def prediction_checks(data: SnapshotData, weights: Tensor, drift: Drift) -> list[Check]:
    """Check a drift on velocities that it has not seen. Outliers count for as little here as in the fit."""
    x, v, w = data.x[data.held_out], data.v[data.held_out], weights[data.held_out]
    errors = w * (v - drift(x)).square().sum(1)
    variance = w @ (v - w @ v / w.sum()).square().sum(1)
    rivals = _neighbours_errors(data, weights)
    # On few cells either may win by chance, so the limit allows two standard errors.
    chance = 2 * float((errors - rivals).std() * math.sqrt(len(x)) / rivals.sum())
    return [
        Check.at_most(
            UNEXPLAINED,
            errors.sum() / variance,
            0.75,
            "The states say little about the velocities. Check that their rows match, or try another embedding.",
            meaning="The share of the velocities' variance that the drift misses, in cells that it was not fitted to,",
        ),
        Check.at_most(
            NEIGHBOURS,
            errors.sum() / rivals.sum(),
            1.1 + chance,
            "The velocities have finer detail than the drift. Raise solver.effort, or use fewer variables.",
            meaning="The drift's squared error in those cells, over that of the best mean of nearest neighbours,",
        ),
        Check.at_most(
            OUTLIERS,
            (weights < 0.5).double().mean(),
            0.25,
            "So many may be a second population that moves another way. Fit each by itself.",
            meaning="The share of the cells whose velocity was set aside, as far from their neighbours',",
        ),
    ]


def _neighbours_errors(data: SnapshotData, weights: Tensor) -> Tensor:
    """Each held-out cell's, with the number of neighbours that does best on these very cells."""
    held, rest = data.held_out, slice(data.held_out.stop, None)
    x = data.x - data.x.mean(0)
    rows = nearest_rows(x[held], x[rest], min(max(NEIGHBOUR_COUNTS), len(x[rest])))
    near = weights[rest][rows, None].clamp(min=1e-100)
    means = (near * data.v[rest][rows]).cumsum(1) / near.cumsum(1)
    counts = [count - 1 for count in NEIGHBOUR_COUNTS if count <= rows.shape[1]]
    errors = weights[held, None] * (means[:, counts] - data.v[held, None]).square().sum(2)
    return errors[:, errors.sum(0).argmin()]


def scatter_check(drift: Drift, resampled: list[Drift], x: Tensor) -> Check:
    return Check.at_most(
        SCATTER,
        torch.stack([other(x) for other in resampled]).std(0).norm() / drift(x).norm(),
        0.15,
        "The cells are too few for their noise. Use more cells, or fewer variables.",
        meaning="How much the drift at the cells changes, for its size, when they are resampled,",
    )


def extent_checks(cover: Cover, cells: Tensor, draws: Tensor) -> list[Check]:
    """`draws` are from p."""
    groups, drawn_groups = cover.group_of(cells), cover.group_of(draws)
    largest = groups.bincount().argmax()
    return [
        Check.at_most(
            APART,
            max(float((labels != largest).double().mean()) for labels in (groups, drawn_groups)),
            0.05,
            f"The cells form {len(groups.unique())} groups with none between them, so the groups' probabilities, and "
            "the differences in V between them, are guesses. Fit one group at a time.",
            meaning="The share of the cells or of p, whichever is larger, that a gap parts from the largest group",
        ),
        Check.at_most(
            BEYOND,
            _share_far_from(cells, draws),
            0.05,
            "The process goes where the drift is a guess. More cells mark their edge better; or use a smaller eps.",
            meaning="The share of p that lies much farther from any cell than the cells do from each other",
        ),
    ]


def _share_far_from(cells: Tensor, draws: Tensor) -> Tensor:
    """Measure it by distances to the cells themselves, since a region fitted to a few can be far too wide."""
    z, drawn = ((part - cells.mean(0)) / cells.std(0) for part in (cells[:5000], draws))
    spacings, gaps = ((x - z[nearest_rows(x, z, rank)[:, -1]]).norm(dim=1) for x, rank in ((z, 2), (drawn, 1)))
    return (gaps > max(SHORTEST_GAP, 1.5 * float(spacings.quantile(0.95)))).double().mean()
