"""What to do with a fitted model: simulate, forecast, find causes and check the fit.

Figures are in `torch_sgphp.analysis.plots`. Nothing here imports matplotlib until then.
"""

from torch_sgphp.analysis.backtesting import backtest
from torch_sgphp.analysis.cases import CASES, Case
from torch_sgphp.analysis.conditional import (
    compensator,
    event_scores,
    intensity,
    place_scores,
    type_probability,
)
from torch_sgphp.analysis.evaluation import evaluate
from torch_sgphp.analysis.forecasting import Forecast, forecast
from torch_sgphp.analysis.goodness import GoodnessOfFit, goodness_of_fit, ks_test
from torch_sgphp.analysis.parents import Causes, causes
from torch_sgphp.analysis.process import Process
from torch_sgphp.analysis.response import response
from torch_sgphp.analysis.simulation import simulate

__all__ = [
    "CASES",
    "Case",
    "Causes",
    "Forecast",
    "GoodnessOfFit",
    "Process",
    "backtest",
    "causes",
    "compensator",
    "evaluate",
    "event_scores",
    "forecast",
    "goodness_of_fit",
    "intensity",
    "ks_test",
    "place_scores",
    "response",
    "simulate",
    "type_probability",
]
