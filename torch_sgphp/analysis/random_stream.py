"""Seeded random draws."""

import numpy as np
import torch
from torch import Tensor

from torch_sgphp.data.checks import at_least
from torch_sgphp.nn.curves.table import RateTable

_MOST_AT_ONCE = 3e8


class RandomStream:
    """Random numbers from a seed and a stream, which leave the global generators alone."""

    def __init__(self, seed: int, stream: int, device: torch.device) -> None:
        self.numpy = np.random.default_rng([at_least("seed", seed, 0), stream])
        self.torch = torch.Generator(device).manual_seed(int(self.numpy.integers(1 << 62)))

    def uniform(self, like: Tensor) -> Tensor:
        return torch.empty_like(like).uniform_(generator=self.torch)

    def gamma(self, shape: Tensor) -> Tensor:
        return torch.as_tensor(self.numpy.standard_gamma(shape.cpu().numpy()), device=shape.device)

    def poisson_points(
        self,
        curves: RateTable,
        row: Tensor,
        low: Tensor | None,
        high: Tensor,
        scale: Tensor | float,
    ) -> tuple[Tensor, Tensor]:
        """Draw points of rate `scale * curves[row]` on [low or 0, high]: their range and x."""
        below = torch.zeros_like(high) if low is None else curves.integral(row, low)
        mass = (curves.integral(row, high) - below).clamp_(min=0)
        if not (expected := float((mass * scale).sum())) < _MOST_AT_ONCE:
            raise ValueError(
                f"one generation would hold {expected:.3g} events, too many to simulate: "
                "check that the rates and the window are in the same time unit"
            )
        owner = torch.repeat_interleave(torch.poisson(mass * scale, self.torch).long())
        mass = mass[owner]
        return owner, curves.invert(row[owner], below[owner] + mass * self.uniform(mass))
