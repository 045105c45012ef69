"""Evenly spaced times. In a time zone, days and shifts such as 8 hours keep to the wall clock."""

import torch
from torch import Tensor

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.data.units import SECONDS
from torch_sgphp.data.wall_clock import keeps_to_wall_clock, utc_offsets

ROUNDING = 1e-9  # of a step: times that differ by less are the same


def stepped(data: EventSequences, times: Tensor, step: float, counts: Tensor) -> Tensor:
    """Move the (S, n) `times` of each sequence by `counts` steps. The two broadcast together."""
    moved = times + step * counts.to(times)
    if data.timezone is None or data.epoch is None or data.unit is None:
        return moved
    unit, day, epoch = SECONDS[data.unit], SECONDS["day"], data.epoch[:, None]
    if not keeps_to_wall_clock(step * unit):
        return moved
    low, high = (epoch + torch.cat([times, moved], 1) * unit).aminmax()
    changes, offsets = map(
        times.new_tensor, utc_offsets(data.timezone, float(low) - day, float(high) + day)
    )

    def offset(at: Tensor) -> Tensor:
        return offsets[torch.searchsorted(changes, epoch + at * unit, right=True) - 1] / unit

    shown = moved + offset(times)
    return shown - offset(shown - offset(moved))
