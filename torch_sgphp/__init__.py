"""Bayesian nonparametric Hawkes processes in PyTorch."""

from torch_sgphp.analysis.forecasting import forecast
from torch_sgphp.analysis.goodness import goodness_of_fit
from torch_sgphp.analysis.simulation import simulate
from torch_sgphp.data.reader import read_events
from torch_sgphp.data.rounding import deround
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.fit import fit
from torch_sgphp.inference.selection.select import select
from torch_sgphp.nn.model import SGPHP, load
from torch_sgphp.nn.prior import GP

__all__ = [
    "GP",
    "SGPHP",
    "EventSequences",
    "deround",
    "fit",
    "forecast",
    "goodness_of_fit",
    "load",
    "read_events",
    "select",
    "simulate",
]
