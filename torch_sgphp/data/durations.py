"""Lengths of time as users write them: a number in the data's unit, "3h", or a timedelta."""

import datetime
import re
from typing import Any

from torch_sgphp.data.checks import positive
from torch_sgphp.data.units import SECONDS

Duration = float | str | datetime.timedelta

YEAR = 365.2425 * SECONDS["day"]
_SHORT = {
    "millisecond": ("ms",),
    "second": ("s", "sec", "secs"),
    "minute": ("m", "min", "mins"),
    "hour": ("h", "hr", "hrs"),
    "day": ("d",),
    "week": ("w",),
}
_WORDS = {word: SECONDS[u] for u, short in _SHORT.items() for word in (u, f"{u}s", *short)}
_WORDS |= dict.fromkeys(("y", "yr", "year", "years"), YEAR)
_PART = r"((?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?) ?([a-z]+)"
_LONGEST = 100  # characters


def seconds_in(value: Any) -> float | None:
    """The seconds in "90min", "1h 30m", "2 days" or any timedelta. Anything else gives None."""
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(seconds=1)
    if type(value).__name__ == "timedelta64":  # NumPy's, which this module must not import
        return float(value / type(value)(1, "s"))
    # To pandas, a capital M is a month, which has no fixed length.
    if not isinstance(value, str) or len(value) > _LONGEST or re.search(r"M\b", value):
        return None
    if not re.fullmatch(f"(?:{_PART} ?)+", text := value.strip().lower()):
        return None
    parts = re.findall(_PART, text)
    known = all(word in _WORDS for _, word in parts)
    return sum(float(number) * _WORDS[word] for number, word in parts) if known else None


def period_seconds(sequence: Any) -> float | None:
    """The seconds in each sequence, if the option `sequence` is a length such as "day" or "6h"."""
    return SECONDS.get(str(sequence)) or seconds_in(sequence)


def clock_seconds(value: Any) -> float | None:
    """The seconds since midnight of "16:00", "16:00:30" or a `datetime.time`; or else None."""
    if isinstance(value, datetime.time) and value.tzinfo is None:
        value = value.isoformat()
    pattern = r"(\d\d?):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?"
    if not isinstance(value, str) or not (found := re.fullmatch(pattern, value.strip())):
        return None
    seconds = 3600 * float(found[1]) + 60 * float(found[2]) + float(found[3] or 0)
    return seconds if seconds <= SECONDS["day"] else None


def checked(name: str, value: Any) -> Any:
    """Check a length of time. Returns a positive float, or a duration as storable text."""
    if (seconds := seconds_in(value)) is None:
        return positive(name, value, ", or a duration such as '3h'")
    if not 0 < seconds < float("inf"):
        raise ValueError(f"{name} must be a positive, finite length of time, got {value!r}")
    return str(value) if isinstance(value, str) else f"{seconds!r}s"


def in_unit(name: str, value: Any, unit: str | None) -> Any:
    """A duration as a number of `unit`. Anything else is returned as it is."""
    if (seconds := seconds_in(value)) is None:
        return value
    if unit is None:
        raise ValueError(
            f"{name} must be a number, as the time unit is not known; got {value!r}. To name the "
            "unit of plain times, give unit when reading them"
        )
    return seconds / SECONDS[unit]


def length(name: str, value: Any, unit: str | None) -> float:
    """Convert a positive number or a duration to a number of `unit`."""
    return in_unit(name, checked(name, value), unit)


def amount(value: float, unit: str | None, digits: int = 6) -> str:
    """Format a length of time as in "60 minutes", or as a bare number if the unit is not known."""
    text = f"{float(f'{value:.{digits}g}'):g}"
    return text + (f" {unit}{'' if text == '1' else 's'}" if unit else "")


def spoken_length(value: float, unit: str | None, digits: int = 4) -> str:
    """As `amount`, but in the largest of days, hours, minutes and seconds that it fills."""
    if unit is None:
        return amount(value, None, digits)
    seconds = value * SECONDS[unit]
    name = next((u for u in ("day", "hour", "minute") if seconds >= 0.999 * SECONDS[u]), "second")
    return amount(seconds / SECONDS[name], name, digits)
