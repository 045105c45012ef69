"""R-hat and effective sample size, on ranks and split chains (Vehtari et al. 2021)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Diagnostics(NamedTuple):
    r_hat: Tensor
    effective_sample_size: Tensor


def diagnose(draws: Tensor) -> Diagnostics:
    """(draws, chains, n) gives (n,) each."""
    length = len(draws) // 2
    halves = torch.cat([draws[:length], draws[-length:]], 1)
    count = length * halves.shape[1]
    ranks = halves.flatten(0, 1).argsort(0).argsort(0).double()
    normal = torch.special.ndtri((ranks + 0.625) / (count + 0.25)).view_as(halves)
    within = normal.var(0).mean(0)
    pooled = within * (length - 1) / length + normal.mean(0).var(0)
    power = torch.fft.rfft(normal - normal.mean(0), 2 * length, 0).abs().square()
    autocovariance = torch.fft.irfft(power, 2 * length, 0)[:length].mean(1) / length
    correlation = 1 - (within - autocovariance) / pooled
    # Geyer's rule: sum pairs of lags while they stay positive and keep falling.
    pairs = correlation[: length // 2 * 2].unflatten(0, (-1, 2)).sum(1)
    time = 2 * pairs.cummin(0).values.clamp(min=0).sum(0) - 1
    return Diagnostics((pooled / within).sqrt(), count / time.clamp(min=1 / math.log10(count)))
