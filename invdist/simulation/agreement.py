"""Whether two runs from the same starts, at a step and at half of it, found their walkers in the same places."""

import torch
from torch import Tensor

from invdist.sampling.cells import Cells

MARGINAL_GAP = 0.003  # Between a variable's two distribution functions, beyond chance.
LOCAL_SHIFT = 0.015  # In local standard deviations, beyond chance: a total variation of about 0.006.
FEATURES = 100  # More would resolve a finer shape, and drown its shift in their noise.


def agree(coarse: Tensor, fine: Tensor, generator: torch.Generator) -> bool:
    """Both are (count, walkers, d). The scatter between walkers tells what is chance."""
    whole = (coarse[-1] + fine[-1]).isfinite().all(1)
    if whole.sum() < max(2, len(whole) // 2):  # Walkers that are lost at both steps are not the step's fault.
        return bool(fine[-1].isfinite().all(1).sum() <= 1.2 * whole.sum())
    only_coarse, only_fine = (int((~whole & other[-1].isfinite().all(1)).sum()) for other in (fine, coarse))
    if only_coarse > only_fine + 2 * (only_coarse + only_fine) ** 0.5:
        return False
    coarse, fine = coarse[:, whole], fine[:, whole]
    return _marginal_gap(coarse, fine) < MARGINAL_GAP and _squared_shift(coarse, fine, generator) < LOCAL_SHIFT**2


def _marginal_gap(coarse: Tensor, fine: Tensor) -> float:
    ordered, excess = fine[::4].flatten(0, 1).sort(0).values, []
    for share in (0.05, 0.2, 0.5, 0.8, 0.95):
        level = ordered[int(share * len(ordered))]
        gaps = (coarse <= level).double().mean(0) - (fine <= level).double().mean(0)
        excess.append((gaps.mean(0).abs() - 3.5 * gaps.std(0) / len(gaps) ** 0.5).max())
    return float(max(excess))


def _squared_shift(coarse: Tensor, fine: Tensor, generator: torch.Generator) -> float:
    """Hotelling's distance between the means of functions that are linear in each cell.

    A thin cycle can move by a good part of its width, and hardly change the distribution of any one variable.
    """
    _, walkers, dim = fine.shape
    count = max(1, min(16, FEATURES // (dim + 1)))
    cells = Cells.of(fine.flatten(0, 1), count, generator)

    def features(x: Tensor) -> Tensor:
        local = torch.cat([(x - cells.mean) / cells.spread, torch.ones_like(x[:, :1])], 1)
        return (torch.nn.functional.one_hot(cells.labels(x), count)[:, :, None] * local[:, None]).flatten(1)

    variances, axes = torch.linalg.eigh(torch.cov(features(fine[::4].flatten(0, 1)).T))
    varying = variances > 1e-9 * variances[-1] + 1e-20
    gaps = sum(features(a) - features(b) for a, b in zip(coarse, fine, strict=True)) / torch.tensor(len(fine))
    gaps = gaps @ (axes[:, varying] / variances[varying].sqrt())
    chance = (gaps - gaps.mean(0)).T @ (gaps - gaps.mean(0)) / walkers**2
    return float(gaps.mean(0).square().sum() - chance.trace() - 3 * (2 * chance.square().sum()).sqrt())
