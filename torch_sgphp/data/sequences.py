"""A ragged batch of event sequences, stored flat."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.data import frames
from torch_sgphp.data.arrays import flatten_arrays, group_labels
from torch_sgphp.data.calendar import time_in
from torch_sgphp.data.durations import in_unit
from torch_sgphp.data.flat import FlatSequences
from torch_sgphp.data.notes import announce
from torch_sgphp.data.units import find_unit
from torch_sgphp.data.unobserved import without

if TYPE_CHECKING:
    import pandas as pd


class EventSequences(FlatSequences):
    """S sequences that hold N events in all. Make one with `from_arrays` or `read_events`.

    See `FlatSequences` for its fields.
    """

    @classmethod
    def from_arrays(
        cls,
        times: Any,
        *,
        end: Any = None,
        start: Any = None,
        origin: Any = None,
        types: Any = None,
        type_names: Sequence[str] | None = None,
        marks: Mapping[str, Any] | None = None,
        places: Any = None,
        groups: Any = None,
        mask: Any = None,
        unit: str | None = None,
    ) -> EventSequences:
        """Check, sort and pack event times. The result is on the CPU.

        Args:
            times: one list, array or tensor of times per sequence; a flat one is one sequence.
                Or tick's layout, in which `times[s][k]` holds type k of sequence s.
            end, start: the window, closed at both ends: one number or one per sequence. `start`
                defaults to 0, and `end`, with a warning, to each sequence's last event.
            origin: the time at which the baseline's clock reads 0; defaults to `start`. Give
                `origin=0` for sequences that join a shared clock late.
            types: an integer or a name per event, laid out like `times`.
            type_names: the types in the order wanted. By default, names are sorted.
            marks: {name: values}, each a number or a label per event, laid out like `times`.
            places: (n, 2) x and y for each sequence, or (S, L, 2) with `mask`. They are plane
                coordinates in any one unit; `read_events` takes longitude and latitude.
            groups: as for `with_groups`.
            mask: (S, L) for padded `times` of that shape, true where there is an event.
            unit: that of the times, such as "second", so that durations such as "3h" can be used.
        """
        unit = None if unit is None else find_unit(unit)
        fields, order = flatten_arrays(
            times,
            start=in_unit("start", start, unit),
            end=in_unit("end", end, unit),
            origin=in_unit("origin", origin, unit),
            types=types,
            type_names=type_names,
            marks=marks,
            places=places,
            mask=mask,
        )
        announce(fields["notes"])
        data = cls(**fields, unit=unit, groups=group_labels(groups, len(fields["start"])))
        if order is not None:
            data = dataclasses.replace(data, **data.events_at(torch.from_numpy(order)))
        return order_ties(data) if data.marks or places is not None else data

    def scored_from(self, t: Any) -> EventSequences:
        """The same sequences, in which earlier events excite but are neither fitted nor scored.

        Args:
            t: a time as for `between`; or "first", for just after each sequence's first event.
                An event at `t` is scored. None scores everything again.
        """
        if t is None:
            return dataclasses.replace(self, cut=None, skips_first=False)
        if isinstance(t, str) and t == "first":
            first = torch.cat([self.times, self.end.new_zeros(1)])[self.offsets[:-1]]
            cut = first.where(self.lengths > 0, self.end)
            return dataclasses.replace(self, cut=cut, skips_first=True)
        cut = time_in(self, "t", t)
        if cut.shape != (len(self),) or cut.isnan().any():
            raise ValueError(f't must be a time, one a sequence ({len(self)}) or "first", got {t}')
        if len(self) and (cut > self.end).all():
            raise ValueError(f"t must not lie past the end of every window, got {t}")
        return dataclasses.replace(self, cut=cut.clone(), skips_first=False)

    def with_groups(self, groups: Any) -> EventSequences:
        """The same sequences, each in a group, such as its borough.

        A batch fits one model to each group, and a model without `batch_shape` ignores them.

        Args:
            groups: a name or a whole number for each sequence, or one for all. They are kept as
                text. None takes the groups away.
        """
        return dataclasses.replace(self, groups=group_labels(groups, len(self)))

    def with_covariates(
        self,
        table: Any,
        time: str | list[str] | None = None,
        *,
        columns: str | list[str] | None = None,
        sequence: str | None = None,
        where: Mapping[str, Any] | None = None,
        fill: float | str | Mapping[str, float | str] | None = None,
        timezone: str | None = None,
        day_first: bool | None = None,
        time_format: str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        separator: str | None = None,
        sheet: str | None = None,
        skip_bad_rows: bool = False,
    ) -> EventSequences:
        """The same sequences with a table's columns as covariates, added or replaced by name.

        A value holds until the next row or, in a table with regular steps, for one step.

        Args:
            table: a path, a list of paths, a DataFrame, or a dict of columns.
            time: the column or columns with each row's time, as for `read_events`. Plain numbers
                are times on each sequence's own axis.
            columns: the covariates wanted, which must be known throughout the windows. By
                default, every column that `time`, `sequence` and `where` do not name.
            sequence: a column with the name of each row's sequence, or its position in the input
                if they have no names. By default, all sequences share all rows.
            where: keep only rows that hold one of these values, as {column: values}.
            fill: what stands in for gaps and missing values: "hold" for the last known value, a
                number, a label, or {column: one of those}.
            timezone: the zone of times that have no offset. By default, that of the events.
            day_first, time_format, encoding, decimal, separator, sheet: as for `read_events`.
            skip_bad_rows: skip rows with no readable time, and take unreadable cells as missing.
        """
        # These import pandas, which is slow to load.
        from torch_sgphp.data.columns.times import TimeReader
        from torch_sgphp.data.files.table import Reading, column_names
        from torch_sgphp.data.steps.reader import read_covariates

        reading = Reading(
            time=column_names("time", time),
            encoding=encoding,
            decimal=decimal,
            separator=separator,
            sheet=sheet,
            skip_bad_rows=skip_bad_rows,
            row="row",
        )
        clock = TimeReader(time_format=time_format, day_first=day_first, timezone=timezone)
        found = read_covariates(
            self, table, reading, clock, columns=columns, sequence=sequence, where=where, fill=fill
        )
        notes = [f"Covariates: {note}" for note in dict.fromkeys(reading.all_notes)]
        announce(notes)
        return dataclasses.replace(
            self, covariates=self.covariates | found, notes=(*self.notes, *notes)
        )

    def between(self, low: Any = None, high: Any = None) -> EventSequences:
        """The part of each sequence from `low` up to `high`.

        Each is a number, (S,) numbers, a date, a time of day such as "16:00", or a duration since
        t = 0 such as "3h".

        Times, `origin` and `phase` stay as they are. An event at a cut goes to the later part,
        so `between(high=t)` and `between(low=t)` share out the events. A sequence whose window
        lies wholly outside is left out.
        """
        start, end = self.start, self.end
        if low is not None:
            start = start.maximum(time_in(self, "low", low))
        if high is not None:
            end = end.minimum(time_in(self, "high", high))
        if not (end > start).any():
            raise ValueError(
                f"low must come before high, which is left out, and the two must overlap a "
                f"window; got {low} and {high}"
            )
        index = self.sequence_index
        before_end = (self.times < end[index]) | (end == self.end)[index]
        keep = (self.times >= start[index]) & before_end
        offsets = torch.cat([self.offsets.new_zeros(1), keep.cumsum(0)])[self.offsets]
        events = self.events_at(keep)
        part = dataclasses.replace(self, start=start, end=end, offsets=offsets, **events)
        return part[end > start]

    def without(self, unobserved: Any) -> EventSequences:
        """The same events, with times that were not observed taken out of the windows.

        A window is cut in two at each such stretch. The pieces keep their sequence's name and
        clock, but no event excites across a cut. Any events within one are left out, with a note.

        Args:
            unobserved: a list of stretches. Each is two times, two dates (the second included), or
                two times of day, for every day; or two times and the period at which they repeat.
                "22:00/06:00" is the same as ("22:00", "06:00").
        """
        kept = without(self, unobserved)
        announce(kept.notes[len(self.notes) :])
        return kept

    def to_arrays(self) -> list[np.ndarray]:
        """One NumPy array of times per sequence."""
        times, offsets = self.times.cpu().numpy().copy(), self.offsets.tolist()
        return [times[offsets[i] : offsets[i + 1]] for i in range(len(self))]

    def to_frame(self) -> pd.DataFrame:
        """A row for each event: `sequence` and `time`, and any `date`, `type`, place and marks."""
        return frames.frame(frames.with_marks(frames.event_columns(self), self))

    def __repr__(self) -> str:
        return f"EventSequences(sequences={len(self)}, events={self.num_events})"


def order_ties(data: EventSequences) -> EventSequences:
    """Put tied events in the order of their types, marks and places, whatever that of the rows."""
    keys = [] if data.places is None else [data.places[:, 1], data.places[:, 0]]
    keys += [data.marks[name] for name in sorted(data.marks, reverse=True)]
    keys += [] if data.types is None else [data.types]
    if not keys or data.num_events == 0:
        return data
    repeats = pad((data.times.diff() == 0) & (data.sequence_index.diff() == 0), (1, 0))
    tied = ranked = (repeats | repeats.roll(-1)).nonzero()[:, 0]
    for key in [*keys, (~repeats).cumsum(0)]:
        ranked = ranked[key[ranked].argsort(stable=True)]
    order = torch.arange(data.num_events, device=data.device).index_copy(0, tied, ranked)
    return dataclasses.replace(data, **data.events_at(order))


def count_types(data: EventSequences) -> int:
    """The number of types that the data names or uses. Without types it is 1."""
    seen = 1 if data.types is None or not data.num_events else int(data.types.max()) + 1
    return max(seen, len(data.type_names or ()))


def scored_sequences(data: EventSequences) -> Tensor:
    """(S,) whether each sequence has any time or event that is scored, and not only history."""
    lasting = (data.end > data.scored_start) | (data.cut is None)
    return lasting.index_fill(0, data.sequence_index[data.scored], True)


def require_sequences(data: Any) -> None:
    if not isinstance(data, EventSequences):
        raise TypeError(
            f"data must be EventSequences, got {type(data).__name__}; "
            "make it with EventSequences.from_arrays or read_events"
        )
