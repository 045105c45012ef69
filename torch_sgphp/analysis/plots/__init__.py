"""Figures. Each function draws on the axes it is given, or on new ones, and returns them."""

from torch_sgphp.analysis.plots.curves import plot_baseline, plot_trigger, plot_trigger_grid
from torch_sgphp.analysis.plots.effects import plot_effect, plot_feedback
from torch_sgphp.analysis.plots.forecasts import plot_forecast
from torch_sgphp.analysis.plots.goodness import plot_qq
from torch_sgphp.analysis.plots.style import finish_axes as finish_axes
from torch_sgphp.analysis.plots.style import rate_label as rate_label
from torch_sgphp.analysis.plots.style import with_unit as with_unit

__all__ = [
    "plot_baseline",
    "plot_effect",
    "plot_feedback",
    "plot_forecast",
    "plot_qq",
    "plot_trigger",
    "plot_trigger_grid",
]
