"""Sensitivities as sorted bars."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from invdist.estimate import Estimate
from invdist.landscape.figures.canvas import ACCENT, INK, PLAIN, label, panels, shortened
from invdist.settings.validation import require_count


def sensitivity_bars(
    slopes: Mapping[str, Estimate], marks: Mapping[str, str], axis: str, top: int, ax: Axes | None
) -> Any:
    """The first `top` of them, from the top down. Returns the figure, or `ax` if it was given."""
    require_count("top", top, 1)
    names = list(slopes)[:top]
    axes = ax or panels(1, 1, 6.4, 1.1 + 0.25 * max(len(names), 3))[1][0, 0]
    values, errors = np.nan_to_num(np.array([slopes[name] for name in names]).T, posinf=0, neginf=0)
    colours = [(INK if v > 0 else ACCENT, 0.3 if name in marks else 1.0) for name, v in zip(names, values, strict=True)]
    axes.barh(range(len(names)), values, 0.7, xerr=errors, color=colours, error_kw={"lw": 1, "capsize": 2})
    texts = [shortened(name) + (" *" if name in marks and slopes[name].error else "") for name in names]
    axes.set_yticks(range(len(names)), texts, fontsize=9, **PLAIN)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.axvline(0, color="black", lw=0.8)
    axes.spines[["top", "right"]].set_visible(False)
    label(axes, axis, title=f"The {len(names)} largest of {len(slopes)}" if len(names) < len(slopes) else "")
    if reasons := list(dict.fromkeys(marks[name] for name in names if name in marks and slopes[name].error)):
        more = "; …" if len(reasons) > 2 else ""
        axes.set_xlabel(f"{axes.get_xlabel()}\n* {shortened('; '.join(reasons[:2]), 70)}{more}", **PLAIN)
    return ax or axes.figure
