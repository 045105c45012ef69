"""The trigger's columns of W at any times, summed over all places."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torch_sgphp.data.ranges import prefix_sums
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.gp.axes import SLACK
from torch_sgphp.nn.likelihood import running_sums
from torch_sgphp.nn.likelihood.layout import Layout
from torch_sgphp.nn.likelihood.pairs import pairs, recent

_NEAR = 32  # the nearest parents, which are never merged
_VALUES, _VALUES_GPU = 1 << 18, 1 << 21  # held at once


class Lags:
    """Builds those columns, for parents whose offspring are scaled by (N, K or 1) `weights`."""

    def __init__(self, layout: Layout, data: EventSequences, weights: Tensor) -> None:
        self.layout, self.data, self.weights = layout, data, weights
        self.types = layout.types_of(data)
        # (N + 1, K or 1, source) running sums of the weights, and of the weights times the times.
        ages = data.times - data.start[data.sequence_index]
        mass = self.weights[..., None] * one_hot(self.types, layout.types)[:, None]
        both = (mass, mass * ages[:, None, None])
        self.sums = [prefix_sums(each) for each in both]
        # All sequences on one line, end to end.
        self.shifts = prefix_sums(2 * (data.end - data.start))
        self.line = ages + self.shifts[data.sequence_index]
        self.edges = running_sums.edges(layout.trigger, data.device)
        self.edges[-1] *= 1 + SLACK

    @property
    def width(self) -> int:
        """How many values W has for one instant."""
        return self.weights.shape[1] * self.layout.types * self.layout.trigger.nodes

    def __call__(self, sequence: Tensor, times: Tensor, known: Tensor | None = None) -> Tensor:
        """(K or 1, n, source * G) at n times, from the events that `recent` gives.

        Far parents at nearly one lag count as one, at their centroid. So a long support costs no
        more than a short one. On an even axis that is exact.
        """
        data, layout, axis = self.data, self.layout, self.layout.trigger
        first, last = recent(data, sequence, times, axis.length, known)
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
        most = _VALUES if times.device.type == "cpu" else _VALUES_GPU
        size = max(1, most // (len(self.edges) * len(lags) * layout.types))
        far = (near > first).nonzero()[:, 0]
        # Times whose far parents begin at about one lag go together, and skip the cells before it.
        nearest = torch.searchsorted(self.edges, times[far] - data.times[near[far] - 1])
        skips, order = (nearest - 2).clamp_(min=0).sort(stable=True)
        for begin, skip in zip(range(0, len(far), size), skips[::size].tolist(), strict=True):
            query, edges = far[order[begin : begin + size]], self.edges[skip:, None]
            age = times[query] - data.start[sequence[query]]
            edge = torch.searchsorted(self.line, age + self.shifts[sequence[query]] - edges)
            edge[0], edge[-1] = near[query], first[query]
            edge = edge.clamp_(first[query], near[query])
            at_edges = (
                x.index_select(0, edge.view(-1)).unflatten(0, edge.shape) for x in self.sums
            )
            mass, moment = (x[:-1] - x[1:] for x in at_edges)
            lag = age[:, None, None] - moment / mass.where(mass > 0, 1.0)
            lag = lag.clamp(edges[:-1, None, None], edges[1:, None, None])
            add(target, query[:, None, None], source, lag, mass)
        return lags.view(len(lags), len(times), -1)


def triggered(lags: Tensor, trigger: Tensor) -> Tensor:
    """(n, K) the triggered rates, from `Lags` and the triggers' (K, source * G) node values."""
    return (trigger @ lags[0].T if len(lags) == 1 else (trigger[:, None] @ lags.mT)[:, 0]).T
