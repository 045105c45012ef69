"""The axis of each feedback curve, and the shapes whose sum is its logarithm."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sgphp.nn.effects.axes import NumberAxis
from torch_sgphp.nn.feedback.parts import Part

_RARE = 0.001  # the share of the values that lies past each end of an axis
_SHORT = 0.01  # the share of the gaps that lies on the even part of an axis of lags
LEVEL, TREND, BENDS = range(3)


def axis_over(part: Part, values: Tensor, gaps: Tensor) -> NumberAxis:
    """For the values that a curve reads in the training data, whose events follow these gaps."""
    low, high = (_quantile(values.flatten(), share) for share in (_RARE, 1 - _RARE))
    if part.scale == "log":
        return NumberAxis(low, max(high, 1.01 * low), 0.0, 1e-6 * low, part.nodes)
    high = high or float(values.max()) or 1.0
    width = _quantile(gaps[gaps > 0], _SHORT) if (gaps > 0).any() else high
    return NumberAxis(0.0, high, 0.0, width if part.scale == "lag" else None, part.nodes)


def _quantile(values: Tensor, share: float) -> float:
    return float(values.kthvalue(1 + round(share * (len(values) - 1))).values)


class Shapes(NamedTuple):
    """A priori their weights are independent, and those of one role share an amplitude."""

    values: Tensor  # (G, R)
    role: Tensor  # (R,) `LEVEL`, `TREND` or `BENDS`


def shapes_of(part: Part, like: Tensor, *, periodic: bool) -> Shapes:
    """A line and the modes of a smoothing spline, or waves on a circle. Each role has size 1."""
    z = torch.linspace(0, 1, part.nodes, dtype=like.dtype, device=like.device)
    if periodic:
        turns = torch.arange(1, (part.rank + 1) // 2 + 1, dtype=like.dtype, device=like.device)
        angle = 2 * math.pi * z[:, None] * turns
        roles = {BENDS: torch.cat([angle.cos(), angle.sin()], 1) / turns.repeat(2) ** 2}
    else:
        second = torch.eye(part.nodes, dtype=like.dtype, device=like.device).diff(n=2, dim=0)
        roughness, modes = torch.linalg.eigh(second.T @ second)
        kept = slice(2, part.rank + 1)
        roles = {TREND: z[:, None] - 0.5, BENDS: modes[:, kept] / roughness[kept].sqrt()}
    roles = {key: each for key, each in roles.items() if each.shape[1]}
    if part.sources == "last":  # Only these can differ in level without the baseline's help.
        roles[LEVEL] = torch.ones_like(z[:, None])
    values = [each / each.square().sum(1).mean().sqrt() for each in roles.values()]
    role = [key for key, each in roles.items() for _ in range(each.shape[1])]
    return Shapes(torch.cat(values, 1), torch.tensor(role, device=like.device))
