"""The ways in which one sequence's log baseline may differ from the shared one."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sgphp.nn.gp.axes import ConstantAxis, LinearAxis

_WAVES = 12
_FLOOR = 0.03  # of the baseline's mean: it keeps relative changes finite where the baseline is 0


class Shapes(NamedTuple):
    """1 + M functions on the baseline's axis: a constant, its timing, its swing, and waves.

    The timing is what moves the shared rhythm earlier or later, and the swing what flattens it.
    The waves add up to a smooth GP, for whatever else. Like counting noise, it is relatively
    larger where the baseline is low. A constant baseline has only the first.
    """

    axis: LinearAxis
    values: Tensor  # (G, 1 + M) at the nodes; all but the first have a mean of 0
    norms: Tensor  # (1 + M,) the root mean square of each
    frequency: Tensor  # (M - 2,) of each wave, in radians over the axis

    @classmethod
    def of(cls, axis: LinearAxis, baseline: Tensor) -> "Shapes":
        """Around the shared (G,) `baseline`, by which means and sizes are weighted."""
        one = torch.ones_like(baseline)[:, None]
        if isinstance(axis, ConstantAxis):
            return cls(axis, one, one[0], baseline[:0])
        order = torch.arange(1, 1 + _WAVES).to(baseline)
        # On a circle only whole cycles fit, and each comes as a sine and as a cosine.
        odd = order % 2 * axis.repeats
        frequency, z = math.pi * (order + odd), (one.cumsum(0) - 1) / (axis.nodes - 1)
        waves = (z * frequency - math.pi / 2 * odd).cos()
        height = baseline / baseline.mean() + _FLOOR
        slope = torch.gradient(height)[0]
        if axis.repeats:
            slope[0] = slope[-1] = (slope[0] + slope[-1]) / 2
        values = torch.column_stack([slope / height, 1 / height, waves / height.sqrt()[:, None]])
        weight = height / height.sum()
        values = values - values.T @ weight
        values = values / (values.square().T @ weight).sqrt().clamp(min=1e-6)
        norms = values.new_ones(1 + values.shape[1])
        norms[1:3] = height.std()  # A level baseline has no rhythm to move or to flatten.
        return cls(axis, torch.cat([one, values], 1) * norms, norms, frequency)

    def at(self, clock: Tensor) -> Tensor:
        """(..., 1 + M) at readings of the baseline's clock."""
        cell, fraction = self.axis.locate(clock)
        return self.values[cell].lerp_(self.values[cell + 1], fraction[..., None])

    def sizes(self, spreads: Tensor, lengthscale: Tensor) -> Tensor:
        """(..., 1 + M) the prior standard deviation of each function's coefficient.

        Args:
            spreads: (..., 4) of the level, the timing, the swing, and the sum of the waves.
            lengthscale: (..., 1) of their squared exponential covariance, as a share of the axis.
        """
        power = (-(self.frequency * lengthscale).square() / 2).log_softmax(-1)
        sizes = torch.cat([spreads[..., :3], spreads[..., 3:] * (power / 2).exp()], -1)
        return sizes[..., : self.values.shape[1]]
