"""The search behind the rivals' settings in `contenders.py`: each try gets the same time on Example 1."""

from itertools import product

import rivals
from cases import Case, Stopwatch, Table

SEARCHES = {
    rivals.deepxde: (30, {"steepness": (0.3, 1.0, 3.0, 10.0), "rate": (1e-3, 1e-2), "width": (16, 32)}),
}

if __name__ == "__main__":
    case = Case("example1")
    for rival, (cap, choices) in SEARCHES.items():
        table = Table(*choices, f"rRMSE of {rival.__name__} after {cap} s")
        for values in product(*choices.values()):
            watch = Stopwatch(case.references["converged"])
            rival(case, watch, cap, **dict(zip(choices, values, strict=True)))
            table.row(*map(str, values), watch.curve[-1][1])
