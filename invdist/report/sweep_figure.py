"""The wells' probabilities and passage times against the setting that a sweep varied."""

from collections.abc import Mapping, Sequence

import numpy as np

from invdist.landscape.figures.canvas import Canvas, label, panels
from invdist.tabular import Spread

STYLES = ("-", "--", ":", "-.")
MOST_IN_LEGEND = 16


def sweep_figure(
    setting: str, values: Sequence[float], others: Sequence[str], columns: Mapping[str, Sequence[Spread]]
) -> Canvas:
    """A line for each column, and for each choice of the other settings.

    Args:
        setting, values: The horizontal axis, and each row's place on it.
        others: Each row's other settings, in words.
        columns: Named probability_A, time_A_to_B and so on.
    """
    titles = {"probability": "Probability of each well", "time": "Mean passage time"}
    kinds = [kind for kind in titles if any(name.startswith(kind) for name in columns)]
    figure, (row,) = panels(1, len(kinds), 5.4, 4.0)
    for kind, axes in zip(kinds, row, strict=True):
        for colour, name in enumerate(name for name in columns if name.startswith(kind)):
            for style, other in enumerate(dict.fromkeys(others)):
                points = [
                    (x, cell.mean, cell.deviation or 0)
                    for x, cell, its in zip(values, columns[name], others, strict=True)
                    if its == other and cell.mean is not None
                ]
                if points:
                    text = name.partition("_")[2].replace("_to_", " → ") + (f", {other}" if other else "")
                    x, y, error = np.transpose(sorted(points))
                    look = f"C{colour % 10}o{STYLES[style % len(STYLES)]}"
                    axes.errorbar(x, y, error, fmt=look, markersize=4, capsize=2, lw=1.2, label=text)
        if kind == "time":
            axes.set_yscale("log")
        else:
            axes.set_ylim(-0.03, 1.03)
        if min(values) > 0 and max(values) >= 20 * min(values):
            axes.set_xscale("log")
        handles, texts = axes.get_legend_handles_labels()
        for entry in axes.legend(handles[:MOST_IN_LEGEND], texts[:MOST_IN_LEGEND], frameon=False, fontsize=8).texts:
            entry.set_parse_math(False)
        label(axes, setting, title=titles[kind])
    return figure
