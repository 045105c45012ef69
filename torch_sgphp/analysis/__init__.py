"""What to do with a fitted model: simulate, forecast, check and plot."""

from torch_sgphp.analysis.cases import CASES, Case
from torch_sgphp.analysis.process import Process
from torch_sgphp.analysis.simulation import simulate

__all__ = ["CASES", "Case", "Process", "simulate"]
