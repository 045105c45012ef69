"""Forecasts from rolling origins, beside the observed counts."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes

from torch_sgphp.nn.plots.style import BLUE, GREY, INK, RED, finish_axes, given_or_new

if TYPE_CHECKING:
    import pandas as pd


def plot_backtest(table: "pd.DataFrame", ax: Axes | None = None) -> Axes:
    """Plot the table of `backtest`. If it has several sequences, the last is shown."""
    ax, level = given_or_new(ax), table.attrs.get("level")
    if "sequence" in table:
        table = table[table["sequence"] == table["sequence"].iloc[-1]]
    x, dated = table["from"], table["from"].dtype.kind == "M"
    if dated:
        x = x.dt.tz_localize(None)
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=8))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    size = float(np.clip(200 / len(table), 1.5, 5))
    label = f"{100 * level:g}% interval" if level else "interval"
    ax.vlines(x, table["low"], table["high"], color=BLUE, alpha=0.25, lw=1.6 * size, label=label)
    ax.plot(x, table["mean"], "_-", color=BLUE, lw=1.5, ms=1.6 * size, label="forecast")
    ax.plot(x, table["naive"], "--", color=GREY, lw=1, label="naive")
    held = table["observed"].between(table["low"], table["high"])
    for rows, color, name in ((held, INK, "observed"), (~held, RED, "observed, outside")):
        if rows.any():
            ax.plot(x[rows], table["observed"][rows], "o", color=color, ms=size, label=name)
    finish_axes(ax, "start of the forecast", "events within the horizon", legend=False)
    ax.legend(frameon=False, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=5)
    return ax
