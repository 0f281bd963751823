"""The wells' and barriers' 90% intervals, from the difference between two meshes.

That difference is mostly the coarser mesh's error, and so several times the finer one's.
"""

from dataclasses import replace

import numpy as np
import torch
from scipy.special import expit, logsumexp

from invdist.density.on_mesh import MeshDensity
from invdist.landscape.landscape import Landscape

WIDTH = 1.645  # Of a 90% interval, in standard errors.
LEAST = 1e-5  # In ε: about what Newton's method and the spline leave.


def add_intervals(land: Landscape) -> None:
    density, wells = land.density, land.wells()
    assert isinstance(density, MeshDensity)
    network = density.network

    def change(x: np.ndarray) -> np.ndarray:
        return network.at(network.chart.coordinates(torch.from_numpy(x)), network.change).numpy()

    # Two meshes may agree at one point by chance, but not all over.
    x, weights = density.particles.x[:4096].numpy(), density.particles.log_ratios[:4096].softmax(0).numpy()
    usual = np.sqrt(weights @ (change(x) - weights @ change(x)) ** 2) + LEAST
    for k, barrier in enumerate(land._barriers):
        ends = change(np.stack([wells[barrier.source].position, barrier.position]))
        reach = WIDTH * land.eps * float(np.hypot(ends[1] - ends[0], usual))
        land._barriers[k] = replace(barrier, interval=(max(barrier.height - reach, 0.0), barrier.height + reach))
    shares = density.shares(land.basins) if len(wells) > 1 else None
    for k, well in enumerate(wells):
        interval = (1.0, 1.0)
        if shares is not None:
            own, rest = (logsumexp(shares.log_masses[:, rows], 1) for rows in (shares.labels == k, shares.labels != k))
            of_ridge = np.exp(logsumexp(2 * shares.log_masses[0, shares.whole :]) / 2 - min(own[0], rest[0])) / 2
            reach = WIDTH * np.linalg.norm([np.ptp(own - rest), usual, np.nan_to_num(of_ridge)])
            lower, upper = expit(own[0] - rest[0] + np.array([-reach, reach])).tolist()
            interval = (min(lower, well.probability), max(upper, well.probability))
        land._wells[k] = replace(well, interval=interval)
        for j, attractor in enumerate(land._attractors):
            if attractor.probability == well.probability:
                land._attractors[j] = replace(attractor, interval=interval)
