"""The background component, mu(t) * prod_c s_c(x_c(t)), and its exact integral."""

import functools
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_sgphp.data.ranges import expand, prefix_sums
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.likelihood.layout import BASELINE
from torch_sgphp.nn.likelihood.pairs import split_by_cost
from torch_sgphp.nn.likelihood.values import TermValues

_CHUNK_VALUES = 1 << 18


class Segments(NamedTuple):
    """n stretches, over each of which the background is `factor * values.mu[row]`."""

    owner: Tensor  # (n,) which of the sequences asked for
    row: Tensor  # (n, K)
    low: Tensor  # (n,) on the baseline's clock
    high: Tensor  # (n,)
    factor: Tensor  # (n, K)
    jumped: Tensor  # (n,) how far that clock has been set forward


class Background:
    """The background of each sequence for (S,) `length` from (S,) `start`, and nowhere else.

    Covariates must be known there. Without them, spells or a change of the clocks, each
    sequence is one stretch.

    Args:
        scale: (S, K) a further factor.

    Attributes:
        members: (S,) which of the M processes of `values` each sequence follows.
        clock: (S,) what the baseline's clock reads at `start`, but for any jumps.
        jumped: (Q,) how far it has been set forward in each stretch.
    """

    def __init__(
        self,
        values: TermValues,
        data: EventSequences,
        start: Tensor,
        length: Tensor,
        scale: Tensor | None = None,
    ) -> None:
        self.values, self.layout, self.length, self.scale = values, values.layout, length, scale
        self.members, self.zero = self.layout.model_of(data), self.layout.zero(data)
        self.clock = start - self.zero
        self.stretches, self.positions = self.layout.stretches(data, start, start + length)
        offsets, sequence = self.stretches.offsets, self.stretches.sequence
        middle = (self.stretches.start + self.stretches.end) / 2
        self.jumped = self.layout.clock(data, start + length).jumped(sequence, middle)
        low = self.stretches.start - self.zero[sequence]
        high = low.roll(-1).index_copy(0, offsets[1:] - 1, self.clock + length)
        self.low, self.high = low + self.jumped, high + self.jumped

    @classmethod
    def of_windows(cls, values: TermValues, data: EventSequences) -> Self:
        return cls(values, data, data.start, data.end - data.start)

    def rate(self, sequence: Tensor, times: Tensor, submodel: Tensor) -> Tensor:
        """(n, C) the rate at n times in their sequences, for each (n, C) `submodel`."""
        stretch = self.stretches.holding(sequence, times)
        clock = self.reading(stretch, times)[:, None]
        return self._factor(stretch, submodel) * self.values.mu.rate(submodel, clock)

    def reading(self, stretch: Tensor, times: Tensor) -> Tensor:
        """(n,) what the baseline's clock reads, at n times in their stretches."""
        return times - self.zero[self.stretches.sequence[stretch]] + self.jumped[stretch]

    def integral(self, sequence: Tensor, times: Tensor, types: Tensor) -> Tensor:
        """(n, C) the integral from `start` to n times, for (n or 1, C) `types`."""
        stretch, mu = self.stretches.holding(sequence, times), self.values.mu
        submodel = self.layout.submodel_of(self.members[sequence, None], types).expand(
            len(times), -1
        )
        within = mu.integral(submodel, self.reading(stretch, times)[:, None])
        within = within - mu.integral(submodel, self.low[stretch, None])
        return self._before[stretch[:, None], types] + self._factor(stretch, submodel) * within

    @functools.cached_property
    def by_stretch(self) -> Tensor:
        """(Q, K) the integral over each stretch."""
        each = torch.arange(len(self.clock), device=self.clock.device)
        return self._integrals(self.segments(each, self.members), self.members)

    def totals(self, sequence: Tensor, member: Tensor) -> Tensor:
        """(n, K) the whole integral, for n pairs of a sequence and one of the M processes."""
        totals = self.clock.new_zeros(len(sequence), self.layout.types)
        for part in split_by_cost(self.sizes(sequence) * self.layout.types, _CHUNK_VALUES):
            segments = self.segments(sequence[part], member[part])
            totals[part].index_add_(0, segments.owner, self._integrals(segments, member[part]))
        return totals

    def sizes(self, sequence: Tensor) -> Tensor:
        """How many stretches each of these sequences has."""
        return self.stretches.offsets[sequence + 1] - self.stretches.offsets[sequence]

    def segments(self, sequence: Tensor, member: Tensor) -> Segments:
        """List the stretches of n sequences, each under its own `member` of the M processes."""
        offsets = self.stretches.offsets
        if len(self.low) == len(self.clock):  # One each, which is quicker to lay out.
            owner, stretch = torch.arange(len(sequence), device=sequence.device), sequence
        else:
            owner, stretch = expand(offsets[sequence], offsets[sequence + 1])
        row = self.layout.targets(member[owner])
        factor = self._factor(stretch, row)
        low, high, jumped = self.low[stretch], self.high[stretch], self.jumped[stretch]
        return Segments(owner, row, low, high, factor, jumped)

    @functools.cached_property
    def _before(self) -> Tensor:
        """(Q, K) the integral over the earlier stretches of each one's sequence."""
        before = prefix_sums(self.by_stretch)
        return before[:-1] - before[self.stretches.offsets[self.stretches.sequence]]

    def _factor(self, stretch: Tensor, submodel: Tensor) -> Tensor:
        factor = self.values.factor(BASELINE, submodel, self.positions[:, stretch, None])
        if self.scale is None:
            return factor
        return (
            factor
            * self.scale[self.stretches.sequence[stretch, None], submodel % self.layout.types]
        )

    def _integrals(self, segments: Segments, member: Tensor) -> Tensor:
        owner, _, low, high, factor, _ = segments
        return factor * self.values.between(member[owner], low, high)
