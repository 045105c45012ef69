"""Bayesian nonparametric Hawkes processes in PyTorch."""

from torch_sgphp.data.reader import read_events
from torch_sgphp.data.sequences import EventSequences

__all__ = ["EventSequences", "read_events"]
