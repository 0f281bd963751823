"""How far a drift's flow misses the recorded transitions."""

import torch
from torch import Tensor

from invdist.networks.drift import DriftNetwork
from invdist.simulation.steps import rk4_slopes
from invdist.trajectories.transitions import Transitions

TURN = 0.2  # The most that the velocity may change, relatively, in one substep.
HALVINGS = 5


def flow(drift: DriftNetwork, x: Tensor, dt: Tensor, halvings: int = HALVINGS) -> Tensor:
    """Runge–Kutta of order four, in substeps wherever one step would be too coarse."""
    k1, k2, k3, k4 = rk4_slopes(drift, x, dt)
    velocity = (k1 + 2 * (k2 + k3) + k4) / 6
    end = x + dt * velocity
    change = torch.maximum(((k4 - k1) / drift.spread).norm(dim=1), ((k2 - k1) / drift.spread).norm(dim=1))
    coarse = change > TURN * (velocity / drift.spread).norm(dim=1)
    if halvings and coarse.any():
        half = dt[coarse] / 2
        end[coarse] = flow(drift, flow(drift, x[coarse], half, halvings - 1), half, halvings - 1)
    return end


def midpoint_defect(drift: DriftNetwork, transitions: Transitions) -> tuple[Tensor, Tensor]:
    """The middle of each transition, and what to add to the drift there for its flow to reach the recorded end.

    The defect is zero exactly when the flow arrives, so regressing on it repeatedly leaves no error of the time step.
    """
    start, end, dt = transitions
    halfway = flow(drift, start, dt / 2)
    miss = end - flow(drift, halfway, dt / 2)
    middle = (
        halfway + miss / 2
    )  # On the path bent to meet the end. The drift along it already makes up some of the miss.
    defect = miss / dt - (drift(middle) - drift(halfway))
    # A flow that has run away says nothing, and the chord is the better guess.
    chord = (start + end) / 2
    lost = ~((miss / drift.spread).norm(dim=1) < 0.1 + ((end - start) / drift.spread).norm(dim=1))
    middle[lost], defect[lost] = chord[lost], transitions.velocity[lost] - drift(chord[lost])
    return middle, defect
