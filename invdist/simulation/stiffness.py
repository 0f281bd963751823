"""When the implicit steps of `stiff_kernel.py` pay, and how long they may be."""

import math

import torch
from torch import Tensor

from invdist.settings import dimensions
from invdist.simulation.derivatives import jacobian
from invdist.simulation.sde import SDE
from invdist.simulation.simulator import DIFFUSION_LENGTH, RESOLUTION, Simulator

STIFF = 300  # The fastest rate over the slowest. An implicit step costs as much as ten to twenty explicit ones.
STAGES, STAGE_STEPS = 14, 64  # The step grows by up to four times in a stage.
UNHELD = 0.3  # A variable's damping, over that which would account for its spread.


def is_stiff(sde: SDE, x: Tensor, ratio: float = STIFF) -> bool:
    """Tell whether the drift is stiff at most of these (n, d) states, and the implicit kernel can run it."""
    is_ito = sde.noise is None or not sde.noise.stratonovich
    if not sde.is_written or not is_ito or not 1 < sde.dim <= dimensions.IMPLICIT_STEPS:
        return False
    rates = torch.linalg.eigvals(_slopes(sde, x)).abs()
    return bool(len(rates) and (rates.amax(1) > ratio * rates.amin(1)).double().mean() > 0.5)


def implicit(simulator: Simulator, x: Tensor, generator: torch.Generator) -> tuple[Simulator, Tensor]:
    """A simulator with implicit steps, not yet checked, and the states that its pilots reached from x.

    The step grows for as long as the kernel's own control lets most walkers take it.
    """
    sde, step, seen = simulator.sde, 16 * simulator.step, x
    for _ in range(STAGES):
        explicit, slopes = Simulator.around(sde, seen).control, _slopes(sde, seen)
        rates = torch.linalg.eigvals(slopes).abs()
        noise = 2 * sde.eps * sde.diffusion_at(seen[:1024]).diagonal(dim1=1, dim2=2).nanmean(0) / explicit.scale**2
        # J knows nothing of a variable that only walls or bends hold, so its diffusion must still be resolved.
        unheld = slopes.diagonal(dim1=1, dim2=2).abs().mean(0) < UNHELD * noise / 2
        slowest = max(float(rates.amin(1).median()) / RESOLUTION, float((noise * unheld).max()) / DIFFUSION_LENGTH**2)
        step = min(step, 1 / (slowest or 1e-300))
        simulator = Simulator(sde, explicit._replace(step=step, fastest=float(rates.amax(1).quantile(0.9))))
        records = simulator.run(x, STAGE_STEPS // 4 * step, 4, generator)
        kept = records[-1].isfinite().all(1)
        if kept.double().mean() < 0.5:
            step /= 4
            continue
        seen = records[1:, kept].flatten(0, 1)
        seen = seen[torch.randperm(len(seen), generator=generator)]
        x = records[-1].where(kept[:, None], seen[torch.arange(len(x)) % len(seen)])
        usual = step * STAGE_STEPS * len(x) / simulator.steps_taken
        step = min(4 * step, 2 * usual) if usual < step / 2 else 4 * step
    return Simulator(sde, simulator.control._replace(step=min(simulator.step, step))), x


def _slopes(sde: SDE, x: Tensor) -> Tensor:
    slopes = jacobian(sde.drift, x[:: math.ceil(len(x) / 128)])[1]
    return slopes[slopes.isfinite().all(2).all(1)]
