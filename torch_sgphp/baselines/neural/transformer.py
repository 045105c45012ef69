"""The Transformer Hawkes process of Zuo et al. (2020)."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from torch_sgphp.baselines.neural.model import Neural
from torch_sgphp.baselines.neural.network import Network, exp_decay, log_decays, output_layer

_HEADS = 4
_LAYERS = 2
_DECAYS = 8


class Block(nn.Module):
    """Causal self-attention, in which each head discounts events by a power of their lag."""

    def __init__(self, size: int) -> None:
        super().__init__()
        inner = _HEADS * math.ceil(size / _HEADS)
        self.project = nn.Sequential(nn.LayerNorm(size), nn.Linear(size, 3 * inner))
        self.merge = output_layer(inner, size)
        self.feed = nn.Sequential(
            nn.LayerNorm(size), nn.Linear(size, 2 * size), nn.GELU(), output_layer(2 * size, size)
        )
        self.powers = nn.Parameter(torch.linspace(0.0, 3.0, _HEADS, device="cpu"))

    def forward(self, x: Tensor, log_lags: Tensor, future: Tensor) -> Tensor:
        query, key, value = self.project(x).unflatten(-1, (3, _HEADS, -1)).permute(2, 0, 3, 1, 4)
        bias = future - self.powers[:, None, None] * log_lags[:, None]
        mixed = nn.functional.scaled_dot_product_attention(query, key, value, attn_mask=bias)
        x = x + self.merge(mixed.transpose(1, 2).flatten(2))
        return x + self.feed(x)


class Transformer(Network):
    """log nu_k(t) = a_k + sum_m b_km * exp(-decay_m * t), with a and b from self-attention."""

    def __init__(self, num_features: int, size: int, num_types: int) -> None:
        super().__init__()
        self.num_types = num_types
        self.embed = nn.Linear(num_features, size)
        self.blocks = nn.ModuleList(Block(size) for _ in range(_LAYERS))
        self.norm = nn.LayerNorm(size)
        self.readout = output_layer(size, (1 + _DECAYS) * num_types)
        self.log_decays = nn.Parameter(log_decays(_DECAYS))

    def encode(self, features: Tensor, widths: Tensor) -> Tensor:
        starts = nn.functional.pad(widths[:, :-1], (1, 0)).cumsum(1)
        log_lags = (starts[:, :, None] - starts[:, None]).clamp(min=0.0).log1p()
        future = torch.full_like(log_lags[0], -math.inf).triu(1)
        x = self.embed(features)
        for block in self.blocks:
            x = block(x, log_lags, future)
        return self.norm(x)

    def log_intensity(self, state: Tensor, elapsed: Tensor) -> Tensor:
        weights = self.readout(state).unflatten(-1, (1 + _DECAYS, self.num_types)) / 4
        fading = exp_decay(elapsed[..., None] * self.log_decays.exp())
        return weights[:, :1] + fading @ weights[:, 1:] - math.log(self.num_types)


class TransformerHawkes(Neural):
    """Self-attention over past events. See `Neural` for the options.

    In the paper, the intensity between events follows one slope shared by all histories. Here the
    history weights a set of decays, and attention sees lags in place of absolute times.
    """

    def _build(self, num_features: int, size: int) -> Network:
        return Transformer(num_features, size, self.num_types)
