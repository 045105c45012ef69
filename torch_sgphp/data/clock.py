"""The baseline's clock. It runs with elapsed time, but a daily or weekly one keeps to the wall
clock of the data's time zone, and so jumps when the clocks change."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sgphp.data.flat import FlatSequences
from torch_sgphp.data.step_function import Steps
from torch_sgphp.data.units import SECONDS
from torch_sgphp.data.wall_clock import fits_days, utc_offsets

_DAY = SECONDS["day"]
_LONGEST_WINDOW = 8 * _DAY  # the longest window that still counts as a day or a week
_TOLERANCE = 1e-4  # seconds: more than the rounding of a date


class Clock(NamedTuple):
    """A clock that reads t - zero + offset(t) - initial, or without `offsets`, t - zero."""

    zero: Tensor  # (S,)
    offsets: Steps | None = None  # of the wall clock from UTC, in the data's unit
    initial: Tensor | None = None  # (S,) offset; NaN for a sequence whose clock never jumps
    tolerance: float = 0.0

    def to(self, device: torch.device) -> "Clock":
        if self.offsets is None or self.initial is None:
            return Clock(self.zero.to(device))
        moved = self.zero.to(device), self.offsets.to(device), self.initial.to(device)
        return Clock(*moved, self.tolerance)

    def jumped(self, sequence: Tensor, times: Tensor) -> Tensor:
        """How far the clock has been set forward up to and including each time in a sequence."""
        if self.offsets is None or self.initial is None:
            return torch.zeros_like(times)
        offset = self.offsets.just_before(sequence, times + self.tolerance)
        return (offset - self.initial[sequence]).nan_to_num(0.0)

    def read(self, sequence: Tensor, times: Tensor) -> Tensor:
        elapsed = times - self.zero[sequence]
        return elapsed if self.offsets is None else elapsed + self.jumped(sequence, times)

    def until(self, end: Tensor) -> Tensor:
        """(S,) the reading at each sequence's `end`, before any jump at that time."""
        each = torch.arange(len(end), device=end.device)
        return end - self.zero + self.jumped(each, end - 2 * self.tolerance)


def periodic_clock(data: FlatSequences, period: float, high: Tensor) -> Clock:
    """The clock of a periodic baseline, up to (S,) `high`.

    It follows the wall clock if the period is whole days, or a day is whole periods.
    """
    unit = SECONDS[data.unit or "day"]
    offsets = _offsets(data, high) if fits_days(period * unit) else None
    if offsets is None:
        return Clock(-data.phase)
    each, tolerance = torch.arange(len(data), device=data.device), _TOLERANCE / unit
    return Clock(-data.phase, offsets, offsets.just_before(each, 0 * high + tolerance), tolerance)


def window_clock(data: FlatSequences, window: float, high: Tensor) -> Clock:
    """The clock of a baseline over a window, up to (S,) `high`.

    It follows the wall clock if the window is a week or less, and starts at a local midnight.
    """
    unit = SECONDS[data.unit or "day"]
    offsets = _offsets(data, high) if window * unit <= _LONGEST_WINDOW else None
    if offsets is None or data.epoch is None:
        return Clock(data.origin)
    each, tolerance = torch.arange(len(data), device=data.device), _TOLERANCE / unit
    initial = torch.full_like(high, torch.nan)
    for side in (tolerance, -tolerance):  # The clocks may change at that very midnight.
        offset = offsets.just_before(each, data.origin + side)
        at_midnight = (data.epoch + (data.origin + offset) * unit).round() % _DAY == 0
        initial = offset.where(at_midnight & initial.isnan(), initial)
    return Clock(data.origin, offsets, initial, tolerance)


def window_ends(data: FlatSequences) -> Tensor:
    """(S,) the window that each sequence needs. A day needs 24 hours, even if it lasted 25."""
    if not len(data):
        return data.end
    return window_clock(data, float((data.end - data.origin).max()), data.end).until(data.end)


def _offsets(data: FlatSequences, high: Tensor) -> Steps | None:
    """The UTC offset from t = 0 or the origin up to `high`, or None if it never changes."""
    if data.timezone is None or data.epoch is None or data.unit is None or not len(data):
        return None
    unit, low = SECONDS[data.unit], data.origin.minimum(data.start).clamp(max=0)
    first, last = float((data.epoch + low * unit).min()), float((data.epoch + high * unit).max())
    instants, offsets = utc_offsets(data.timezone, np.floor(first) - 1, max(last, first) + 1)
    if len(instants) == 1:
        return None
    times, rows = high.new_tensor((instants - instants[0]) / unit), torch.zeros_like(data.lengths)
    shift = (data.epoch - instants[0]) / unit
    return Steps(times, high.new_tensor(offsets / unit), rows, rows + len(times), shift)
