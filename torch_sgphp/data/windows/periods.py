"""Cut one record into days, weeks or sequences of any other fixed length."""

from __future__ import annotations

import numpy as np

from torch_sgphp.data.files import limits
from torch_sgphp.data.files.table import SEQUENCE, TIME, Table
from torch_sgphp.data.notes import counted, listed
from torch_sgphp.data.wall_clock import keeps_to_wall_clock
from torch_sgphp.data.windows.bounds import Windows
from torch_sgphp.data.windows.coverage import DAY
from torch_sgphp.data.windows.cutting import MONDAY, Span

_NONE = np.timedelta64(0, "us")


def by_calendar(
    table: Table, span: Span, step: np.timedelta64, weekdays: bool
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Set each row's SEQUENCE to its period. Returns the periods' names, beginnings and ends."""
    table.keep(table.is_event)
    local, edges = _edges(span, step)
    # A record that ends on an edge has that instant as the end of its last window.
    index = np.minimum(np.searchsorted(edges, table[TIME], side="right"), len(edges) - 1) - 1
    kept = np.diff(edges) > _NONE  # A zone that moves may skip a date.
    if weekdays:
        kept &= np.is_busday(local[:-1].astype("M8[D]"))
    index = np.where(kept, kept.cumsum() - 1, -1)[index]
    if (index < 0).all():
        raise ValueError("weekdays leaves no events: all fall on Saturdays and Sundays")
    if (index < 0).any():
        table.notes.append(f"Left out {counted((index < 0).sum(), 'event')}, as weekdays asks.")
    table[SEQUENCE] = index
    table.keep(index >= 0)
    shown = next(u for u in ("D", "m", "s", "ms", "us") if step % np.timedelta64(1, u) == _NONE)
    names = np.array([str(x).replace("T", " ") for x in local[:-1][kept].astype(f"M8[{shown}]")])
    begins, ends = edges[:-1][kept], edges[1:][kept]

    word = period_name(step / np.timedelta64(1, "s"))
    if (partial := (begins < span.low) | (ends > span.high)).any() and step > DAY:
        table.notes.append(
            f"Partial {word}s have shorter windows: those of {listed([*names[partial]])}."
        )
    if (changed := ends - begins != step).any():
        longest = (ends - begins).max() / span.unit
        table.notes.append(
            f"The clocks change in the {word} of {listed([*names[changed]], 4)}. Times are elapsed "
            f"time, so those windows differ in length, and the longest is {longest:g}."
        )
    return names.tolist(), begins, ends


def period_name(seconds: float) -> str:
    """What messages call a sequence of this length."""
    return {86400.0: "day", 604800.0: "week"}.get(seconds, "sequence")


def _edges(span: Span, step: np.timedelta64) -> tuple[np.ndarray, np.ndarray]:
    """Where the periods meet, on the wall clock and as instants.

    They count from the first midnight, and weeks from a Monday. Whole days, and shifts such as 8
    hours, follow the wall clock when it changes. Any other length is elapsed time.
    """
    low, high = span.clock.local(np.array([span.low, span.high]))
    between = f"The time from {low.item():%Y-%m-%d} to {high.item():%Y-%m-%d}"
    seconds = step / np.timedelta64(1, "s")
    if on_wall := keeps_to_wall_clock(seconds):
        first = MONDAY if step % (7 * DAY) == _NONE else low.astype("M8[D]")
        first += (low - first) // (7 * DAY) * 7 * DAY
    else:
        first, low, high = span.midnight(span.low), span.low, span.high
    first = first + (low - first) // step * step
    count = max(1, -int((first - high) // step))
    limit = limits.MAX_PERIODS if step >= DAY else limits.MAX_SHORT_PERIODS
    limits.check_limit(between, f"{period_name(seconds)}s; choose since and until", count, limit)
    edges = first + step * np.arange(count + 1)
    return (edges, span.clock.instants(edges)) if on_wall else (span.clock.local(edges), edges)


def by_length(table: Table, whole: Windows, length: float) -> Windows:
    """Cut the one window of plain times at the multiples of `length`, and count TIME from those."""
    if len(whole.start) > 1:
        raise ValueError("sequence can be a length only for one long record, and this has several")
    low, high = whole.start[0], whole.end[0]
    first, last = np.floor(low / length + 1e-9), np.ceil(high / length - 1e-9)
    between, limit = f"The time from {low:g} to {high:g}", limits.MAX_SHORT_PERIODS
    limits.check_limit(between, "sequences; choose a longer one", last - first, limit)
    zeros = length * np.arange(first, max(last, first + 1))
    table.keep(table.is_event)
    table[SEQUENCE] = index = (np.searchsorted(zeros, table[TIME], side="right") - 1).clip(0)
    inside = (table[TIME] >= low) & (table[TIME] <= high)
    times = table[TIME] - zeros[index]
    table[TIME] = np.where(inside, times.clip(0, length), times)
    return Windows(
        start=(low - zeros).clip(0),
        end=np.minimum(high - zeros, length),
        origin=np.zeros(len(zeros)),
        phase=zeros,
        names=[f"{zero:.12g}" for zero in zeros],
    )
