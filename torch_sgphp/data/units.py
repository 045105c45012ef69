"""Time units and time zones."""

from __future__ import annotations

import datetime
import re
import zoneinfo

SECONDS = {
    "millisecond": 1e-3,
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": 86400.0,
    "week": 604800.0,
}
_SHORT = {"ms": "millisecond", "s": "second", "sec": "second", "min": "minute", "h": "hour"}


def find_unit(unit: str) -> str:
    """The key of `SECONDS` for a unit, which may be plural or abbreviated."""
    name = str(unit).strip().lower()
    name = _SHORT.get(name, name.removesuffix("s"))
    if name not in SECONDS:
        raise ValueError(f"unit must be one of {', '.join(SECONDS)}; got {unit!r}")
    return name


def find_zone(name: str) -> datetime.tzinfo:
    """The zone with an IANA name such as "Europe/Paris", or a fixed one such as "UTC+05:30"."""
    try:
        if fixed := re.fullmatch(r"(?:UTC)?([+-]\d\d:\d\d)", name):
            return datetime.timezone(datetime.datetime.strptime(fixed[1], "%z").utcoffset())  # type: ignore[arg-type]
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError, TypeError):
        raise ValueError(
            f"timezone must be a name such as 'America/New_York', 'UTC' or 'UTC+05:30', "
            f"got {name!r}"
        ) from None
