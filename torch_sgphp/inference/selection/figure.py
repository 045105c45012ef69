"""The figure of an `Excitation`."""

import textwrap
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torch_sgphp.data.text import figure_text
from torch_sgphp.nn.plots.style import BLUE, GREY, finish_axes, given_or_new

_WIDTH = 58  # characters in a line of a label


def plot_explanations(rows: Sequence[Any], low: float, high: float, ax: Axes | None) -> Figure:
    """A line for each `Explanation`, best first, over a band from `low` to `high`."""
    ax = given_or_new(ax, (9.0, 1.3 + 0.36 * len(rows)))
    ax.axvspan(low, high, color=BLUE, alpha=0.12, lw=0, label="the range")
    for colour, plausible, label in ((BLUE, True, "fits about as well"), (GREY, False, "worse")):
        if heights := [height for height, row in enumerate(rows) if row.plausible == plausible]:
            own = [rows[height] for height in heights]
            ax.hlines(heights, [row.low for row in own], [row.high for row in own], color=colour)
            ax.plot([row.ratio for row in own], heights, "o", color=colour, ms=5, label=label)
    labels = [textwrap.fill(figure_text(row.explanation), _WIDTH) for row in rows]
    ax.set_yticks(range(len(rows)), labels, fontsize="small")
    right = 1.1 * max(0.1, *(row.high for row in rows))
    ax.set(xlim=(-0.02 * right, right), ylim=(len(rows) - 0.5, -0.5))
    behind = ax.secondary_yaxis("right")
    behind.set_yticks(range(len(rows)), [f"{row.behind:,.0f}" for row in rows], fontsize="small")
    behind.set_ylabel("nats behind the best")
    finish_axes(ax, "branching ratio, with its 90% interval", "", legend=False)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize="small")
    assert isinstance(ax.figure, Figure)
    return ax.figure
