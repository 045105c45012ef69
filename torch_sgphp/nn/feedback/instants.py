"""Read a data set at any instants: all that the intensity there needs, and no fit changes."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torch_sgphp.data.ranges import search
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.feedback.past import Memory, Past
from torch_sgphp.nn.gp.axes import SLACK
from torch_sgphp.nn.likelihood import running_sums
from torch_sgphp.nn.likelihood.layout import BASELINE, TRIGGER, Layout
from torch_sgphp.nn.likelihood.pairs import pairs, recent

_NEAR = 32  # parents that are read one by one
_VALUES = 1 << 21


class InterEventGaps(NamedTuple):
    """The N + S times between the events of each sequence, and to its ends, in order."""

    sequence: Tensor
    left: Tensor
    right: Tensor


def gaps_of(data: EventSequences, times: Tensor, sequence: Tensor, start: Tensor) -> InterEventGaps:
    """Cut each window, from (S,) `start`, at some sorted times. Earlier gaps have no length."""
    each = torch.arange(len(data), device=data.device)
    owner, order = torch.cat([sequence, each]).sort(stable=True)
    right = torch.cat([times, data.end])[order].maximum(start[owner])
    opens = pad(owner.diff() > 0, (1, 0), value=True)
    return InterEventGaps(owner, start[owner].where(opens, right.roll(1)), right)


class Instants(NamedTuple):
    """The background at n instants is `covariates * mu(clock)`, and the triggered part W phi."""

    past: Past
    clock: Tensor  # (n,)
    covariates: Tensor  # (n, K or 1)
    lags: Tensor  # (K or 1, n, source * G) W, which marks make each target's own


class Reader:
    """Gives the `Instants` at any times in the data's sequences.

    Args:
        curves: the node values of each of the layout's. Only the effects' are read.
        start: (S,) no instant comes before this.
    """

    def __init__(
        self,
        layout: Layout,
        data: EventSequences,
        memory: Memory,
        curves: list[Tensor],
        start: Tensor,
    ) -> None:
        self.layout, self.data, self.memory = layout, data, memory
        self.types, self.zero = layout.types_of(data), layout.zero(data)
        self.stretches, positions = layout.stretches(data, start, data.end)
        self.covariates = self._factor(BASELINE, curves, self.stretches.sequence, positions)
        marks = layout.parent_positions(data)
        self.weights = self._factor(TRIGGER, curves, data.sequence_index, marks)
        self.openings = memory.openings(data, self.types, self.weights)
        # (N + 1, K or 1, source) running sums of the weights, and of the weights times the times.
        ages = data.times - data.start[data.sequence_index]
        mass = self.weights[..., None] * one_hot(self.types, layout.types)[:, None]
        both = (mass, mass * ages[:, None, None])
        self.sums = [pad(each.cumsum(0), (0, 0, 0, 0, 1, 0)) for each in both]
        self.edges = running_sums.edges(layout.trigger, data.device)
        self.edges[-1] *= 1 + SLACK

    @property
    def width(self) -> int:
        """How many values W has for one instant."""
        return self.weights.shape[1] * self.layout.types * self.layout.trigger.nodes

    def past(self, sequence: Tensor, times: Tensor) -> Past:
        data = self.data
        last = search(data.times, data.offsets[sequence], data.offsets[sequence + 1], times)
        opening = self.openings.pick(last + sequence)
        return self.memory.later(opening, (times - data.start[sequence] - opening.age).clamp(min=0))

    def clock(self, sequence: Tensor, times: Tensor) -> Tensor:
        """The baseline's, within its cycle if it has one."""
        clock, axis = times - self.zero[sequence], self.layout.baseline
        return clock % axis.length if axis.repeats else clock

    def read(self, sequence: Tensor, times: Tensor) -> Instants:
        covariates = self.covariates[self.stretches.holding(sequence, times)]
        clock, lags = self.clock(sequence, times), self.lags(sequence, times)
        return Instants(self.past(sequence, times), clock, covariates, lags)

    def lags(self, sequence: Tensor, times: Tensor) -> Tensor:
        """`Instants.lags`. Far parents at nearly one lag count as one, at their centroid.

        So a long support costs no more than a short one. On an even axis that is exact.
        """
        data, layout, axis = self.data, self.layout, self.layout.trigger
        first, last = recent(data, sequence, times, axis.length)
        near = first.where(last - first <= _NEAR + len(self.edges) * layout.types, last - _NEAR)
        lags = times.new_zeros(self.weights.shape[1], len(times) * layout.types * axis.nodes)

        def add(target: Tensor, query: Tensor, source: Tensor, lag: Tensor, mass: Tensor) -> None:
            cell, fraction = axis.locate(lag)
            index = (query * layout.types + source) * axis.nodes + cell + target * lags.shape[1]
            mass = mass * (axis.stretch(lag) / axis.length)
            upper, index = (mass * fraction).flatten(), index.flatten()
            lags.view(-1).index_add_(0, index + 1, upper).index_add_(
                0, index, mass.flatten() - upper
            )

        target = torch.arange(len(lags), device=times.device)[:, None]
        for query, parent, lag in pairs(data, times, near, last):
            add(target, query, self.types[parent], lag, self.weights[parent].T)
        source = torch.arange(layout.types, device=times.device)
        size = max(1, _VALUES // (len(self.edges) * len(lags) * layout.types))
        far = (near > first).nonzero()[:, 0]
        for query in far.split(size) if len(far) else ():
            bounds = (first[query, None], near[query, None])
            edge = search(data.times, *bounds, times[query, None] - self.edges)
            mass, moment = (-each[edge].diff(dim=1) for each in self.sums)
            age = (times[query] - data.start[sequence[query]])[:, None, None, None]
            lag = age - moment / mass.where(mass > 0, 1.0)
            lag = lag.clamp(self.edges[:-1, None, None], self.edges[1:, None, None])
            add(target, query[:, None, None, None], source, lag, mass)
        return lags.view(len(lags), len(times), -1)

    def _factor(
        self, product: int, curves: list[Tensor], sequence: Tensor, positions: Tensor
    ) -> Tensor:
        """(n, K) the product of some effects at (E, n) positions, or (n, 1) if there are none."""
        if not len(positions):
            return positions.new_ones(positions.shape[1], 1)
        group = self.layout.targets(sequence)
        return self.layout.factor(product, curves, group, positions[..., None])


def triggered(lags: Tensor, trigger: Tensor) -> Tensor:
    """(n, K) from `Instants.lags` and the (K, source * G) node values of the triggers."""
    return (trigger @ lags[0].T if len(lags) == 1 else (trigger[:, None] @ lags.mT)[:, 0]).T
