"""The time step of a dataset that is given none."""

import torch

from invdist.box import Box
from invdist.errors import InputError
from invdist.seeds import stream
from invdist.systems.system import System


@torch.no_grad()
def natural_step(system: System, seed: int) -> float:
    """A time step that resolves the drift on most of the domain, and is stable on all of it."""
    box = required_domain(system)
    x = box.uniform(1000, stream(seed, "natural step"))
    drift, shifts = system.drift(x), torch.diag(1e-6 * box.widths)
    jacobian = torch.stack([(system.drift(box.clamp(x + shift)) - drift) / shift.sum() for shift in shifts], dim=2)
    rates = torch.linalg.eigvals(jacobian.nan_to_num(0.0, 0.0, 0.0)).abs().amax(1)
    rate = float(torch.maximum(rates.quantile(0.9) / 0.1, rates.max() / 0.5))
    if rate == 0:
        raise InputError("The drift is constant, so it gives no time scale. Set data.step and data.sde_step.")
    return 1 / rate


def required_domain(system: System) -> Box:
    if system.box is None:
        raise InputError("The datasets start from uniform points of the domain. Give the system one.")
    return system.box
