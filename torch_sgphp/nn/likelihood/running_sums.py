"""Sum over an event's distant parents by cells of lags, without visiting each pair.

Where a function of the lag is linear within a cell, its sum over the cell's parents needs only
their number and their summed times, which are differences of running sums. On a linear axis a
node's weight is such a function, so this is exact. On a logarithmic one, a cell spans a tenth of a
unit of log lag at most, and a chord stands for the weight. The intensity is then within 0.1% or so.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.data.ranges import prefix_sums
from torch_sgphp.nn.gp.axes import LinearAxis, LogAxis

NEAR = 16  # the nearest parents, which are never merged
_WIDEST = 0.1  # in log lag
_SUMS_A_PAIR = 16  # the columns of running sums that cost as much as one pair
# Times are counted in whole ticks, so that their running sums lose nothing. Should a sum overflow,
# its differences are still right. Parents' shares are no whole numbers, and are summed in float64.
_TICKS = 1 << 34  # in a support


def edges(axis: LinearAxis, device: torch.device) -> Tensor:
    """The lags that bound the cells. They include the axis's nodes."""
    unit = torch.linspace(0, 1, _cells(axis) + 1, dtype=torch.float64, device=device)
    return axis.from_unit(unit).clamp(max=axis.length)


def worth_merging(axis: LinearAxis, types: int, vertices: int = 1) -> int:
    """The number of parents above which cells are cheaper than pairs."""
    return NEAR + _cells(axis) * (1 + types * (1 + vertices // _SUMS_A_PAIR))


def _cells(axis: LinearAxis) -> int:
    cells = axis.nodes - 1
    return cells * (
        max(2, math.ceil(axis.span / cells / _WIDEST)) if isinstance(axis, LogAxis) else 1
    )


class RunningSums:
    """Cumulative counts and times of n consecutive events, given their (n,) times and sequences.

    Args:
        counts: (n, ...) how much each counts towards each of several sums, such as its type's.

    Attributes:
        shape: that of the sums.
        steps: the cells between two nodes.
    """

    def __init__(self, times: Tensor, sequence: Tensor, counts: Tensor, axis: LinearAxis) -> None:
        tick, lags = axis.length / _TICKS, edges(axis, times.device)
        gaps = times.diff().masked_fill_(sequence.diff() > 0, 2 * axis.length)
        ticks = (gaps.clamp(max=2 * axis.length) / tick).round_().long()
        self.times = pad(ticks.maximum(gaps > 0).cumsum(0), (1, 0))
        self.edges, self.shape = (lags / tick).long()[:, None], counts.shape[1:]
        counts = counts.flatten(1)
        self.sums = [prefix_sums(x) for x in (counts, counts * self.times[:, None])]
        self.height, slope = _chords(axis, lags)
        self.slope, self.steps = slope * tick, slope.shape[-1]

    def weights(
        self,
        event: Tensor,
        first: Tensor,
        last: Tensor,
        skip: int = 0,
        dtype: torch.dtype = torch.float64,
    ) -> Tensor:
        """(G - 1 - skip, 2, m, ...) each cell's summed weights on its lower and its upper node.

        Args:
            event, first, last: (m,) the children, and their parents first:last. One that is tied
                with its child is left out.
            skip: so many of the first nodes are left out.
        """
        height, slope = self.height[skip:].to(dtype), self.slope[skip:].to(dtype)
        bounds = self.times[event] - self.edges[skip * self.steps :]
        # The searches of one event take nearly the same path, and are quicker side by side.
        edge = torch.searchsorted(self.times, bounds.T.contiguous()).T.contiguous()
        edge[-1] = first
        edge = edge.clamp_(first, last).view(-1)
        at_edges = (x.index_select(0, edge).unflatten(0, bounds.shape) for x in self.sums)
        count, total = (x[:-1] - x[1:] for x in at_edges)
        # The summed lags, from the cell's lower edge, with their sign turned.
        total.addcmul_(count, bounds[:-1, :, None].to(count), value=-1)
        count, total = (x.to(dtype).view(len(height), self.steps, -1) for x in (count, total))
        if self.steps == 1:  # A product over a single term is slow.
            found = (height * count).addcmul_(slope, total, value=-1)
        else:
            found = torch.bmm(height, count).baddbmm_(slope, total, alpha=-1)
        return found.clamp_(min=0).view(len(height), 2, len(event), *self.shape)


def _chords(axis: LinearAxis, lags: Tensor) -> tuple[Tensor, Tensor]:
    """(G - 1, 2, S) each: the intercepts and slopes of lines that approximate the hat functions.

    Each pair of neighbouring nodes has S cells between them. A chord lies to one side of its curve,
    so the lines are shifted until each hat function has its true integral.
    """
    steps = (len(lags) - 1) // (axis.nodes - 1)
    lags = lags.unfold(0, steps + 1, steps)[:, None]

    def area(weight: Tensor) -> Tensor:
        cells = (weight[..., 1:] + weight[..., :-1]) * lags.diff() / 2
        return cells.sum(-1, keepdim=True) * ((axis.nodes - 1) / axis.length)

    rising = torch.linspace(0, 1, steps + 1, dtype=lags.dtype, device=lags.device)
    both = torch.ones_like(lags) * axis.stretch(lags)
    both /= area(both)
    upper = both * rising
    if steps > 1:
        inner = upper * (1 - rising)
        upper += inner * (0.5 - area(upper)) / area(inner)
    weight = torch.cat([both - upper, upper], 1)
    return weight[..., :-1].contiguous(), weight.diff() / lags.diff()
