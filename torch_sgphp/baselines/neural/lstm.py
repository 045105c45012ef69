"""The neural Hawkes process of Mei and Eisner (2017)."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from torch_sgphp.baselines.neural.model import Neural
from torch_sgphp.baselines.neural.network import Network, exp_decay, log_decays, output_layer


class ContinuousLSTM(Network):
    """An LSTM whose cells relax between events, each at its own rate:

    c(t) = target + (cell - target) * exp(-decay * t),    h(t) = output * tanh(c(t)).
    """

    def __init__(self, num_features: int, size: int, num_types: int) -> None:
        super().__init__()
        self.size, self.num_types = size, num_types
        self.from_input = nn.Linear(num_features, 7 * size)
        self.from_hidden = nn.Linear(size, 7 * size, bias=False)
        self.readout = output_layer(size, num_types)
        with torch.no_grad():
            self.from_input.bias[-size:] = log_decays(size)

    def encode(self, features: Tensor, widths: Tensor) -> Tensor:
        size, recurrent = self.size, self.from_hidden.weight.T
        hidden = cell = target = features.new_zeros(len(features), size)
        states = []
        inputs, sizes = self.from_input(features).unbind(1), [5 * size, size, size]
        for given, width in zip(inputs, widths[..., None].unbind(1), strict=True):
            gates, update, log_decay = given.addmm(hidden, recurrent).split(sizes, dim=1)
            write, keep, write_target, keep_target, output = gates.sigmoid().chunk(5, dim=1)
            update, decay = update.tanh(), log_decay.clamp(max=10.0).exp()
            cell = torch.addcmul(keep * cell, write, update)
            target = torch.addcmul(keep_target * target, write_target, update)
            states.append(torch.cat([cell, target, decay, output], dim=1))
            cell, hidden = _relax(cell, target, decay, output, width)
        return torch.stack(states, dim=1)

    def log_intensity(self, state: Tensor, elapsed: Tensor) -> Tensor:
        cell, target, decay, output = state[:, None].chunk(4, dim=-1)
        _, hidden = _relax(cell, target, decay, output, elapsed[..., None])
        return self.readout(hidden) - math.log(self.num_types)


def _relax(
    cell: Tensor, target: Tensor, decay: Tensor, output: Tensor, elapsed: Tensor
) -> tuple[Tensor, Tensor]:
    """c(t) and h(t)."""
    cell = torch.addcmul(target, cell - target, exp_decay(decay * elapsed))
    return cell, output * cell.tanh()


class NeuralHawkes(Neural):
    """A continuous-time LSTM, with log nu_k(t) = w_k . h(t) + b_k. See `Neural` for the options.

    The paper's softplus is an exponential here, which spans the rates of bursts more easily.
    """

    def _build(self, num_features: int, size: int) -> Network:
        return ContinuousLSTM(num_features, size, self.num_types)
