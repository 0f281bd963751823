"""Sizes that cannot fit in memory, found before any work. Each estimate is a floor, so nothing that fits is refused."""

import math
import os
import warnings
from contextlib import suppress
from pathlib import Path

from invdist.errors import InputError
from invdist.settings.data import DataSettings
from invdist.settings.fast import FastSettings
from invdist.settings.recipe import PaperSettings

COSTLY_WIDTH = 150  # Of the fast solver, whose Jacobian reaches about a gigabyte here.
OUT_OF_MEMORY = "The fit ran out of memory. Lower solver.width, or the amount of data."
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class CostWarning(UserWarning):
    """A setting that makes a fit far slower than the default."""


def memory_limit() -> float:
    """The bytes that this process may hope for: the least of the machine's, its container's and `ulimit -v`."""
    limits = [math.inf]
    with suppress(ImportError, ValueError, OSError):  # Windows has neither.
        import resource

        limits += [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), resource.getrlimit(resource.RLIMIT_AS)[0]]
    for path in CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


def require_memory(what: str, size: int) -> None:
    """Raise an InputError if so many bytes cannot be held."""
    if size > (limit := memory_limit()):
        needed = min(size, 10**30) / 1e9
        raise InputError(
            f"{what} needs at least {needed:,.1f} GB of memory, and there are {limit / 1e9:,.1f} GB. Lower it."
        )


def check_cost(
    mode: str | None, solver: object, data: DataSettings, transitions: int, resamples: int, dim: int
) -> None:
    """Raise an InputError that names the largest setting, if the fit's arrays cannot all be held."""
    point = 24 * dim  # A state and its drift, in double and in single precision.
    pair = 48 * dim + 40  # Its two states as simulated, stacked and stored, with their times and trajectory.
    needs: dict[str, int] = {}
    if mode in ("trajectory", "quasipotential"):
        rows = int(data.trajectories) * int(data.pairs)
        needs[f"data.trajectories={data.trajectories} with data.pairs={data.pairs}"] = pair * rows
    else:
        rows = int(data.uniform_points) + int(data.sde_points)
    if mode == "noisy":
        needs[f"transitions={transitions}"] = (16 * dim + 24) * int(transitions)  # Successive ones share a state.
        needs[f"resamples={resamples}"] = 1000 * int(resamples)  # Each keeps a network.
    if isinstance(solver, FastSettings):
        needs[f"solver.width={solver.width}"] = 24 * int(solver.width or 0) ** 2  # The weights, a step and a trial.
        needs[f"solver.points={solver.points}"] = point * int(solver.points or 0)
        needs[f"solver.pseudo_steps={solver.pseudo_steps}"] = 80 * int(solver.pseudo_steps or 0)  # The schedule.
    if isinstance(solver, PaperSettings):
        width, depth, batch = int(solver.width), int(solver.depth), min(int(solver.batch_size), rows)
        network = f"solver.width={width} with solver.depth={depth} and solver.batch_size={solver.batch_size}"
        # Four single-precision numbers for each weight under Adam, and as many for each unit at each point.
        needs[network] = 16 * width * ((depth - 1) * width + depth * batch)
        if mode in ("known", "density"):
            needs[f"data.uniform_points={data.uniform_points}"] = point * int(data.uniform_points)
            needs[f"data.sde_points={data.sde_points}"] = point * int(data.sde_points)
        if mode == "density":
            needs[f"solver.density_points={solver.density_points}"] = point * int(solver.density_points)
    require_memory(max(needs, key=needs.__getitem__, default=""), sum(needs.values()))
    if warning := cost_warning(solver):
        warnings.warn(warning, CostWarning, stacklevel=1)


def cost_warning(solver: object) -> str | None:
    """What a very wide network will cost the fast solver, which forms the whole Jacobian at each iteration."""
    if not isinstance(solver, FastSettings) or solver.width is None or solver.width < COSTLY_WIDTH:
        return None
    weights = int(solver.width) ** 2
    rows = min(solver.points or 0.3 * weights, 16_000)  # A mini-batch, out of the candidate points.
    return (
        f"solver.width={solver.width} will be very slow: each iteration forms a Jacobian of about "
        f"{8 * rows * weights / 1e9:,.1f} GB, for {weights:,} weights. Leave the width out, and it grows as needed."
    )


def is_out_of_memory(error: BaseException) -> bool:
    """Torch reports it as a plain RuntimeError."""
    phrases = ("can't allocate memory", "not enough memory", "out of memory")
    return isinstance(error, MemoryError) or isinstance(error, RuntimeError) and any(p in str(error) for p in phrases)
