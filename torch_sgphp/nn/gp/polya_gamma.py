"""The Pólya-Gamma form of the sigmoid (Eq. 4, 11 and 21)."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

_TERMS = 12


class Augmented(NamedTuple):
    """q(omega) = PG(1, c), and the bound on the log sigmoid that it gives."""

    tilt: Tensor  # c = sqrt(E f^2)
    omega: Tensor  # E omega
    log_sigmoid: Tensor  # a lower bound on E log sigmoid(f); less E f, on E log sigmoid(-f)


class PolyaGamma(nn.Module):
    """The optimal q(omega) for f ~ N(mean, variance), elementwise:

        c = sqrt(mean^2 + variance)
        E omega = tanh(c / 2) / (2 c)
        E log sigmoid(f) >= log sigmoid(c) + (mean - c) / 2

    With no variance the bound is an equality, and this is EM's E step.
    """

    def forward(self, mean: Tensor, variance: Tensor | float = 0.0) -> Augmented:
        tilt = (mean.square() + variance).sqrt()
        safe = tilt.clamp(min=1e-8)  # where E omega has reached its limit of 1/4
        omega = torch.tanh(safe / 2) / (2 * safe)
        return Augmented(tilt, omega, nn.functional.logsigmoid(tilt) + (mean - tilt) / 2)


def polya_gamma_draws(
    count: np.ndarray, tilt: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """One draw of PG(count, tilt) for each entry, from its series of Gamma(count, 1) variables g:

        omega = sum over k >= 1 of g_k / (2 pi^2 (k - 1/2)^2 + tilt^2 / 2)

    All but the first terms are replaced by one Gamma variable with their mean and variance. It is
    written out here as the packages for it lack wheels on several platforms.
    """
    c = np.maximum(np.abs(tilt), 0.02)  # Below this the variance cancels; the law hardly moves.
    weight = 1 / (2 * (np.pi * (np.arange(_TERMS) + 0.5)) ** 2 + c[..., None] ** 2 / 2)
    tanh = np.tanh(c / 2)
    mean = tanh / (2 * c) - weight.sum(-1)
    variance = (2 * tanh - c * (1 - tanh**2)) / (4 * c**3) - (weight**2).sum(-1)
    first = random.standard_gamma(count[..., None], weight.shape)
    return (first * weight).sum(-1) + random.gamma(count * mean**2 / variance, variance / mean)
