"""The far parents of an event, a cell of lags at a time, without visiting their pairs.

The parents of one source in one cell count as so many at their mean lag. Their number and their
summed times are differences of running sums. On a linear axis a hat function is linear within a
cell, so this is exact. On a logarithmic one, a cell spans a tenth of a unit of log lag at most, and
its parents are taken as evenly spread about their mean. That keeps the intensity within 0.1% or so.
"""

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torch_sgphp.data.ranges import prefix_sums
from torch_sgphp.nn.gp.axes import LinearAxis, LogAxis

NEAR = 16  # parents that are read one by one all the same
_WIDEST = 0.1  # in log lag
# Times are counted in whole ticks, so that their running sums lose nothing. Should a sum overflow,
# its differences are still right.
_TICKS = 1 << 34  # in a support


def edges(axis: LinearAxis, device: torch.device) -> Tensor:
    """The lags that bound the cells. They include the axis's nodes."""
    unit = torch.linspace(0, 1, _cells(axis) + 1, dtype=torch.float64, device=device)
    return axis.from_unit(unit).clamp(max=axis.length)


def worth_merging(axis: LinearAxis, types: int) -> int:
    """The number of parents above which cells are cheaper than pairs."""
    return NEAR + _cells(axis) * (1 + types)


def _cells(axis: LinearAxis) -> int:
    cells = axis.nodes - 1
    return cells * (int(axis.span / cells / _WIDEST) + 1) if isinstance(axis, LogAxis) else cells


class RunningSums:
    """Over n consecutive events, given their (n,) times, sequences and types."""

    def __init__(
        self, times: Tensor, sequence: Tensor, types: Tensor, count: int, axis: LinearAxis
    ) -> None:
        self.axis, self.tick = axis, axis.length / _TICKS
        gaps = times.diff().masked_fill_(sequence.diff() > 0, 2 * axis.length)
        ticks = (gaps.clamp(max=2 * axis.length) / self.tick).round_().long()
        self.times = pad(ticks.maximum(gaps > 0).cumsum(0), (1, 0))
        self.edges = (edges(axis, times.device) / self.tick).long()
        own = one_hot(types, count)
        self.sums = [prefix_sums(x) for x in (own, own * self.times[:, None])]

    def cells(self, event: Tensor, first: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
        """(m, cells, K) how many of events first:last lie in each cell, and their mean lag.

        Each argument is (m,). An event that is tied with its child is left out.
        """
        now = self.times[event, None]
        edge = torch.searchsorted(self.times, now - self.edges)
        edge[:, -1] = first
        edge = edge.clamp_(first[:, None], last[:, None]).view(-1)
        at_edges = (x.index_select(0, edge).unflatten(0, (len(event), -1)) for x in self.sums)
        count, total = (x[:, :-1] - x[:, 1:] for x in at_edges)
        lag = (count * now[..., None]).sub_(total).double().mul_(self.tick)
        lag.div_(some := count.clamp(min=1))
        if not isinstance(self.axis, LogAxis):
            return count, lag
        # To second order in their relative variance, spread parents act as fewer and nearer ones.
        variance = (1 - 1 / some.double()) * (self.axis.span / (len(self.edges) - 1)) ** 2 / 12
        nearer = lag.addcmul_(lag + self.axis.floor, variance, value=-1.5).clamp_(min=0)
        return count * (1 - variance / 2), nearer
