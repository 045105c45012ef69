"""Bayesian nonparametric Hawkes processes in PyTorch."""

from torch_sgphp.data.sequences import EventSequences

__all__ = ["EventSequences"]
