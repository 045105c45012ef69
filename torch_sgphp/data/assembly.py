"""Assemble a table's rows into `EventSequences`."""

from __future__ import annotations

import dataclasses
import itertools

import numpy as np
import pandas as pd

from torch_sgphp.data import cutting
from torch_sgphp.data.arrays import (
    assume_end,
    check_precision,
    check_windows,
    check_zero_start,
    tensors,
)
from torch_sgphp.data.coverage import gap_notes
from torch_sgphp.data.decimals import read_numbers
from torch_sgphp.data.headers import time_columns
from torch_sgphp.data.labels import filter_rows, read_types
from torch_sgphp.data.layouts import float_precision
from torch_sgphp.data.notes import counted, listed, quoted
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.data.table import RECORD, ROW, Table
from torch_sgphp.data.times import TimeReader
from torch_sgphp.data.units import SECONDS

# More columns of our own, which stay with their rows as bad ones are dropped.
_TIME, _ELAPSED, _TYPE, _SEQUENCE = "\0time", "\0elapsed", "\0type", "\0sequence"
_OWN_EVENT = {"start": "first", "end": "last"}
_RECORD_BOUNDS = {"start": ("t_start", "t_min"), "end": ("t_end", "t_max")}


@dataclasses.dataclass(kw_only=True)
class Assembly:
    """The steps from rows to sequences. The options are those of `read_events`."""

    table: Table
    clock: TimeReader
    sequence: str | None
    unit: str | None
    since: str | None
    until: str | None
    weekdays: bool
    start: float | str | None
    end: float | str | None

    def build(
        self, types: str | None, type_names: list[str] | None, split: str | None
    ) -> EventSequences:
        table, names = self.table, None
        self.notes, self.columns = table.reading.notes, self._time_columns()
        if types is not None:
            types = table.require("types", types)
            codes, names = read_types(table, types, type_names)  # From every split alike.
            table.frame = table.frame.assign(**{_TYPE: codes})
        elif table.find("type_event"):
            self.notes.append(
                "Events are all of one type here. To tell them apart, set types to type_event."
            )
        self._choose_split(split)
        if types is not None:
            unknown = (self._column(_TYPE) < 0) & table.is_event
            table.reject(unknown, [types], f"is not among the types {listed(names or ())}")
        times = self.clock.read(table, self.columns)
        table.frame = table.frame.assign(**{_TIME: times})
        problem = (
            "is not a finite number" if times.dtype.kind == "f" else "cannot be read as a time"
        )
        table.reject(pd.isna(times) & table.is_event, self.columns, problem)
        self._require_events()
        data = self._from_numbers() if times.dtype.kind == "f" else self._from_dates()
        return dataclasses.replace(data, type_names=names)

    def _time_columns(self) -> list[str]:
        table, asked = self.table, self.table.reading.time
        if len(asked) == 1 and "," in asked[0] and table.find(asked[0]) is None:
            asked = asked[0].split(",")
        found = asked or time_columns(table.columns, [])
        if not found and len(table.columns) != 1:
            raise ValueError(
                f"time must name the column or columns with the time of each event; those of "
                f"{table.files[0].name} are {listed(table.columns, 40)}"
            )
        return [table.require("time", name) for name in found or table.columns]

    def _choose_split(self, split: str | None) -> None:
        if split is not None:
            if self.table.find("split") is None:
                raise ValueError(
                    f"split needs a field called split, and {self.table.files[0].name} has none"
                )
            filter_rows(self.table, "split", {"split": split})
        elif (column := self.table.find("split")) and self.table.text(column).nunique() > 1:
            found = listed(self.table.text(column).unique().tolist())
            self.notes.append(f"All splits were read together: {found}. Give split to read one.")

    def _require_events(self) -> None:
        if not self.table.is_event.any():
            first = self.table.reading.first_skipped
            raise ValueError(
                f"no events are left in {self.table.files[0].name}"
                + (f": every row was skipped, the first because {first}" if first else "")
            )

    def _column(self, name: str) -> np.ndarray:
        return self.table.frame[name].to_numpy()

    def _set(self, name: str, values: np.ndarray) -> None:
        self.table.frame = self.table.frame.assign(**{name: values})

    def _group(self) -> list[str] | None:
        """Number the rows' sequences by id. Returns their names, or None for one long sequence."""
        table = self.table
        if self.sequence is not None:
            column = table.require("sequence ('day', 'week' or an id)", self.sequence)
        else:
            column = RECORD if RECORD in table.frame else table.find("seq_idx")
        if column is None:
            self._set(_SEQUENCE, np.zeros(len(table.frame), dtype=np.int64))
            return None
        index, names = cutting.by_id(table, column)
        self._set(_SEQUENCE, index)
        return names

    def _extreme(self, side: str, values: np.ndarray, count: int) -> np.ndarray:
        """(S,) the least value in each sequence for "start", the greatest for "end"; or missing."""
        groups = pd.Series(values).groupby(self._column(_SEQUENCE))
        return (groups.min() if side == "start" else groups.max()).reindex(range(count)).to_numpy()

    def _bound(self, side: str, count: int, dated: bool) -> np.ndarray | None:
        """(S,) `start` or `end` as given: numbers, or instants if it comes from dated rows."""
        table, given = self.table, getattr(self, side)
        if given is None and RECORD in table.frame:
            given = next(filter(None, map(table.find, _RECORD_BOUNDS[side])), None)
        if given is None:
            return None
        if not isinstance(given, str) or table.find(given) is None:
            if given == _OWN_EVENT[side]:
                return self._extreme(side, self._column(_TIME), count)
            if np.ndim(given) or not np.isfinite(number := pd.to_numeric(given, "coerce")):
                raise ValueError(
                    f"{side} must be a finite number, {_OWN_EVENT[side]!r} or one of the columns "
                    f"{listed(table.columns)}, got {quoted(given)}; since and until take dates"
                )
            return np.full(count, float(number))
        column = table.require(side, given)
        values = self.clock.read(table, [column]) if dated else read_numbers(table, column)
        bounds = self._extreme(side, values, count)
        unread = pd.isna(values) & (table.text(column) != "").to_numpy(dtype=bool)
        each = bounds[self._column(_SEQUENCE)]
        if (bad := unread | pd.isna(each) | (~pd.isna(values) & (values != each))).any():
            first = int(bad.argmax())
            raise ValueError(
                f"{table.place(first)}: {side} must be one readable value per sequence, got "
                f"{quoted(table.text(column).iloc[first])} in {column}"
            )
        return bounds

    def _from_numbers(self) -> EventSequences:
        calendar = self.sequence in ("day", "week") and self.table.find(str(self.sequence)) is None
        needs = {"sequence": calendar and self.sequence, "timezone": self.clock.timezone}
        needs |= {"since": self.since, "until": self.until, "weekdays": self.weekdays}
        if option := next((name for name, value in needs.items() if value), None):
            raise ValueError(
                f"{option} {needs[option]!r} needs dates, and {self.columns[0]} holds plain numbers; "
                "if they stand for dates, give time_format, such as 'epoch_s' or 'excel'"
            )
        names, times = self._group(), self._column(_TIME)
        precision = float_precision(self.table.frame[self.columns[0]])
        count = 1 if names is None else len(names)
        start, end = self._bound("start", count, False), self._bound("end", count, False)
        highest = np.nan_to_num(self._extreme("end", times, count), nan=-np.inf)
        lowest = np.nan_to_num(self._extreme("start", times, count), nan=np.inf)
        check_precision(times[self.table.is_event], precision, lowest, highest, self.notes)
        if start is None:
            check_zero_start(times[self.table.is_event], self.notes)
        start = np.zeros(count) if start is None else np.nan_to_num(start)
        if end is None or self.end == "last":
            end = assume_end(highest, start, self.notes)
        return self._pack(times, start, end, start, names)

    def _from_dates(self) -> EventSequences:
        table, clock, calendar = self.table, self.clock, self.sequence in ("day", "week")
        if self.weekdays and self.sequence != "day":
            raise ValueError(f"weekdays needs sequence to be 'day', got {self.sequence!r}")
        self.unit = self.unit or "minute"
        unit = np.timedelta64(round(SECONDS[self.unit] * 1e6), "us")
        since, until = (cutting.parse_bound(o, getattr(self, o), clock) for o in ("since", "until"))
        self._keep_range(since, until)
        span = cutting.observed_span(
            self._column(_TIME)[table.is_event], since, until, clock, unit, self.notes
        )
        names: list[str] | None
        if calendar:
            table.keep(table.is_event)
            index, names, zeros, ends = cutting.by_calendar(
                self._column(_TIME), span, str(self.sequence), self.weekdays, self.notes
            )
            self._set(_SEQUENCE, index)
            table.keep(index >= 0)
            self._require_events()
        else:
            names = self._group()
            zeros = np.full(len(names or [0]), span.midnight(span.low))
            ends = np.full(len(zeros), span.high)
            low, high = clock.local(np.array([span.low, span.high]))
            if self.start is None and self.end is None:
                self.notes += gap_notes(
                    clock.local(self._column(_TIME)[table.is_event]), low, high, False
                )
            if (self.start is None and since is None) or (self.end is None and until is None):
                self.notes.append(
                    cutting.assumed_window(low, high, self.start, self.end, names is not None)
                )

        given = [self._bound(side, len(zeros), True) for side in ("start", "end")]
        if given[0] is not None and given[0].dtype.kind == "M" and not calendar:
            zeros = np.where(np.isnat(given[0]), zeros, given[0])
        start, end = (
            (np.maximum(zeros, span.low) - zeros) / unit,
            (np.minimum(ends, span.high) - zeros) / unit,
        )
        first, last = (g if g is None or g.dtype.kind == "f" else (g - zeros) / unit for g in given)
        # A window that is given holds as far as the record was observed, when that is known.
        if first is not None:
            start = np.fmax(first, start if calendar or since is not None else -np.inf)
        if last is not None:
            end = np.fmin(last, end if calendar or until is not None else np.inf)
            if self.end == "last" and not calendar:
                end = assume_end(np.nan_to_num(last, nan=-np.inf), start, self.notes)
        times = (self._column(_TIME) - zeros[self._column(_SEQUENCE)]) / unit
        unobserved = calendar & (end <= start) & ((zeros < span.low) | (ends > span.high))
        data = self._pack(
            times, start, end, np.zeros(len(zeros)) if calendar else start, names, unobserved
        )
        zeros = zeros[~unobserved]
        if not calendar and np.ptp(
            clock.local(both := np.append(zeros, self._column(_TIME)[table.is_event])) - both
        ):
            self.notes.append(
                f"The clocks of {clock.timezone} change during the record. Times are elapsed time, so "
                "a daily rhythm shifts at each change; sequences by week or day follow the clocks."
            )
        epoch = (zeros - np.datetime64(0, "us")) / np.timedelta64(1, "s")
        dated = tensors(epoch=epoch, phase=span.phase(zeros))
        return dataclasses.replace(data, timezone=clock.timezone, **dated)

    def _keep_range(self, since: np.datetime64 | None, until: np.datetime64 | None) -> None:
        instants, is_event = self._column(_TIME), self.table.is_event
        outside = np.zeros(len(instants), dtype=bool)
        if since is not None:
            outside |= instants < since
        if until is not None:
            outside |= instants >= until
        if not (is_event & ~outside).any():
            low, high = self.clock.local(np.sort(instants[is_event])[[0, -1]]).tolist()
            raise ValueError(
                f"since and until leave no events, got {self.since} and {self.until}; the events "
                f"run from {low} to {high}"
            )
        if outside.any():
            self.notes.append(
                f"Left out {counted(outside.sum(), 'row')} outside the dates asked for."
            )
        self.table.keep(~outside)

    def _pack(
        self,
        times: np.ndarray,
        start: np.ndarray,
        end: np.ndarray,
        origin: np.ndarray,
        names: list[str] | None,
        unobserved: np.ndarray | None = None,
    ) -> EventSequences:
        """Check events against their windows, and sort them so that row order leaves no trace."""
        table, index = self.table, self._column(_SEQUENCE)
        kept = np.ones(len(start), dtype=bool) if unobserved is None else ~unobserved
        check_windows(start[kept], end[kept])
        self._set(_ELAPSED, times)
        outside = table.is_event & ((times < start[index]) | (times > end[index]) | ~kept[index])
        s = index[outside.argmax()]
        table.reject(
            outside,
            self.columns,
            f"is outside its window, from start {start[s]:.12g} to end {end[s]:.12g}",
        )
        self._require_events()
        table.keep(table.is_event)
        times, index = self._column(_ELAPSED), self._column(_SEQUENCE)
        types = self._column(_TYPE) if _TYPE in table.frame else None
        order = np.lexsort((times, index) if types is None else (types, times, index))
        counts = np.bincount(index, minlength=len(start))[kept]
        fields = tensors(
            times=times[order],
            offsets=np.concatenate([[0], counts.cumsum()]),
            start=start[kept],
            end=end[kept],
            origin=origin[kept],
            phase=np.zeros(len(counts)),
            rows=self._column(ROW)[order],
            types=None if types is None else types[order],
        )
        labels = None if names is None else tuple(itertools.compress(names, kept))
        return EventSequences(**fields, names=labels, unit=self.unit)
