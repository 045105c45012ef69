"""What a network computes: an intensity over each gap, and its integral."""

from __future__ import annotations

import abc

import numpy as np
import torch
from torch import Tensor, nn

from torch_sgphp.baselines.neural.batches import Batch

_TRAINING_NODES = 8
_SCORING_NODES = 48
_PIECES_AT_ONCE = 4096


class CovariateEffect(nn.Module):
    """How the covariates of the moment scale the total intensity, and shift it between types.

    It also reads the features of the gap's start, so the effect may differ within a burst.
    """

    def __init__(self, num_features: int, num_columns: int, size: int, num_types: int) -> None:
        super().__init__()
        self.direct = output_layer(num_columns, 1 + num_types)
        self.mixed = nn.Sequential(
            nn.Linear(num_features + num_columns, size),
            nn.Tanh(),
            output_layer(size, 1 + num_types),
        )

    def forward(self, features: Tensor, covariates: Tensor) -> tuple[Tensor, Tensor]:
        """(n,) the log of the factor, and (n, K) what is added to the log odds of the types."""
        output = self.direct(covariates) + self.mixed(torch.cat([features, covariates], dim=1))
        return output[:, 0], output[:, 1:]

    def apply_to(self, log_intensity: Tensor, features: Tensor, covariates: Tensor) -> Tensor:
        """(n, K) the log intensities, with this effect applied."""
        log_factor, odds = self(features, covariates)
        log_total = log_intensity.logsumexp(1) + log_factor
        return log_total[:, None] + (log_intensity + odds).log_softmax(1)


class Network(nn.Module, abc.ABC):
    """A point process of K types, on a clock that expects one event per unit of time."""

    def __init__(self) -> None:
        super().__init__()
        self.effect: CovariateEffect | None = None

    @abc.abstractmethod
    def encode(self, features: Tensor, widths: Tensor) -> Tensor:
        """(B, L, D) the state at the start of each gap, from that gap's features and the past."""

    @abc.abstractmethod
    def log_intensity(self, state: Tensor, elapsed: Tensor) -> Tensor:
        """(n, Q, K) from n states, at (n, Q) times into their gaps."""

    def integral(self, state: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """(n,) the total intensity of n states, integrated from `low` to `high` into their gaps.

        Gauss-Legendre in v, where elapsed = high * v^3, puts nodes where fast decays need them.
        """
        nodes, weights = (high.new_tensor(array) for array in _RULES[self.training])
        start = (low / high.clamp(min=1e-30))[:, None] ** (1 / 3)
        v = start + (1 - start) * nodes
        total = self.log_intensity(state, high[:, None] * v**3).exp().sum(-1)
        return high * ((total * 3 * v**2 * (1 - start)) @ weights)

    def forward(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """(n, K) the log intensities at the end of each scored gap, and (n,) its integral."""
        state = self.encode(batch.features, batch.widths)[batch.scored]
        width = batch.widths[batch.scored]
        log_intensity = self.log_intensity(state, width[:, None])[:, 0]
        blocks = (x.split(_PIECES_AT_ONCE) for x in (batch.owner, batch.low, batch.high))
        pieces = torch.cat(
            [self.integral(state[i], *ends) for i, *ends in zip(*blocks, strict=True)]
        )
        if self.effect is not None:
            features = batch.features[batch.scored]
            pieces = pieces * self.effect(features[batch.owner], batch.held)[0].exp()
            log_intensity = self.effect.apply_to(log_intensity, features, batch.closing)
        return log_intensity, torch.zeros_like(width).index_add(0, batch.owner, pieces)


def _unit_rule(size: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(size)
    return (nodes + 1) / 2, weights / 2


_RULES = {True: _unit_rule(_TRAINING_NODES), False: _unit_rule(_SCORING_NODES)}


def log_decays(size: int) -> Tensor:
    """(size,) log decay rates, from far slower than the events come to far faster."""
    return torch.linspace(-3.0, 5.0, size, device="cpu")


def exp_decay(exponent: Tensor) -> Tensor:
    """exp(-exponent), kept clear of subnormal numbers, on which a CPU is many times slower."""
    return torch.exp(-exponent.clamp(max=25.0))


def output_layer(inputs: int, outputs: int) -> nn.Linear:
    """An output layer that starts near zero, so that training starts from a Poisson process."""
    layer = nn.Linear(inputs, outputs)
    nn.init.normal_(layer.weight, std=0.01)
    nn.init.zeros_(layer.bias)
    return layer
