"""Checks that the process which was fitted along with an occupancy also moves as the data do."""

import math

import torch
from torch import Tensor

from invdist.checks import Check
from invdist.density.normalised import Density
from invdist.seeds import stream
from invdist.simulation.sde import SDE
from invdist.simulation.simulator import TURN, Simulator
from invdist.simulation.step_control import StepControl
from invdist.trajectories.occupancy import BLOCKS, Occupancy

SPREAD = "The log of the ratio between how far the fitted system and the data spread in about a correlation time"
WALKERS, MOST_STEPS = 1000, 150
RESOLUTION = 0.15  # The simulation's step times the rate of relaxation.
COARSEST = 0.7  # Relaxation times in one recorded step. An Ornstein–Uhlenbeck process's noise is then 4% too small.
TOLERANCE = 0.25  # In the log of the mean squared displacement, which is about that of a rate.


def motion_checks(density: Density, sde: SDE, occupancy: Occupancy, blur: Tensor, seed: int) -> list[Check]:
    """Whether the step resolves the motion and, if it does, whether a simulation spreads as fast as the data.

    Args:
        density, sde: The fit.
        occupancy: The data.
        blur: The measurement noise's standard deviations.
        seed: For the simulation.
    """
    generator = stream(seed, "motion")
    x = density.sample(WALKERS, generator)
    slope = density.gradient(x)
    pull = (sde.diffusion_at(x) @ slope[:, :, None])[:, :, 0]
    rate = float(torch.linalg.eigvals(pull.T @ slope / (len(x) * sde.eps)).real.max())  # The mean of D∇²V, by parts.
    advice = (
        "The state forgets much of its past within one step, so the data show p, but not the drift and the noise "
        "apart. For rates, record at shorter steps."
    )
    checks = [
        Check.at_most(
            "time step too coarse",
            rate * occupancy.step,
            COARSEST,
            advice,
            meaning="The time between rows, in relaxation times,",
        )
    ]
    if checks[0].passed:
        turning = float(((sde.flux_velocity(x, slope) / x.std(0)).square().mean(0)).max().sqrt())
        checks.append(_spreading_check(sde, occupancy, blur, max(rate, turning, 1e-300), generator))
    return checks


def _spreading_check(sde: SDE, occupancy: Occupancy, blur: Tensor, rate: float, generator: torch.Generator) -> Check:
    """The mean squared displacement over about a correlation time: a lag that no part of the fit has seen."""
    states, box = occupancy.states, occupancy.box
    affordable = MOST_STEPS * RESOLUTION / (rate * occupancy.step)
    lag = max(1, int(min(occupancy.correlation_time, affordable, int(occupancy.lengths.max()) / 4)))
    # Gaps make the number of rows in a time vary.
    ends, slack = occupancy.times + lag * occupancy.step, occupancy.step / 2
    later = torch.searchsorted(occupancy.times, ends - slack).clamp(max=len(ends) - 1)
    rows = ((occupancy.run[later] == occupancy.run) & ((occupancy.times[later] - ends).abs() <= slack)).nonzero()[:, 0]
    advice = (
        "The fitted process spreads faster or slower than the data, by the exponential of this, so its rates are off "
        "as much. A variable is probably missing. Keep fewer rows, with every=, until the steps lose their memory."
    )
    if len(rows) < BLOCKS:
        return Check.at_most(
            "disagreement of the motion with the data",
            math.inf,
            TOLERANCE,
            advice,
            meaning=SPREAD,
        )
    recorded = box.shortest(states[later[rows]] - states[rows]).square()
    recorded = torch.stack([part.mean(0) for part in recorded.tensor_split(BLOCKS)])

    start = states[rows[torch.linspace(0, len(rows) - 1, WALKERS).long()]]
    steps = min(MOST_STEPS, max(10, math.ceil(lag * occupancy.step * rate / RESOLUTION)))
    control = StepControl(lag * occupancy.step / steps, TURN, states.mean(0), states.std(0))
    (x,) = Simulator(sde, control).run(start, lag * occupancy.step, 1, generator)
    x = x.nan_to_num().clamp(sde.region.lower, sde.region.upper)  # One that was lost counts as having spread far.
    simulated = box.shortest(x - start).square() + blur**2  # The start holds the other half of the blur already.

    errors = sum(part.var(0) / (len(part) * part.mean(0) ** 2) for part in (recorded, simulated)) ** 0.5
    misses, limits = (simulated.mean(0) / recorded.mean(0)).log().abs(), TOLERANCE + 2 * errors
    worst = (misses / limits).argmax()
    return Check.at_most(
        "disagreement of the motion with the data",
        misses[worst],
        float(limits[worst]),
        advice,
        meaning=SPREAD,
    )
