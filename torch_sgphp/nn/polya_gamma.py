"""The Pólya-Gamma form of the sigmoid (Eq. 4, 11 and 21)."""

from typing import NamedTuple

import torch
from torch import Tensor, nn


class Augmented(NamedTuple):
    """q(omega) = PG(1, c), and what it makes of the sigmoid."""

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
