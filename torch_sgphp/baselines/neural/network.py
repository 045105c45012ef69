"""What a network computes: an intensity over each gap, and its integral."""

from __future__ import annotations

import abc

import numpy as np
import torch
from torch import Tensor, nn

from torch_sgphp.baselines.neural.batches import Batch

_TRAINING_NODES = 8
_SCORING_NODES = 48


class Network(nn.Module, abc.ABC):
    """A point process of K types, on a clock that expects one event per unit of time."""

    @abc.abstractmethod
    def encode(self, features: Tensor, widths: Tensor) -> Tensor:
        """(B, L, D) the state at the start of each gap, from that gap's features and the past."""

    @abc.abstractmethod
    def log_intensity(self, state: Tensor, elapsed: Tensor) -> Tensor:
        """(n, Q, K) from n states, at (n, Q) times into their gaps."""

    def integral(self, state: Tensor, width: Tensor) -> Tensor:
        """(n,) the total intensity integrated over each gap.

        Gauss-Legendre in v, where elapsed = width * v^3, puts nodes where fast decays need them.
        """
        nodes, weights = _RULES[self.training]
        elapsed = width[:, None] * width.new_tensor(nodes**3)
        total = self.log_intensity(state, elapsed).exp().sum(-1)
        return width * (total @ width.new_tensor(3 * nodes**2 * weights))

    def forward(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """(n, K) the log intensities at the end of each scored gap, and (n,) its integral."""
        state = self.encode(batch.features, batch.widths)[batch.scored]
        width = batch.widths[batch.scored]
        integral = torch.where(width > 0, self.integral(state, width), 0.0)
        return self.log_intensity(state, width[:, None])[:, 0], integral


def _unit_rule(size: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(size)
    return (nodes + 1) / 2, weights / 2


_RULES = {True: _unit_rule(_TRAINING_NODES), False: _unit_rule(_SCORING_NODES)}


def log_decays(size: int) -> Tensor:
    """(size,) log decay rates, from far slower than the events come to far faster."""
    return torch.linspace(-3.0, 5.0, size, device="cpu")


def fade(exponent: Tensor) -> Tensor:
    """exp(-exponent), kept clear of subnormal numbers, on which a CPU is many times slower."""
    return torch.exp(-exponent.clamp(max=25.0))


def quiet_linear(inputs: int, outputs: int) -> nn.Linear:
    """An output layer that starts near zero, so that training starts from a Poisson process."""
    layer = nn.Linear(inputs, outputs)
    nn.init.normal_(layer.weight, std=0.01)
    nn.init.zeros_(layer.bias)
    return layer
