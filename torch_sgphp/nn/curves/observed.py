"""Where the training data lay on the baseline's clock. Results are shown only there."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sgphp.data.clock import periodic_clock, window_clock
from torch_sgphp.data.flat import FlatSequences
from torch_sgphp.data.frames import on_host

_LEAST_GAP = 0.01  # of the clock's length: the curve is well known across a shorter one


class Observed(NamedTuple):
    """The observed stretches of the baseline's clock. By default that is all of it."""

    origin: float = 0.0  # the data's time at which the clock reads 0, if all sequences agree
    stretches: tuple[tuple[float, float], ...] = ()  # none for all of it

    def covers(self, x: np.ndarray) -> np.ndarray:
        """(n,) whether each reading of the clock was observed."""
        low, high = np.transpose(self.stretches or [(-np.inf, np.inf)])[..., None]
        return ((low <= x) & (x <= high)).any(0)

    def points(self, grid: Tensor) -> Tensor:
        """The nodes of a `grid` that were observed, and the ends of each stretch."""
        if not self.stretches:
            return grid
        nodes, ends = on_host(grid), np.ravel(self.stretches)
        is_an_end = np.isclose(nodes[:, None], ends, rtol=1e-9, atol=0).any(1)
        return grid.new_tensor(np.union1d(nodes[self.covers(nodes) & ~is_an_end], ends))


def observed_in(data: FlatSequences, length: float, *, repeats: bool) -> Observed:
    """The scored time of `data`, on the clock of a window or a period of that `length`."""
    clock = (periodic_clock if repeats else window_clock)(data, length, data.end)
    each = torch.arange(len(data), device=data.device)
    ends = torch.stack([clock.read(each, data.scored_start), clock.until(data.end), data.origin])
    low, high, origins = on_host(ends)[:, on_host(data.scored_start < data.end)]
    if not len(low):
        return Observed()
    origin = 0.0 if repeats or np.ptp(origins) else float(origins[0])
    if repeats:  # What passes the end of the period goes on from its start.
        low, high = low % length, low % length + (high - low)
        low, high = np.r_[low, 0.0], np.r_[high, high.max() - length]
    # With a point at each end of the clock, a short gap there is closed like any other.
    low, high = (np.r_[0.0, x.clip(0, length), length] for x in (low, high))
    order = low.argsort(kind="stable")
    low, high = low[order], np.maximum.accumulate(high[order])
    gaps = low[1:] - high[:-1] > _LEAST_GAP * length
    pairs = zip(low[np.r_[True, gaps]].tolist(), high[np.r_[gaps, True]].tolist(), strict=True)
    return Observed(origin, tuple((a, b) for a, b in pairs if a < b and gaps.any()))
