"""Adaptive integration over many gaps at once."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_POWER = 3  # x = v^3 puts nodes near the start of a gap, where the intensity moves fastest
_TOLERANCE = 2e-3  # events in one panel by the rough rule; the fine one errs far less
_MOST_HALVINGS = 12


def _fejer(panels: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Fejér's second rule on [0, 1]. Its nodes hold those of half as many panels."""
    angle = torch.arange(1, panels, dtype=like.dtype, device=like.device) * (math.pi / panels)
    odd = torch.arange(1, panels, 2, dtype=like.dtype, device=like.device)
    weights = 2 * angle.sin() / panels * ((angle[:, None] * odd).sin() / odd).sum(1)
    return (1 - angle.cos()) / 2, weights


def integrate(
    function: Callable[[Tensor, Tensor], Tensor],
    left: Tensor,
    right: Tensor,
    columns: int,
    *,
    parts: int = 1,
) -> Tensor:
    """(n, columns) the integrals of `function(range, x)` over each of n ranges of x.

    A panel is halved until rules of 7 and 15 nodes agree on it.

    Args:
        parts: the columns are so many equal blocks, and the rules need agree only on their sum.
    """
    (nodes, fine), rough = _fejer(16, left), _fejer(8, left)[1]
    total, owner = left.new_zeros(len(left), columns), (right > left).nonzero()[:, 0]
    low = left.new_zeros(len(owner))
    for halvings in range(_MOST_HALVINGS + 1):
        if not len(owner):
            break
        size, width = 0.5**halvings, (right - left)[owner, None]
        v = low[:, None] + size * nodes
        x = left[owner, None] + width * v**_POWER
        values = function(owner.repeat_interleave(len(nodes)), x.flatten()).view(*x.shape, columns)
        values = values * (size * width * _POWER * v ** (_POWER - 1))[..., None]
        found = fine @ values
        error = (found - rough @ values[:, 1::2]).unflatten(1, (parts, -1)).sum(1).abs().sum(1)
        again = (error > _TOLERANCE * (1 + found.sum(1) / 10)) & (halvings < _MOST_HALVINGS)
        total.index_add_(0, owner[~again], found[~again])
        owner, low = owner[again].repeat(2), torch.cat([low[again], low[again] + size / 2])
    return total
