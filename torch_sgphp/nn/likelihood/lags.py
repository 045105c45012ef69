"""The trigger's columns of W at any times, summed over all places."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torch_sgphp.data.ranges import prefix_sums, search
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.gp.axes import SLACK
from torch_sgphp.nn.likelihood import running_sums
from torch_sgphp.nn.likelihood.layout import Layout
from torch_sgphp.nn.likelihood.pairs import pairs, recent

_NEAR = 32  # parents that are read one by one
_VALUES = 1 << 21


class Lags:
    """For parents whose offspring are scaled by (N, K or 1) `weights`."""

    def __init__(self, layout: Layout, data: EventSequences, weights: Tensor) -> None:
        self.layout, self.data, self.weights = layout, data, weights
        self.types = layout.types_of(data)
        # (N + 1, K or 1, source) running sums of the weights, and of the weights times the times.
        ages = data.times - data.start[data.sequence_index]
        mass = self.weights[..., None] * one_hot(self.types, layout.types)[:, None]
        both = (mass, mass * ages[:, None, None])
        self.sums = [prefix_sums(each) for each in both]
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


def triggered(lags: Tensor, trigger: Tensor) -> Tensor:
    """(n, K) from `Lags` and the (K, source * G) node values of the triggers."""
    return (trigger @ lags[0].T if len(lags) == 1 else (trigger[:, None] @ lags.mT)[:, 0]).T
