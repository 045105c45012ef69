"""The intensity-free model of Shchur, Bilos and Guennemann (2020)."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from torch_sgphp.baselines.neural.model import Neural
from torch_sgphp.baselines.neural.network import Network, log_decays, output_layer

_COMPONENTS = 8


class RecurrentMixture(Network):
    """nu_k(t) = f_k(t) / S(t) + c_k, with every parameter read from an LSTM's state.

    f_k(t) = sum_m w_mk * LogNormal(t; mean_m, scale_m) is the density of a gap t that ends in
    type k, and S(t) the chance of a gap longer than t.
    """

    def __init__(self, num_features: int, size: int, num_types: int) -> None:
        super().__init__()
        self.num_types = num_types
        self.sizes = [_COMPONENTS, _COMPONENTS, _COMPONENTS * num_types, num_types]
        self.recurrent = nn.LSTM(num_features, size, batch_first=True)
        self.readout = output_layer(size, sum(self.sizes))
        with torch.no_grad():
            means, _, weights, constant = self.readout.bias.split(self.sizes)
            means -= log_decays(_COMPONENTS)
            weights += means.repeat_interleave(num_types).clamp(max=0.0)
            constant -= math.log(2 * num_types)

    def encode(self, features: Tensor, widths: Tensor) -> Tensor:
        return self.readout(self.recurrent(features)[0])

    def _mixture(self, state: Tensor, elapsed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(n, Q, K) log f, (n, Q) log S and (n, 1, K) log c."""
        mean, log_scale, logits, log_constant = state[:, None].split(self.sizes, dim=-1)
        log_weights = logits.log_softmax(-1).unflatten(-1, (_COMPONENTS, self.num_types))
        log_scale = log_scale.clamp(-4.0, 2.0)
        log_time = elapsed.clamp(min=1e-20).log()[..., None]
        z = (log_time - mean) / log_scale.exp()
        log_density = -(z**2 + math.log(2 * math.pi)) / 2 - log_scale - log_time
        log_survival = log_weights.logsumexp(-1) + torch.special.log_ndtr(-z)
        by_type = (log_weights + log_density[..., None]).logsumexp(-2)
        return by_type, log_survival.logsumexp(-1), log_constant

    def log_intensity(self, state: Tensor, elapsed: Tensor) -> Tensor:
        log_density, log_survival, log_constant = self._mixture(state, elapsed)
        return torch.logaddexp(log_density - log_survival[..., None], log_constant)

    def integral(self, state: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """In closed form: (high - low) * sum_k c_k + log S(low) - log S(high)."""
        _, log_survival, log_constant = self._mixture(state, torch.stack([low, high], dim=1))
        at_low, at_high = log_survival.clamp(max=0.0).unbind(1)
        hazard = (at_low.where(low > 0, 0.0) - at_high).clamp(min=0.0)
        return (high - low) * log_constant.exp().sum((1, 2)) + hazard


class LogNormalMixture(Neural):
    """A recurrent mixture of log-normal gaps. See `Neural` for the options.

    A log-normal gives no density to a gap of zero, so a constant hazard competes with the mixture.
    An event at the very start of a window then has a finite score.
    """

    def _build(self, num_features: int, size: int) -> Network:
        return RecurrentMixture(num_features, size, self.num_types)
