"""The Q-Q plot of a test of fit."""

from matplotlib.axes import Axes

from torch_sgphp.analysis.goodness import GoodnessOfFit
from torch_sgphp.data.text import figure_text
from torch_sgphp.nn.plots.style import GREY, band_label, finish_axes, given_or_new, to_numpy


def plot_qq(
    fit: GoodnessOfFit, ax: Axes | None = None, *, level: float | None = 0.95, label: str = ""
) -> Axes:
    """Time-rescaled gaps against the unit exponential, with a pointwise band.

    To compare models on the same data, draw each on the same axes with a `label`, and give all but
    the first `level=None`.
    """
    expected, observed, low, high = map(to_numpy, fit.qq(0.95 if level is None else level))
    ax = given_or_new(ax, (4.6, 4.4))
    if level is not None:
        ax.fill_between(expected, low, high, color=GREY, alpha=0.2, lw=0, label=band_label(level))
        ax.axline((0, 0), slope=1, color=GREY, lw=0.8)
    p = "p < 0.001" if fit.p_value < 0.001 else f"p = {fit.p_value:.2g}"
    name = f"{figure_text(label)}: " if label else ""
    ax.plot(expected, observed, "o", ms=3, mew=0, label=f"{name}KS {fit.statistic:.3f}, {p}")
    finish_axes(ax, "quantile of the unit exponential", "time-rescaled gap", loc="upper left")
    ax.set_xlim(left=0, auto=None)
    ax.set_ylim(bottom=0, auto=None)
    return ax
