"""Sequences that follow each other, such as days, laid on one time axis with their gaps."""

import dataclasses
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.analysis.scores import keep_events
from torch_sgphp.analysis.time_grid import ROUNDING
from torch_sgphp.data.cuts import cut_length
from torch_sgphp.data.joining import joined
from torch_sgphp.data.ranges import search
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.data.units import SECONDS


@dataclasses.dataclass(frozen=True)
class Records:
    """R continuous records, each observed in W stretches of time. Either R or W is 1.

    Attributes:
        events: a sequence for each record, whose window spans any gaps.
        low, high: (R, W) the stretches, in order.
        forms: the data as it was given, and with its neighbours joined. Each comes with the
            shift from the time of each of its sequences to that of the record.
        cut: the length of the days or the like that were joined.
        zero: what the input called the record's time 0, if it was cut from plain times.
    """

    events: EventSequences
    low: Tensor
    high: Tensor
    forms: tuple[tuple[EventSequences, Tensor], ...]
    cut: float | None = None
    zero: float = 0.0

    @classmethod
    def separate(cls, data: EventSequences) -> Self:
        """Make each sequence a record of its own."""
        forms = ((data, 0 * data.start),) * 2
        return cls(data.scored_from(None), data.start[:, None], data.end[:, None], forms)

    @classmethod
    def by_date(cls, data: EventSequences) -> Self:
        """Join dated sequences into one record, unless they overlap in time."""
        assert data.epoch is not None and data.unit is not None
        unit = SECONDS[data.unit]
        ordered = data.scored_from(None)[(data.epoch + data.start * unit).argsort(stable=True)]
        assert ordered.epoch is not None
        gaps = ordered.epoch.diff() / unit + ordered.start[1:] - ordered.end[:-1]
        if (gaps < -ROUNDING * (ordered.end - ordered.start).max()).any():
            return cls.separate(data)
        events = joined(dataclasses.replace(ordered, end=ordered.end + pad(gaps, (0, 1))))

        def shifted(form: EventSequences) -> tuple[EventSequences, Tensor]:
            assert form.epoch is not None and events.epoch is not None
            return form, (form.epoch - events.epoch) / unit

        runs, shift = shifted(joined(ordered))
        low, high = (runs.start + shift)[None], (runs.end + shift)[None]
        return cls(events, low, high, (shifted(data), shifted(joined(data))), cut_length(data))

    @classmethod
    def end_to_end(cls, data: EventSequences) -> Self:
        """Join undated sequences into one record: where they were cut from, or else in order."""
        if length := cut_length(data):
            starts, zero = data.phase, float(data.phase.min())
        else:
            length, zero = float((data.end - data.origin).max()), 0.0
            starts = torch.arange(len(data), device=data.device).double() * length - data.origin
        found = cls.by_date(dataclasses.replace(data, epoch=starts, unit="second"))

        def undated(dated: EventSequences) -> EventSequences:
            return dataclasses.replace(dated, epoch=None, unit=data.unit)

        forms = tuple((undated(form), shift) for form, shift in found.forms)
        return cls(undated(found.events), found.low, found.high, forms, length, zero)

    def within(self, start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
        """(R, n) each: the stretches, cut to the time from (R,) `start` to `end`."""
        low, high = (x.clamp(start[:, None], end[:, None]) for x in (self.low, self.high))
        met = (high - low > ROUNDING * (end - start)[:, None]).any(0)
        return low[:, met], high[:, met]

    def observed(self, low: Tensor, high: Tensor) -> Tensor:
        """(R,) whether all the (R, n) stretches from `low` to `high` were observed."""
        slack = ROUNDING * (self.high[:, -1] - self.low[:, 0])[:, None, None]
        inside = (low[..., None] >= self.low[:, None] - slack) & (
            high[..., None] <= self.high[:, None] + slack
        )
        return inside.any(2).all(1)

    def count(self, low: Tensor, high: Tensor) -> Tensor:
        """(R,) the number of events in the (R, n) stretches from `low` up to `high`."""
        if not self.events.num_events:
            return self.events.lengths
        times, offsets = self.events.times, self.events.offsets[:, None].expand(-1, low.shape[1])
        first, last = (search(times, offsets[:-1], offsets[1:], x) for x in (low, high))
        return (last - first).sum(1)

    def history(self, now: Tensor) -> EventSequences:
        """The last stretch of each record that begins before (R,) `now`, up to then."""
        last = ((self.low < now[:, None]).sum(1, keepdim=True) - 1).clamp(min=0)
        start, end = self.low.gather(1, last)[:, 0], self.high.gather(1, last)[:, 0].minimum(now)
        events, owner = self.events, self.events.sequence_index
        kept = (events.times >= start[owner]) & (events.times < end[owner])
        return keep_events(events, kept, start, end)

    def before(self, now: Tensor, *, join: bool) -> EventSequences:
        """All data up to (R,) `now`, to fit to."""
        data, shift = self.forms[join]
        return data.between(high=now - shift)
