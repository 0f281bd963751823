"""mode=noisy against the truth: `python benchmarks/noisy.py [example1] [example3] [coverage]`."""

import sys

import numpy as np
import torch
from cases import Case, Table
from scipy.ndimage import gaussian_filter

import invdist
from invdist.datamodules.noisy_runs import noisy_trajectories
from invdist.reference.mesh import EvenMesh
from invdist.reference.scoring import Reference


def noise_error(land: invdist.Landscape, case: Case) -> str:
    true = case.eps * case.system.diffusion.numpy()
    return f"{np.linalg.norm(land.eps * land.diffusion - true) / np.linalg.norm(true):.2%}"


def kernel_estimate(case: Case, seed: int, reference: Reference) -> float:
    """The error of a Gaussian kernel estimate from the same data, with the bandwidth and burn-in that suit it best."""
    box, errors = case.system.box, []
    runs = noisy_trajectories(case.system, case.eps, seed).states.view(4000, -1, 2)
    mesh = EvenMesh(box.lower.numpy(), box.upper.numpy(), 200)
    for burn_in in (0, 125, 200):
        counts = np.histogramdd(runs[:, burn_in:].flatten(0, 1).numpy(), 200, torch.stack([box.lower, box.upper], 1))[0]
        for bandwidth in (1, 2, 4, 8):
            values = -case.eps * np.log(gaussian_filter(counts, bandwidth) + 1e-3)
            errors.append(reference.score(lambda x, values=values: mesh.interpolate(values, x.numpy(), 1))[0])
    return min(errors)


def example1() -> None:
    case = Case("example1")
    whole = case.references["converged"]
    inner = whole.values <= 10 * case.eps
    reference = Reference(whole.potential, whole.points[inner], "V ≤ 10 eps", whole.values[inner])
    table = Table("Seed", "εD", "rRMSE, V ≤ 10ε", "Wells' error", "Seconds", "Trusted", "Kernel estimate's rRMSE")
    for seed in range(3):
        land = case.fit("noisy", seed, resamples=0)
        true = whole.probabilities(lambda x, land=land: case.nearest_well(land, x), len(land.wells()))
        wells = max(abs(well.probability - float(p)) for well, p in zip(land.wells(), true, strict=True))
        seconds, error = f"{land.seconds['fit']:.0f}", reference.score(land.potential)[0]
        kernel = kernel_estimate(case, seed, reference)
        table.row(seed, noise_error(land, case), error, wells, seconds, land.verdict.trusted, kernel)


def example3() -> None:
    case, table = Case("example3"), Table("Seed", "εD", "rRMSE on samples of p", "Seconds", "Trusted")
    for seed in range(3):
        land = case.fit("noisy", seed, resamples=0)
        seconds = f"{land.seconds['fit']:.0f}"
        table.row(seed, noise_error(land, case), case.error(land, "density"), seconds, land.verdict.trusted)


def coverage() -> None:
    """The share of true values of V, on samples of the density, that lie in their 90% intervals."""
    case, shares = Case("linear", dim=2, domain=[-2, 2]), []
    reference = case.references["density"]
    for seed in range(20):
        lower, upper = case.fit("noisy", seed, transitions=100_000).potential_interval(reference.points[1:2000])
        shares.append(
            float(((lower <= reference.values[1:2000]) & (reference.values[1:2000] <= upper)).double().mean())
        )
    print(f"\nCoverage over {len(shares)} datasets: {np.mean(shares):.1%} ± {np.std(shares) / len(shares) ** 0.5:.1%}")


if __name__ == "__main__":
    for part in (example1, example3, coverage):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
