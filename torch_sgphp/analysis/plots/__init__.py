"""Figures. Each function draws on the axes it is given, or on new ones, and returns them."""

from torch_sgphp.analysis.plots.backtests import plot_backtest
from torch_sgphp.analysis.plots.forecasts import plot_forecast
from torch_sgphp.analysis.plots.goodness import plot_qq
from torch_sgphp.nn.plots.curves import plot_baseline, plot_trigger, plot_trigger_grid
from torch_sgphp.nn.plots.effects import plot_effect, plot_feedback
from torch_sgphp.nn.plots.links import plot_links
from torch_sgphp.nn.plots.space import plot_map, plot_spread

__all__ = [
    "plot_backtest",
    "plot_baseline",
    "plot_effect",
    "plot_feedback",
    "plot_forecast",
    "plot_links",
    "plot_map",
    "plot_qq",
    "plot_spread",
    "plot_trigger",
    "plot_trigger_grid",
]
