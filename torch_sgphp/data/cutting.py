"""Cut rows into sequences, and give each sequence its window."""

from __future__ import annotations

import dataclasses
import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from torch_sgphp.data import limits
from torch_sgphp.data.coverage import DAY, edge_is_partial, gap_notes
from torch_sgphp.data.labels import encode
from torch_sgphp.data.notes import counted, listed
from torch_sgphp.data.table import FILE, RECORD, Table, header_key
from torch_sgphp.data.times import TimeReader

_MONDAY = np.datetime64("1970-01-05")


@dataclasses.dataclass
class Span:
    """The instants between which events were observed, and how to measure time in between."""

    low: np.datetime64
    high: np.datetime64
    clock: TimeReader
    unit: np.timedelta64

    def midnight(self, instant: np.datetime64, days: int = 0) -> np.datetime64:
        """The local midnight that begins an instant's day, or one some days later."""
        date = self.clock.local(np.array([instant])).astype("M8[D]") + days
        return self.clock.instants(date.astype("M8[us]"))[0]

    def phase(self, zeros: np.ndarray) -> np.ndarray:
        """The local time since Monday 00:00 at each instant."""
        return (self.clock.local(zeros) - _MONDAY) % (7 * DAY) / self.unit


def parse_bound(option: str, value: object, clock: TimeReader) -> np.datetime64 | None:
    """The instant of `since` or `until`. A bare date for `until` includes that day."""
    if value is None:
        return None
    try:
        stamp = datetime.datetime.fromisoformat(text := str(value).strip())
    except ValueError:
        raise ValueError(
            f"{option} must be a date such as 2013-01-31 or 2013-01-31 18:00, got {value!r}"
        ) from None
    if stamp.tzinfo is not None:
        if clock.timezone is None:
            raise ValueError(f"{option} has a UTC offset, {text}, but the events have no timezone")
        return np.datetime64(stamp.astimezone(datetime.UTC).replace(tzinfo=None), "us")
    stamp += datetime.timedelta(days=option == "until" and len(text) <= 10)
    return clock.instants(np.array([stamp], dtype="M8[us]"))[0]


def observed_span(
    instants: np.ndarray,
    since: np.datetime64 | None,
    until: np.datetime64 | None,
    clock: TimeReader,
    unit: np.timedelta64,
    notes: list[str],
) -> Span:
    """From the first day's midnight to the last day's end, unless told or shown otherwise."""
    span = Span(instants.min(), instants.max(), clock, unit)
    local = clock.local(instants)
    dates = local.astype("M8[D]")
    day, seconds = (dates - dates.min()) // DAY, (local - dates) / np.timedelta64(1, "s")
    if since is not None:
        span.low = since
    elif edge_is_partial(day, seconds):
        notes.append(
            f"The first day looks partial, so it starts at its first event, {local.min().item()}. "
            "Give since to say when observation began."
        )
    else:
        span.low = span.midnight(span.low)
    if until is not None:
        span.high = until
    elif edge_is_partial(day.max() - day, 86400 - seconds) and seconds[local.argmax()] > 0:
        notes.append(
            f"The last day looks partial, so it ends at its last event, {local.max().item()}. "
            "Give until to say when observation ended."
        )
    else:
        span.high = span.midnight(span.high, 1)
    return span


def by_calendar(
    instants: np.ndarray, span: Span, period: str, weekdays: bool, notes: list[str]
) -> tuple[np.ndarray, list[str], np.ndarray, np.ndarray]:
    """Each event's day or week (-1 at weekends left out), and each one's name, start and end."""
    local = span.clock.local(instants)
    low, high = span.clock.local(np.array([span.low, span.high]))
    if period == "day" and len(local) > 1 and (local == local.astype("M8[D]")).all():
        raise ValueError(
            "sequence 'day' needs times of day, and every event is at 00:00: add the column with "
            "the time to time, or use weeks or one long sequence"
        )
    step, first = DAY * (7 if period == "week" else 1), low.astype("M8[D]")
    first -= (first - _MONDAY) % step
    count = int(np.ceil((high - first) / step))
    between = f"The time from {low.item():%Y-%m-%d} to {high.item():%Y-%m-%d}"
    limits.check_limit(between, f"{period}s; choose since and until", count, limits.MAX_PERIODS)
    dates = first + step * np.arange(count + 1)
    midnights = span.clock.instants(dates.astype("M8[us]"))
    index = np.searchsorted(midnights, instants, side="right") - 1
    kept = np.is_busday(dates[:-1]) if weekdays else np.ones(count, dtype=bool)
    kept &= np.diff(midnights) > np.timedelta64(0)  # A zone that moves may skip a date.
    index = np.where(kept, kept.cumsum() - 1, -1)[index]
    names = np.datetime_as_string(dates[:-1][kept])
    begins, ends = midnights[:-1][kept], midnights[1:][kept]

    notes += gap_notes(local[index >= 0], low, high, weekdays)
    if empty := len(names) - len(np.unique(index[index >= 0])):
        notes.append(f"Kept {counted(empty, period)} with no events, as observed and empty.")
    if (partial := (begins < span.low) | (ends > span.high)).any() and period == "week":
        notes.append(f"Partial weeks have shorter windows: those of {listed(names[partial])}.")
    if (changed := ends - begins != step).any():
        longest = (ends - begins).max() / span.unit
        notes.append(
            f"The clocks change in the {period} of {listed(names[changed], 4)}. Times are elapsed "
            f"time, so those windows differ in length, and the longest is {longest:g}."
        )
    return index, names.tolist(), begins, ends


def by_id(table: Table, column: str) -> tuple[np.ndarray, list[str]]:
    """Each row's sequence, and their names. RECORD and EasyTPP's ids start anew in each file."""
    files = table.frame[FILE].to_numpy()
    if column == RECORD:
        codes, records = pd.factorize(table.frame[RECORD], sort=True)
        names = [str(record) for record in records]
    else:
        codes, names = encode(table, column, "sequence")
    if len(table.files) == 1:
        return codes, names
    pairs, index = np.unique(files * len(names) + codes, return_inverse=True)
    if column != RECORD and header_key(column) != "seq idx":
        if len(pairs) > len(names):
            table.reading.notes.append(
                f"Rows of different files with the same {column} were joined."
            )
        return codes, names
    stems = [Path(file.name).name for file in table.files]
    stems = stems if len(set(stems)) == len(stems) else [file.name for file in table.files]
    return index, [f"{stems[p // len(names)]}:{names[p % len(names)]}" for p in pairs]


def assumed_window(
    low: np.datetime64, high: np.datetime64, start: object, end: object, several: bool
) -> str:
    """Say which ends of the window came from the dates of the events."""
    sides = [f"from {low.item()}"] * (start is None) + [f"until {high.item()}"] * (end is None)
    own = ", or start and end for a window per sequence" if several else ""
    return (
        f"{'Every' if several else 'The'} sequence is assumed to have been observed "
        f"{' '.join(sides)}. Give since and until to change that{own}."
    )
