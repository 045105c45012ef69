"""All that the feedback remembers of a sequence at one instant."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torch_sgphp.data.sequences import EventSequences

MEMORIES = (0.25, 2.0, 16.0, 128.0)  # of the decayed counts, in mean gaps between events
REMEMBERED = 16  # events


class Past(NamedTuple):
    """At n instants, of the events strictly before each."""

    lags: Tensor  # (n, L) since each of the last events, latest first; or since the window's start
    types: Tensor  # (n, L) of those events, or -1, in int8
    counts: Tensor  # (n, K, M) the sum of exp(-lag / memory) over the events of each type
    weight: Tensor  # (n, M) the mean effect of the marks over all the events in those counts
    number: Tensor  # (n,) of events since the window's start
    age: Tensor  # (n,) the time since then

    @property
    def last(self) -> Tensor:
        """(n,) the type of the last event, or -1."""
        return self.types[:, 0].long()

    def pick(self, index: Tensor) -> "Past":
        return Past(*(field[index] for field in self))


class Memory:
    """How a `Past` starts and moves on, given the (K,) usual rate of each type.

    Attributes:
        mean_gap: between events of any type.
        spans: (M,) `MEMORIES` in the data's time unit.
        usual: (K, M) the counts at those rates. They stand in for the time before a window.
    """

    def __init__(self, rates: Tensor) -> None:
        self.rates, self.mean_gap = rates, 1 / rates.sum()
        self.spans = rates.new_tensor(MEMORIES) / rates.sum()
        self.usual = rates[:, None] * self.spans

    def later(self, past: Past, wait: Tensor) -> Past:
        """After (n,) more time with no event."""
        counts = past.counts * self._decay(wait)
        return past._replace(lags=past.lags + wait[:, None], counts=counts, age=past.age + wait)

    def with_event(
        self, past: Past, types: Tensor, weight: Tensor | float = 1.0, lag: float = 0.0
    ) -> Past:
        """Had there been one more event so long ago, of (n,) `types` and (n, 1) `weight`."""
        left = self._decay(torch.full_like(past.age, lag))
        counts = past.counts + one_hot(types, len(self.usual))[..., None] * left
        mean = past.weight + (weight - past.weight) * left[:, 0] / counts.sum(1)
        lags = pad(past.lags, (1, 0), value=lag).sort(1).values[:, :-1]
        real = pad(past.lags.masked_fill(past.types < 0, torch.inf), (1, 0), value=lag)
        kinds = torch.cat([types[:, None].to(past.types), past.types], 1)
        kinds = kinds.gather(1, real.argsort(dim=1, stable=True)[:, :-1])
        return Past(lags, kinds, counts, mean, past.number + 1, past.age)

    def openings(self, data: EventSequences, types: Tensor, weights: Tensor | None) -> Past:
        """N + S of them: the start of each sequence, and then just after each of its events.

        Args:
            types, weights: (N,) of the events, and (N, K or 1) the effect of their marks, if any.
        """
        size, sequence = data.num_events + len(data), data.sequence_index
        position = torch.arange(data.num_events, device=data.device) + sequence + 1
        owner = torch.repeat_interleave(data.lengths + 1, output_size=size)
        number = torch.arange(size, device=data.device) - data.offsets[owner] - owner
        age = data.start.new_zeros(size).index_copy(0, position, data.times - data.start[sequence])
        last = torch.full_like(owner, -1).index_copy(0, position, types).to(torch.int8)
        # One more row counts the events of all types by their weight.
        counts = torch.cat([self.usual, self.usual.sum(0, keepdim=True)]).repeat(size, 1, 1)
        counts[position, :-1] = one_hot(types, len(self.usual))[..., None].to(counts)
        counts[position, -1] = 1.0 if weights is None else weights.mean(1, keepdim=True)
        reach = 1
        while reach <= int(number.max()):  # Each round doubles the events that a count takes in.
            decay = self._decay((age[reach:] - age[:-reach]).clamp(min=0))
            counts[reach:] += counts[:-reach] * (decay * (number[reach:] >= reach)[:, None, None])
            reach *= 2
        back = torch.arange(REMEMBERED, device=data.device).minimum(number[:, None])
        earlier = torch.arange(size, device=data.device)[:, None] - back
        counts, weight = counts[:, :-1], counts[:, -1] / counts[:, :-1].sum(1)
        return Past(age[:, None] - age[earlier], last[earlier], counts, weight, number.to(age), age)

    def _decay(self, wait: Tensor) -> Tensor:
        # Subnormal numbers are slow on a CPU.
        return (-wait[:, None, None] / self.spans).clamp(min=-200).exp()
