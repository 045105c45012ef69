"""Assemble a table's rows into `EventSequences`."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from torch_sgphp.data.arrays import EPOCH_SIZED, assume_end, check_precision, check_zero_start
from torch_sgphp.data.columns import intervals
from torch_sgphp.data.columns.duplicates import check_duplicates
from torch_sgphp.data.columns.ignored import note_ignored
from torch_sgphp.data.columns.labels import choose_split, filter_rows, read_types
from torch_sgphp.data.columns.places import note_strays, place_columns, read_places
from torch_sgphp.data.columns.time_columns import find_time
from torch_sgphp.data.columns.times import TimeReader
from torch_sgphp.data.columns.values import read_values
from torch_sgphp.data.durations import clock_seconds, in_unit, period_seconds
from torch_sgphp.data.emptiness import starts_late
from torch_sgphp.data.files.table import MARK, SEQUENCE, TIME, TYPE, Table
from torch_sgphp.data.notes import listed
from torch_sgphp.data.places import projected
from torch_sgphp.data.ragged import float_precision
from torch_sgphp.data.sequences import EventSequences, order_ties
from torch_sgphp.data.units import SECONDS
from torch_sgphp.data.windows import cutting, periods
from torch_sgphp.data.windows.bounds import Windows, extreme, given_bound
from torch_sgphp.data.windows.counts import read_counts, spread_counts
from torch_sgphp.data.windows.coverage import DAY


@dataclasses.dataclass(kw_only=True)
class SequenceBuilder:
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
    counts: str | None
    place: object
    where: dict[str, Any] | None
    exclude: dict[str, Any] | None
    gaps: bool  # The time column holds the gaps between events.
    seed: int | None  # For spreading counts over their bins, or None for not doing so.

    @property
    def period(self) -> float | None:
        """The seconds in each sequence, if `sequence` is a length and not a column of ids."""
        dated = TIME in self.table.frame and self.table[TIME].dtype.kind == "M"
        if self.table.find(str(self.sequence)) and not (dated and self.sequence in ("day", "week")):
            return None
        seconds = period_seconds(self.sequence)
        if seconds is not None and not 1e-6 <= seconds < 1e11:
            raise ValueError(
                f"sequence must be a length from a microsecond up, got {self.sequence!r}"
            )
        return seconds

    def build(
        self, types: str | None, type_names: list[str] | None, marks: list[str], split: str | None
    ) -> EventSequences:
        table, columns, names = self.table, find_time(self.table), None
        self._add_up_gaps(columns)  # Before any row is dropped.
        filter_rows(table, "where", self.where)
        filter_rows(table, "exclude", self.exclude)
        if types is not None:
            types = table.require("types", types)
            table[TYPE], names = read_types(table, types, type_names)  # The same for every split.
        elif table.find("type_event"):
            table.notes.append("Types were ignored. To tell them apart, set types to type_event.")
        categories = self._read_marks(marks)  # These too are the same for every split.
        place, kind = place_columns(table, self.place)
        choose_split(table, split)
        if types is not None:
            unknown = (table[TYPE] < 0) & table.is_event
            table.reject(unknown, [types], f"is not among the types {listed(names or ())}")
        table.require_events()
        if self.counts is not None:
            read_counts(table, self.counts)

        dated = self.clock.add_times(table, columns)
        check_duplicates(table, columns)
        named = [types, self.sequence, self.counts, str(self.start), str(self.end)]
        named += [*(self.where or ()), *(self.exclude or ())]
        flags = {"zoned": self.clock.timezone is not None, "counted": self.counts is not None}
        note_ignored(table, [*columns, *marks, *place, *named], **flags)
        if dated:
            cutting.reject_strays(table, columns, early=self.since is None, late=self.until is None)
        elif self.clock.time_format is None and self.sequence is None:
            intervals.note_likely_gaps(table, columns[0])
        unit = self.unit or ("minute" if dated else None)
        if self.counts is not None:
            labels = [*place, *filter(None, [table.find(str(self.sequence))])]
            spread_counts(table, self.clock, self.seed, unit, labels)
        self.start, self.end = (
            bound if table.find(str(bound)) else in_unit(side, bound, unit)
            for side, bound in (("start", self.start), ("end", self.end))
        )
        windows = self._dated_windows(str(unit)) if dated else self._plain_windows(columns[0])
        for name in marks:  # Only now, since a row outside the dates asked for needs no mark.
            problem = "a label" if name in categories else "a finite number"
            missing = np.isnan(table[MARK + name]) & table.is_event
            table.reject(missing, [self._mark(name)], f"is not {problem}")
        degrees = bool(place) and read_places(table, place, kind, table.is_event)
        table.require_events()
        data = windows.pack(table, columns, marks, binned=self.counts is not None)
        if degrees:
            data = order_ties(projected(data, table.notes))
        if data.places is not None:
            note_strays(table, data.places.numpy(), data.rows.numpy())
        return dataclasses.replace(
            data,
            type_names=names,
            mark_categories=categories,
            unit=unit,
            timezone=self.clock.timezone,
        )

    def _by_id(self, table: Table) -> tuple[np.ndarray, list[str] | None]:
        return cutting.by_id(table, None if self.period else self.sequence)

    def _add_up_gaps(self, columns: list[str]) -> None:
        table = self.table
        if self.gaps or (self.clock.time_format is None and intervals.holds_gaps(table, columns)):
            intervals.add_up(table, columns, self._by_id(table.without_notes())[0])
            self.clock.time_format = "number"

    def _read_marks(self, marks: list[str]) -> dict[str, tuple[str, ...]]:
        """Add each mark to the table. Returns the labels of those that are not numbers."""
        categories = {}
        for name in marks:
            found = read_values(self.table, self._mark(name))
            self.table[MARK + name] = found.values
            if found.categories is not None:
                categories[name] = found.categories
        return categories

    def _mark(self, name: str) -> str:
        """A mark's column. Our own tables write mark:NAME for one whose name is taken."""
        return self.table.find(f"mark:{name}") or self.table.require("marks", name)

    def _plain_windows(self, column: str) -> Windows:
        table, period, binned = self.table, self.period, self.counts is not None
        needs = {
            "sequence": period and self.sequence in ("day", "week") and self.sequence,
            "timezone": self.clock.timezone,
            "since": self.since,
            "until": self.until,
            "weekdays": self.weekdays,
        }
        if option := next((name for name, value in needs.items() if value), None):
            raise ValueError(
                f"{option} {needs[option]!r} needs dates, and {column} holds plain numbers; if "
                "they stand for dates, give time_format, such as 'epoch_s' or 'excel'"
            )
        table[SEQUENCE], names = self._by_id(table)
        count = len(names or [0])
        times = table[TIME][~table.is_event & ~np.isnan(table[TIME]) if binned else table.is_event]
        lowest = np.nan_to_num(extreme(table, "start", table[TIME], count), nan=np.inf)
        highest = np.nan_to_num(extreme(table, "end", table[TIME], count), nan=-np.inf)
        check_precision(times, float_precision(table.frame[column]), lowest, highest, table.notes)
        given = given_bound(table, "start", self._since_midnight("start"), count)
        origin = start = np.zeros(count) if given is None else np.nan_to_num(given)
        if given is None and times.min() < EPOCH_SIZED and starts_late(times):
            start = np.full(count, times.min())
            origin = start if count == 1 or times.min() > np.ptp(times) else origin
            table.notes.append(
                f"No start was given, and the time from 0 to the first event is far too long for "
                f"chance, so windows start at that event, {times.min():g} "
                f"({table.location(int(np.nanargmin(table[TIME])))}). Give start= if that is wrong."
            )
        elif given is None and binned and 0 < times.min() < EPOCH_SIZED:
            start = np.full(count, times.min())  # Nothing was counted before the first bin.
        elif given is None:
            check_zero_start(times, lowest, highest, table.notes)
        end = given_bound(table, "end", self._since_midnight("end"), count)
        if end is None or self.end == "last":
            end = assume_end(highest, start, [] if binned else table.notes)
        windows = Windows(start=start, end=end, origin=origin, phase=np.zeros(count), names=names)
        if period is None:
            return windows
        return periods.by_length(table, windows, self._in_unit("sequence", period))

    def _since_midnight(self, side: str) -> Any:
        """`start` or `end` for plain times, whose 0 is midnight if that is a time of day."""
        given = getattr(self, side)
        return given if (seconds := clock_seconds(given)) is None else self._in_unit(side, seconds)

    def _in_unit(self, option: str, seconds: float) -> float:
        if self.unit is None:
            raise ValueError(
                f"{option} {getattr(self, option)!r} needs to know what the plain times count: "
                "give unit"
            )
        return seconds / SECONDS[self.unit]

    def _dated_bound(self, side: str, span: cutting.Span, zeros: np.ndarray) -> np.ndarray | None:
        """(S,) `start` or `end`, if given. A time of day is read on each day's wall clock."""
        given = getattr(self, side)
        if (seconds := clock_seconds(given)) is None:
            return given_bound(self.table, side, given, len(zeros), self.clock)
        one_day = self.period is None and span.high <= span.midnight(span.low, 1)
        if self.period != SECONDS["day"] and not one_day:
            raise ValueError(
                f"{side} can be a time of day only where each sequence is a day, got {given!r}: "
                "give sequence 'day', or name the hours that were not observed in unobserved"
            )
        dates = self.clock.local(zeros).astype("M8[D]")
        instants = self.clock.instants(dates + np.timedelta64(round(seconds * 1e6), "us"))
        return (instants - zeros) / span.unit

    def _periods(
        self, span: cutting.Span, seconds: float
    ) -> tuple[list[str], np.ndarray, np.ndarray]:
        length = np.timedelta64(round(seconds * 1e6), "us")
        local = self.clock.local(self.table[TIME])[self.table.is_event]
        untimed = len(local) > 1 and (local == local.astype("M8[D]")).all()
        if length <= DAY and untimed and self.counts is None:
            raise ValueError(
                f"sequence {self.sequence!r} needs times of day, and every event is at 00:00: add "
                "the column with the time to time, or use weeks or one long sequence"
            )
        return periods.by_calendar(self.table, span, length, self.weekdays)

    def _dated_windows(self, unit: str) -> Windows:
        """The windows of dated events. Also turns TIME into the time since each sequence's zero."""
        table, period, binned = self.table, self.period, self.counts is not None
        calendar = period is not None
        if self.weekdays and (period is None or 86_400_000_000 % round(period * 1e6)):
            raise ValueError(
                f"weekdays needs sequence to be 'day' or to divide one, got {self.sequence!r}"
            )
        step = np.timedelta64(round(SECONDS[unit] * 1e6), "us")
        span = cutting.observed_span(table, self.since, self.until, self.clock, step, binned=binned)
        names: list[str] | None
        if period is not None:
            names, zeros, ends = self._periods(span, period)
        else:
            table[SEQUENCE], names = self._by_id(table)
            zeros = np.full(len(names or [0]), span.midnight(span.low))
            ends = np.full(len(zeros), span.high)
        first, last = (self._dated_bound(side, span, zeros) for side in ("start", "end"))
        if calendar or first is None:
            table.notes.extend(span.start_notes)
        if calendar or last is None:
            table.notes.extend(span.end_notes)
        if not calendar:
            cutting.note_assumed_window(table, span, first is None, last is None, len(zeros))
        own_zeros = not calendar and first is not None and first.dtype.kind == "M"
        if first is not None and own_zeros:
            zeros = np.where(np.isnat(first), zeros, first)

        def elapsed(bound: np.ndarray) -> np.ndarray:
            return bound if bound.dtype.kind == "f" else (bound - zeros) / step

        # A window that is given reaches only as far as the record is known to.
        start, end = elapsed(np.maximum(zeros, span.low)), elapsed(np.minimum(ends, span.high))
        if first is not None:
            start = np.fmax(elapsed(first), start if calendar or self.since else -np.inf)
            start = np.nan_to_num(start, neginf=0.0)
        if last is not None and self.end == "last":
            end = assume_end(np.nan_to_num(elapsed(last), nan=-np.inf), start, table.notes)
        elif last is not None:
            end = np.fmin(elapsed(last), end if calendar or self.until else np.inf)
        table[TIME] = (table[TIME] - zeros[table[SEQUENCE]]) / step
        clipped = (zeros < span.low) | (ends > span.high) if calendar else bool(self.since)
        return Windows(
            start=start,
            end=end,
            origin=np.zeros(len(zeros)) if calendar or own_zeros else start,
            phase=span.phase(zeros),
            epoch=(zeros - np.datetime64(0, "us")) / np.timedelta64(1, "s"),
            names=names,
            observed=(end > start) | np.logical_not(clipped),
        )
