"""Convert between a sequence's own times and the dates that users write."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sgphp.data.durations import clock_seconds, in_unit
from torch_sgphp.data.flat import FlatSequences
from torch_sgphp.data.notes import announce
from torch_sgphp.data.units import SECONDS, find_zone

_LONGEST_DAY = 25 * SECONDS["hour"] + 1
_SHORTEST_DAY = 2 * SECONDS["hour"]  # In a shorter window, "05:30" probably means minutes.
_MONDAY = "2001-01-01T00:00:00"


def time_in(data: FlatSequences, name: str, when: Any) -> Tensor:
    """Convert `when` to (S,) times, on each sequence's own axis. Arrays keep their shape.

    Args:
        when: a number or one for each sequence; a date; a time of day such as "16:00"; or a
            duration since t = 0, such as "3h".
    """
    if (seconds := clock_seconds(when)) is not None:
        return _time_of_day(data, name, when, seconds)
    when = in_unit(name, when, data.unit)
    if not isinstance(when, str | datetime.date | np.datetime64):
        given = torch.as_tensor(when, dtype=torch.float64, device=data.device)
        return given if given.dim() else given.repeat(len(data))
    if data.epoch is None or data.unit is None:
        raise ValueError(f"{name} must be a number, as the events have no dates; got {when!r}")
    try:
        date = datetime.datetime.fromisoformat(str(when))
    except ValueError:
        raise ValueError(
            f"{name} must be a number, a date such as 2013-01-28 or 2013-01-28T17:30, a time of "
            f"day such as 17:30, or a duration such as 3h; got {when!r}"
        ) from None
    if date.utcoffset() and data.timezone is None:
        announce([f"{name} has a UTC offset, and the events have no zone: they count as UTC."])
    if date.tzinfo is None:
        date = date.replace(tzinfo=find_zone(data.timezone or "UTC"))
    return (date.timestamp() - data.epoch) / SECONDS[data.unit]


def on_wall_clock(data: FlatSequences, sequence: Tensor, day: Tensor, seconds: float) -> Tensor:
    """(n,) when the clocks show so many seconds past midnight, on days counted from 1970."""
    assert data.epoch is not None and data.unit is not None
    days, inverse = day.unique(return_inverse=True)
    unix = datetime.datetime(1970, 1, 1, tzinfo=find_zone(data.timezone or "UTC"))
    stamps = [(unix + datetime.timedelta(d, seconds)).timestamp() for d in days.tolist()]
    return (data.start.new_tensor(stamps)[inverse] - data.epoch[sequence]) / SECONDS[data.unit]


def _time_of_day(data: FlatSequences, name: str, when: Any, seconds: float) -> Tensor:
    """(S,) that time on each sequence's first day. Without dates, t = 0 is midnight."""
    elapsed = seconds / SECONDS[data.unit] if data.unit else None
    longest = data.end - (data.start if data.epoch is not None else 0)
    if elapsed is None or (longest * SECONDS[str(data.unit)] > _LONGEST_DAY).any():
        raise ValueError(
            f"{name} can be a time of day only where each sequence is a day, in a known unit; "
            f"got {when!r}. Give a {'number' if data.epoch is None else 'date with the time'}"
        )
    if data.epoch is None:
        last = float(data.end.max())
        if elapsed > last and last * SECONDS[str(data.unit)] < _SHORTEST_DAY:
            raise ValueError(f"{name} {when!r} is hours and minutes: give a duration, as in '5min'")
        return torch.full_like(data.start, elapsed)
    starts = (data.to_date(s, t) for s, t in enumerate(data.start.tolist()))
    days = [start.toordinal() - datetime.date(1970, 1, 1).toordinal() for start in starts]
    each = torch.arange(len(data), device=data.device)
    return on_wall_clock(data, each, each.new_tensor(days), seconds)


def points_in(name: str, x: Any, unit: str | None) -> Any:
    """Times or lags as numbers of `unit`, from durations and times of day too."""
    if isinstance(x, Tensor):
        return x
    values = np.asarray(x)
    if are_dates(values):
        raise ValueError(
            f"{name} must be numbers, times of day such as '16:00' or durations such as '3h', and "
            f"cannot be dates; got {values.flat[0]}"
        )
    if values.dtype.kind == "U":  # Numbers beside text must stay numbers.
        values = np.asarray(x, dtype=object)
    if values.dtype.kind in "Om":
        seconds = ((clock_seconds(value), value) for value in values.flat)
        found = [in_unit(name, v if s is None else f"{s}s", unit) for s, v in seconds]
        values = np.reshape(np.array(found, dtype=object), values.shape)
    try:
        return np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numbers, or durations such as '3h'; got {x!r}") from None


def times_in(data: FlatSequences, name: str, x: Any) -> Any:
    """As `points_in`; and n dates give (S, n) times, on each sequence's own axis."""
    if isinstance(x, Tensor) or not are_dates(values := np.asarray(x)):
        return points_in(name, x, data.unit)
    return torch.stack([time_in(data, name, date) for date in values.flat], 1)


def whole_dates(name: str, given: Any) -> tuple[str, ...]:
    """One date or several, as sorted text such as "2013-01-28"."""
    found = set()
    several = isinstance(given, Iterable) and not isinstance(given, str)
    for value in given if several else [] if given is None else [given]:
        try:
            date = datetime.datetime.fromisoformat(str(value))
        except ValueError:
            date = None
        if date is None or date.time() != datetime.time():
            raise ValueError(f"{name} must be whole dates, such as 2013-01-28; got {value!r}")
        found.add(date.date().isoformat())
    return tuple(sorted(found))


def are_dates(values: np.ndarray) -> bool:
    first = values.flat[0] if values.size else None
    written = isinstance(first, str) and re.match(r"\d{4}-\d\d-\d\d", first)
    return bool(written) or isinstance(first, datetime.date | np.datetime64)


def clock_zero(data: FlatSequences, zero: Tensor, period: float | None) -> dict[str, Any] | None:
    """The calendar date at the (S,) times `zero`, for labelling axes; None if sequences differ.

    Returns:
        Plain data: one such `date`, its `timezone`, and the `cycle` within which they agree,
        "day" or "week". With no cycle it is that very date.
    """
    if data.epoch is None or data.unit is None or not len(data):
        return None
    unit = SECONDS[data.unit]
    shown = ((data.phase + zero) * unit).round()
    date = data.to_date(0, zero[0]) + datetime.timedelta(milliseconds=1)
    found = {"date": date.isoformat(timespec="seconds"), "timezone": data.timezone}
    for cycle in ("day", "week"):
        periods = SECONDS[cycle] / unit / period if period else 0.0
        if round(periods) >= 1 and abs(periods - round(periods)) < 1e-6:
            return {"date": _MONDAY, "timezone": None, "cycle": cycle}
    if not (data.epoch + zero * unit).round().diff().any():
        return found | {"cycle": None}
    long = float((data.end - zero).max()) * unit > _LONGEST_DAY
    for cycle in () if period else ("week", "day") if long else ("day",):
        if not (shown % SECONDS[cycle]).diff().any():
            monday = datetime.datetime.fromisoformat(_MONDAY)
            date = monday + datetime.timedelta(seconds=float(shown[0]) % SECONDS[cycle])
            return {"date": date.isoformat(), "timezone": None, "cycle": cycle}
    return None


def on_clock(clock: dict[str, Any], time: float, unit: str) -> datetime.datetime:
    """The date at which a clock from `clock_zero` reads `time`."""
    date = datetime.datetime.fromisoformat(clock["date"])
    date += datetime.timedelta(seconds=round(time * SECONDS[unit], 6))
    return date.astimezone(find_zone(clock["timezone"])) if clock["timezone"] else date


def moment(data: FlatSequences, sequence: int, time: float | Tensor) -> str:
    """Describe a time for a message, as in "at 2013-01-28 17:30:00"."""
    if data.epoch is not None and data.unit is not None:
        date = data.to_date(sequence, time) + datetime.timedelta(milliseconds=1)
        return f"at {date.isoformat(' ', 'seconds')}"
    return f"at time {float(time):g} of sequence {data.names[sequence] if data.names else sequence}"
