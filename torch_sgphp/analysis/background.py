"""The background rate, mu(t) * prod_c s_c(x_c(t)), and its exact integral."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.data.ranges import expand
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.likelihood.layout import BASELINE
from torch_sgphp.nn.likelihood.pairs import spans

if TYPE_CHECKING:
    from torch_sgphp.analysis.process import Process

_CHUNK_VALUES = 1 << 18
_MARGIN = 1e-7  # of a window: far more than the rounding that `stretches` forgives


class Terms(NamedTuple):
    """n stretches, over each of which the background is `factor * process.mu[row]`."""

    owner: Tensor  # (n,) which of the sequences asked for
    row: Tensor  # (n, K)
    low: Tensor  # (n,) on the baseline's clock
    high: Tensor  # (n,)
    factor: Tensor  # (n, K)


class Background:
    """The background of each sequence for (S,) `length` from (S,) `start`, and nowhere else.

    Covariates must be known there. A process with none has one stretch for each sequence.

    Attributes:
        clock: (S,) what the baseline's clock reads at `start`.
    """

    def __init__(
        self, process: Process, data: EventSequences, start: Tensor, length: Tensor
    ) -> None:
        self.process, self.length, self.zero = process, length, process.layout.zero(data)
        self.members, self.clock = process.members(data), start - self.zero
        self.stretches, self.positions = process.layout.stretches(data, start, start + length)
        offsets, sequence = self.stretches.offsets, self.stretches.sequence
        self.low = self.stretches.start - self.zero[sequence]
        self.high = self.low.roll(-1).index_copy(0, offsets[1:] - 1, self.clock + length)

    @classmethod
    def since(cls, process: Process, data: EventSequences, start: Tensor) -> Self:
        """From (S,) `start` to the end of each window."""
        return cls(process, data, start, data.end - start)

    @classmethod
    def around(
        cls,
        process: Process,
        data: EventSequences,
        sequence: Tensor,
        times: Tensor,
        *,
        integral: bool = False,
    ) -> Self:
        """Just enough for the rate at `times`, or for its integral since each window's start."""
        last = data.start.scatter_reduce(0, sequence, times, "amax")
        if integral:
            return cls(process, data, data.start, last - data.start)
        # A value holds from its row onwards, so the rate at a time is that just after it.
        margin = torch.zeros_like(last).index_copy(0, sequence, (data.end - data.start)[sequence])
        margin *= _MARGIN
        first = (data.end - margin).scatter_reduce(0, sequence, times, "amin")
        return cls(process, data, first, ((last + margin).minimum(data.end) - first).clamp(min=0))

    def at(self, sequence: Tensor, types: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        """The rate of a type at a time in a sequence, and its integral from `start`."""
        (factor, before), mu = self._running, self.process.mu
        stretch, clock = self.stretches.holding(sequence, times), times - self.zero[sequence]
        row, factor = self.process.layout.group_of(sequence, types), factor[stretch, types]
        within = mu.integral(row, clock) - mu.integral(row, self.low[stretch])
        return factor * mu.rate(row, clock), before[stretch, types] + factor * within

    def total(self) -> Tensor:
        """(S, K) the whole integral in each sequence, under the process that serves it."""
        return self.totals(torch.arange(len(self.clock), device=self.clock.device), self.members)

    def totals(self, sequence: Tensor, member: Tensor) -> Tensor:
        """(n, K) the same for n pairs of a sequence and one of the M processes."""
        types = self.process.layout.types
        totals = self.clock.new_zeros(len(sequence), types)
        for span in spans(self.sizes(sequence) * types, _CHUNK_VALUES):
            terms = self.terms(sequence[span], member[span])
            totals[span].index_add_(0, terms.owner, self._mass(terms, member[span]))
        return totals

    def sizes(self, sequence: Tensor) -> Tensor:
        """How many stretches each of these sequences has."""
        return self.stretches.offsets[sequence + 1] - self.stretches.offsets[sequence]

    def terms(self, sequence: Tensor, member: Tensor) -> Terms:
        """The stretches of each of some sequences, under one of the M processes for each."""
        offsets = self.stretches.offsets
        if len(self.low) == len(self.clock):  # One each, which is quicker to lay out.
            owner, stretch = torch.arange(len(sequence), device=sequence.device), sequence
        else:
            owner, stretch = expand(offsets[sequence], offsets[sequence + 1])
        row = self.process.layout.targets(member[owner])
        factor = self.process.factor(BASELINE, row, self.positions[:, stretch, None])
        return Terms(owner, row, self.low[stretch], self.high[stretch], factor)

    def masses(self) -> tuple[Terms, Tensor]:
        """All Q stretches, and the (Q, K) integral over each."""
        terms = self.terms(torch.arange(len(self.clock), device=self.clock.device), self.members)
        return terms, self._mass(terms, self.members)

    @functools.cached_property
    def _running(self) -> tuple[Tensor, Tensor]:
        """(Q, K) each stretch's factor, and the integral over those before it in its sequence."""
        terms, mass = self.masses()
        before = pad(mass.cumsum(0), (0, 0, 1, 0))
        return terms.factor, before[:-1] - before[self.stretches.offsets[terms.owner]]

    def _mass(self, terms: Terms, member: Tensor) -> Tensor:
        return terms.factor * self.process.between(member[terms.owner], terms.low, terms.high)
