"""Follow one noise-free path, however stiff, by LSODA. `flow.py` follows many at once."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np


def stiff_steps(
    rates: Callable[[float, np.ndarray], np.ndarray], start: np.ndarray, times: tuple[float, float], **options: Any
) -> Iterator[Any]:
    """Yield SciPy's solver, with its `t`, `y` and `status`, after each step until it has finished or failed."""
    from scipy.integrate import LSODA  # It is slow to import.

    solver = LSODA(rates, times[0], start.copy(), times[1], **options)
    while solver.status == "running":
        with warnings.catch_warnings(action="ignore"):
            solver.step()
        yield solver
