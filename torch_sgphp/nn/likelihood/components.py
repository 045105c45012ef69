"""The two components of the intensity given the earlier events, with any latent level at 1.

`ExactComponents` integrates them in closed form. Feedback leaves no closed form, so
`FeedbackComponents` integrates by quadrature.

With space, rates and integrals at a time are summed over all places.

Shapes: n times, each in a sequence; N events; Q stretches of the background; K types.
"""

import abc
import functools
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.data.ranges import prefix_sums, search
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.feedback.instants import Reader
from torch_sgphp.nn.feedback.quadrature import integrate
from torch_sgphp.nn.likelihood.background import Background
from torch_sgphp.nn.likelihood.lags import Lags, triggered
from torch_sgphp.nn.likelihood.pairs import recent
from torch_sgphp.nn.likelihood.running_sums import worth_merging
from torch_sgphp.nn.likelihood.triggered import EventDesign, Triggered
from torch_sgphp.nn.likelihood.values import TermValues

_CHUNK_VALUES = 1 << 21
_MOST_NODES_IN_W = 4096  # A trigger with more, such as a tabulated function, is summed by pairs.


class Components(abc.ABC):
    """Rates over the time that `background` covers, and their integrals from its start."""

    def __init__(self, values: TermValues, data: EventSequences, background: Background) -> None:
        self.values, self.layout, self.data = values, values.layout, data
        self.background, self.types = background, values.layout.types_of(data)
        self.members = background.members
        self.all_types = torch.arange(self.layout.types, device=data.device)[None]

    @abc.abstractmethod
    def rates(self, sequence: Tensor, times: Tensor) -> Tensor:
        """(2, n, K) the background and the triggered component."""

    @abc.abstractmethod
    def rates_given(self, sequence: Tensor, times: Tensor, known: Tensor) -> Tensor:
        """(n, K + 1) each type's background rate, and then the total triggered rate.

        Only the events before the (n,) index `known` count. Past the time that is covered,
        covariates keep their last values.
        """

    @abc.abstractmethod
    def at_events(self) -> Tensor:
        """(2, N) both components at each event's type and place. Undefined for history events."""

    @abc.abstractmethod
    def integrals(self, sequence: Tensor, times: Tensor) -> Tensor:
        """(2, n, K) the integrals of `rates`."""

    @abc.abstractmethod
    def background_integral(self, sequence: Tensor, times: Tensor, types: Tensor) -> Tensor:
        """(n,) the background's integral, for one type at each time."""

    @abc.abstractmethod
    def triggered_integral(self, sequence: Tensor, times: Tensor, kind: int | None) -> Tensor:
        """(n,) the triggered integral of one type or of all, up to a constant in each sequence."""

    @abc.abstractmethod
    def by_stretch(self) -> Tensor:
        """(Q, K) the integral of the background over each of its stretches."""

    def by_sequence(self) -> Tensor:
        """(S, K) the whole integral of the background."""
        total = self.data.end.new_zeros(len(self.data), self.layout.types)
        return total.index_add(0, self.background.stretches.sequence, self.by_stretch())

    def _chunks(self, lags: Lags, *points: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """Split some points into chunks whose rows of W take bounded memory."""
        size = max(1, _CHUNK_VALUES // (lags.width + 32 * self.layout.types))
        return zip(*(each.split(size) for each in points if len(each)), strict=True)

    def _backgrounds(self, sequence: Tensor, times: Tensor) -> Tensor:
        """(n, K) the background's rates, without feedback."""
        return self.background.rate(sequence, times, self.layout.targets(self.members[sequence]))

    def _by_lags(
        self, lags: Lags, sequence: Tensor, times: Tensor, known: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """(n, K) each component without feedback, from running sums and not from pairs."""
        trigger, member = self.values.trigger.flatten(2), self.members[sequence]
        background = self._backgrounds(sequence, times)
        columns = lags(sequence, times, known)
        if len(trigger) == 1:
            return background, triggered(columns, trigger[0])
        return background, (columns.transpose(0, 1) * trigger[member]).sum(-1)


class ExactComponents(Components):
    """For a model without feedback. `design` is the data's W, if that is built already."""

    def __init__(
        self,
        values: TermValues,
        data: EventSequences,
        background: Background,
        design: EventDesign | None = None,
    ) -> None:
        super().__init__(values, data, background)
        self.triggered, self.design = Triggered(values, data), design

    def rates(self, sequence: Tensor, times: Tensor) -> Tensor:
        background = self._backgrounds(sequence, times)
        each = [
            self.triggered.rate(sequence, times, k.expand_as(sequence)) for k in self.all_types[0]
        ]
        return torch.stack([background, torch.stack(each, 1)])

    def rates_given(self, sequence: Tensor, times: Tensor, known: Tensor) -> Tensor:
        axis, types = self.layout.trigger, self.layout.types
        first, last = recent(self.data, sequence, times, axis.length, known)
        if (last - first).double().mean() > worth_merging(axis, types):
            chunks = self._chunks(self._lags, sequence, times, known)
            return torch.cat([_joined(*self._by_lags(self._lags, *each)) for each in chunks])
        background = self._backgrounds(sequence, times)
        return _joined(background, self.triggered.total_rate(times, first, last)[:, None])

    @functools.cached_property
    def _lags(self) -> Lags:
        weights, ones = self.triggered.weights, torch.ones_like(self.data.times)[:, None]
        return Lags(self.layout, self.data, ones if weights is None else weights)

    def at_events(self) -> Tensor:
        sequence, times = self.data.sequence_index, self.data.times
        submodel = self.layout.submodel_of(self.members[sequence], self.types)[:, None]
        by_pairs = self.layout.spread is not None or self.layout.trigger.nodes > _MOST_NODES_IN_W
        if by_pairs and self.design is None:
            offspring = self.triggered.at_events()
        else:
            offspring = (self.design or EventDesign(self.layout, self.data)).triggered(self.values)
        background = self.background.rate(sequence, times, submodel)[:, 0]
        slopes = None if self.design is None else self.design.maps
        background = background * self.layout.map_at_events(self.values.curves, self.data, slopes)
        return torch.stack([background, offspring])

    def integrals(self, sequence: Tensor, times: Tensor) -> Tensor:
        background = self.background.integral(sequence, times, self.all_types)
        each = [self.triggered.integral(sequence, times, k) for k in range(self.layout.types)]
        return torch.stack([background, torch.stack(each, 1)])

    def background_integral(self, sequence: Tensor, times: Tensor, types: Tensor) -> Tensor:
        return self.background.integral(sequence, times, types[:, None])[:, 0]

    def triggered_integral(self, sequence: Tensor, times: Tensor, kind: int | None) -> Tensor:
        return self.triggered.integral(sequence, times, kind)

    def by_stretch(self) -> Tensor:
        return self.background.by_stretch


class FeedbackComponents(Components):
    """Each component times the feedback's terms on it, from (S,) `low` to `high`.

    Args:
        cut: (S,) where scoring begins. Integrals up to it, or to an event, are computed once.
        design: as for `ExactComponents`. Only a model with space reads it.
    """

    def __init__(
        self,
        values: TermValues,
        data: EventSequences,
        background: Background,
        low: Tensor,
        high: Tensor,
        cut: Tensor,
        design: EventDesign | None = None,
    ) -> None:
        super().__init__(values, data, background)
        assert values.feedback is not None
        (self.feedback, self.table), self.low, self.high = values.feedback, low, high
        self.cut, self.design = cut, design
        self.reader = Reader(self.layout, data, self.feedback.memory, values.curves, low)

    def rates(self, sequence: Tensor, times: Tensor) -> Tensor:
        found = [self._rates(*each) for each in self._chunks(self.reader.lags, sequence, times)]
        return torch.cat([times.new_zeros(2, 0, self.layout.types), *found], 1)

    def rates_given(self, sequence: Tensor, times: Tensor, known: Tensor) -> Tensor:
        chunks = self._chunks(self.reader.lags, sequence, times, known)
        return torch.cat([_joined(*self._rates(*each)) for each in chunks])

    def _rates(self, sequence: Tensor, times: Tensor, known: Tensor | None = None) -> Tensor:
        components = self._by_lags(self.reader.lags, sequence, times, known)
        return self._multiply(sequence, times, *components, known=known)

    def _multiply(
        self, sequence: Tensor, times: Tensor, *components: Tensor, known: Tensor | None = None
    ) -> Tensor:
        past, clock = self.reader.past(sequence, times, known), self.reader.clock(sequence, times)
        return self.feedback.multiply(self.table, self.members[sequence], past, clock, *components)

    def at_events(self) -> Tensor:
        data, scored = self.data, self.data.scored
        events = data.sequence_index[scored], data.times[scored]
        if self.layout.spread is None:
            rates = self.rates(*events)
        else:
            plain = ExactComponents(self.values, data, self.background, self.design).at_events()
            rates = self._multiply(
                *events, *plain[:, scored, None].expand(-1, -1, self.layout.types)
            )
        found = data.times.new_zeros(2, data.num_events)
        found[:, scored] = rates.gather(2, self.types[scored, None].expand(2, -1, -1))[..., 0]
        return found

    def integrals(self, sequence: Tensor, times: Tensor) -> Tensor:
        times = times.clamp(self.low[sequence], self.high[sequence])
        knots, offsets, cumulative = self._at_jumps
        knot = search(knots, offsets[sequence], offsets[sequence + 1] - 1, times)
        if (knots[knot] != times).any():
            knots, offsets, cumulative = self._integrate(sequence, times)
            knot = search(knots, offsets[sequence], offsets[sequence + 1] - 1, times)
        return (cumulative[knot] - cumulative[offsets[sequence]]).transpose(0, 1)

    def background_integral(self, sequence: Tensor, times: Tensor, types: Tensor) -> Tensor:
        return self.integrals(sequence, times)[0].gather(1, types[:, None])[:, 0]

    def triggered_integral(self, sequence: Tensor, times: Tensor, kind: int | None) -> Tensor:
        found = self.integrals(sequence, times)[1]
        return found.sum(1) if kind is None else found[:, kind]

    def by_stretch(self) -> Tensor:
        offsets, sequence, start = self.background.stretches[:3]
        end = start.roll(-1).index_copy(0, offsets[1:] - 1, self.high)
        return (self.integrals(sequence, end) - self.integrals(sequence, start))[0].clamp(min=0)

    @functools.cached_property
    def _at_jumps(self) -> tuple[Tensor, Tensor, Tensor]:
        return self._integrate(self.types[:0], self.low[:0])

    def _integrate(self, sequence: Tensor, times: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Integrate between J knots: these times, and all at which the intensity may jump.

        Returns:
            The knots, sorted in each sequence; their (S + 1,) offsets; and (J, 2, K) running sums.
        """
        data, stretches = self.data, self.background.stretches
        each = torch.arange(len(data), device=data.device)
        owner = torch.cat([sequence, stretches.sequence, data.sequence_index, each, each])
        knots = torch.cat([times, stretches.start, data.times, self.cut, self.high])
        knots = knots.clamp(self.low[owner], self.high[owner])
        order = knots.argsort()
        order = order[owner[order].argsort(stable=True)]
        owner, knots = owner[order], knots[order]
        offsets = pad(owner.bincount(minlength=len(data)).cumsum(0), (1, 0))

        def rates(gap: Tensor, x: Tensor) -> Tensor:
            return self.rates(owner[gap], x).transpose(0, 1).flatten(1)

        left = knots.roll(1).index_copy(0, offsets[:-1], self.low)
        gaps = integrate(rates, left, knots, 2 * self.layout.types, parts=2)
        return knots, offsets, prefix_sums(gaps.unflatten(1, (2, -1)))[1:]


def _joined(background: Tensor, offspring: Tensor) -> Tensor:
    return torch.cat([background, offspring.sum(1, keepdim=True)], 1)
