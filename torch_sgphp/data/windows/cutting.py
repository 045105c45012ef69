"""Cut rows into sequences, and give each sequence its window."""

from __future__ import annotations

import dataclasses
import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from torch_sgphp.data.columns.labels import encode
from torch_sgphp.data.columns.times import TimeReader
from torch_sgphp.data.emptiness import outlying_dates
from torch_sgphp.data.files.table import FILE, RECORD, TIME, Table, header_key
from torch_sgphp.data.notes import counted
from torch_sgphp.data.windows.coverage import DAY, edge_is_partial

MONDAY = np.datetime64("1970-01-05")


@dataclasses.dataclass
class Span:
    """The instants between which events were observed, and how to measure time in between."""

    low: np.datetime64
    high: np.datetime64
    clock: TimeReader
    unit: np.timedelta64
    start_notes: list[str] = dataclasses.field(default_factory=list)
    end_notes: list[str] = dataclasses.field(default_factory=list)

    def midnight(self, instant: np.datetime64, days: int = 0) -> np.datetime64:
        """The local midnight that begins an instant's day, or one some days later."""
        date = self.clock.local(np.array([instant])).astype("M8[D]") + days
        return self.clock.instants(date.astype("M8[us]"))[0]

    def phase(self, zeros: np.ndarray) -> np.ndarray:
        """The local time since Monday 00:00 at each instant."""
        return (self.clock.local(zeros) - MONDAY) % (7 * DAY) / self.unit


def observed_span(
    table: Table,
    since: str | None,
    until: str | None,
    clock: TimeReader,
    unit: np.timedelta64,
    *,
    binned: bool,
) -> Span:
    """Find the time observed: by default, from the first day's midnight to the last day's end.

    Drops the rows outside `since` and `until`. Counts are observed from edge to edge of their bins.
    """
    low, high = _parse_bound("since", since, clock), _parse_bound("until", until, clock)
    instants = table[TIME][table.is_event]
    span = Span(instants.min(), instants.max(), clock, unit)
    local = clock.local(instants)
    dates = local.astype("M8[D]")
    day, seconds = (dates - dates.min()) // DAY, (local - dates) / np.timedelta64(1, "s")
    if low is not None:
        span.low = low
    elif binned:
        span.low = np.nanmin(table[TIME])
    elif edge_is_partial(day, seconds):
        span.start_notes.append(
            f"The first day looks partial, so it starts at its first event, {local.min().item()}. "
            "Give since to say when observation began."
        )
    else:
        span.low = span.midnight(span.low)
    if high is not None:
        span.high = high
    elif binned:
        span.high = np.nanmax(table[TIME])
    elif edge_is_partial(day.max() - day, 86400 - seconds) or _ends_at_midnight(day, seconds):
        span.end_notes.append(
            f"The last day looks partial, so it ends at its last event, {local.max().item()}. "
            "Give until to say when observation ended."
        )
    else:
        span.high = span.midnight(span.high, 1)

    outside = (table[TIME] < span.low) | ((table[TIME] >= span.high) & (high is not None))
    if (gone := int((outside & table.is_event).sum())) == len(instants):
        raise ValueError(
            f"since and until leave no events, got {since} and {until}; the events run from "
            f"{local.min().item()} to {local.max().item()}"
        )
    if gone:
        left = counted(gone, "event" if binned else "row")
        table.notes.append(f"Left out {left} outside the dates asked for.")
    table.keep(~outside)
    return span


def _ends_at_midnight(day: np.ndarray, seconds: np.ndarray) -> bool:
    """Whether the last day has only its first instant, though few events have that time."""
    rare = len(day) >= 20 and (seconds == 0).mean() < 0.2
    return bool(rare and day.max() and not seconds[day == day.max()].any())


def reject_strays(table: Table, columns: list[str], *, early: bool, late: bool) -> None:
    """Reject outlying dates, since a mistyped year would stretch the window over empty years."""
    events = table.is_event
    days = (table[TIME][events] - np.datetime64(0, "us")) / DAY
    if (lone := outlying_dates(days)).any() and np.ptp(days) > 2:
        low, high = (x.astype("M8[D]") for x in np.sort(table[TIME][events][~lone])[[0, -1]])
        events[events] = lone & np.where(days > np.median(days), late, early)
        problem = f"lies far from the other events, which run from {low} to {high}"
        table.reject(events, columns, f"{problem} (if it is right, give since and until)")
        if events.any():
            table.notes.append(
                f"Left out {counted(events.sum(), 'row')} far outside {low} to {high}, as bad. If "
                "those dates are right, give since and until."
            )


def _parse_bound(option: str, value: object, clock: TimeReader) -> np.datetime64 | None:
    """The instant of `since` or `until`. A bare date for `until` includes that day."""
    if value is None:
        return None
    try:
        stamp = datetime.datetime.fromisoformat(text := str(value).strip())
        stamp += datetime.timedelta(days=option == "until" and len(text) <= 10)
    except (ValueError, OverflowError):
        raise ValueError(
            f"{option} must be a date such as 2013-01-31 or 2013-01-31 18:00, got {value!r}"
        ) from None
    if stamp.tzinfo is None:
        return clock.instants(np.array([stamp], dtype="M8[us]"))[0]
    if clock.timezone is None:
        raise ValueError(f"{option} has a UTC offset, {text}, but the events have no timezone")
    return np.datetime64(stamp.astimezone(datetime.UTC).replace(tzinfo=None), "us")


def by_id(table: Table, name: str | None) -> tuple[np.ndarray, list[str] | None]:
    """Each row's sequence and their names, or None for one long sequence.

    Whole records, and EasyTPP's ids, are numbered anew in each file and so are never joined.
    """
    column = RECORD if RECORD in table.frame else table.find("seq_idx")
    if name is not None:
        column = table.require("sequence, unless a length such as '1h', 'day' or 'week',", name)
    if column is None:
        return np.zeros(len(table.frame), dtype=np.int64), None
    files = table[FILE]
    if column == RECORD:
        codes, records = pd.factorize(table.frame[RECORD], sort=True)
        names = [str(record) for record in records]
    else:
        codes, names = encode(table, column, "sequence")
    if len(table.files) == 1:
        return codes, names
    pairs, index = np.unique(files * len(names) + codes, return_inverse=True)
    if column != RECORD and header_key(column) != "seqidx":
        if len(pairs) > len(names):
            table.notes.append(f"Rows of different files with the same {column} were joined.")
        return codes, names
    stems = [Path(file.name).name for file in table.files]
    stems = stems if len(set(stems)) == len(stems) else [file.name for file in table.files]
    return index, [f"{stems[p // len(names)]}:{names[p % len(names)]}" for p in pairs]


def note_assumed_window(
    table: Table, span: Span, own_start: bool, own_end: bool, count: int
) -> None:
    """Add a note on the windows of sequences that take their start or their end from `span`."""
    instants = table[TIME][table.is_event]
    local = span.clock.local(instants)
    low, high = span.clock.local(np.array([span.low, span.high]))
    if sides := [f"from {low.item()}"] * own_start + [f"until {high.item()}"] * own_end:
        table.notes.append(
            f"{'Every' if count > 1 else 'The'} sequence is taken as observed {' '.join(sides)}. "
            f"If not, give since and until{', or start and end per sequence' * (count > 1)}."
        )
    if np.ptp(np.append(local - instants, low - span.low)):
        table.notes.append(
            f"The clocks of {span.clock.timezone} change during the record. Times are elapsed "
            "time, but a daily or weekly baseline follows the clocks."
        )
