"""What the clocks of a time zone show. Instants are Unix seconds."""

import bisect
import datetime
import functools
import math

import numpy as np

from torch_sgphp.data.units import SECONDS, find_zone

_DAY = int(SECONDS["day"])
_BLOCK = 400 * _DAY  # The changes of a zone are looked up, and remembered, this much at a time.
_UNIX = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)


def fits_days(seconds: float) -> bool:
    """Whether this length is a whole number of days, or a day is a whole number of it."""
    ratio = max(seconds / _DAY, _DAY / seconds)
    return abs(ratio - round(ratio)) < 1e-6


def keeps_to_wall_clock(seconds: float) -> bool:
    """Whether steps of this length follow the wall clock, as days and 8-hour shifts do."""
    return fits_days(seconds) and seconds > 1.001 * SECONDS["hour"]


def utc_offsets(timezone: str | None, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """(n,) instants, `low` and each later change of the clocks up to `high`; and their offsets.

    The wall clock shows the instant plus the offset.
    """
    if timezone is None:
        return np.array([low], dtype=np.float64), np.zeros(1)
    blocks = range(int(low // _BLOCK), int(high // _BLOCK) + 1)
    changes = [at for block in blocks for at in _changes(timezone, block) if low < at <= high]
    offsets = [_offset(timezone, math.floor(at)) for at in (low, *changes)]
    return np.array([low, *changes], dtype=np.float64), np.array(offsets)


def wall_steps(
    timezone: str | None, low: float, high: float, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """Cut the time from `low` to `high` wherever the wall clock enters another multiple of `step`.

    Returns:
        The (n,) instants at which the parts begin, and which multiple each lies in, from 1970.
    """
    begins, offsets = utc_offsets(timezone, low, high)
    instants, multiples = [], []
    for begin, end, offset in zip(begins, [*begins[1:], high], offsets, strict=True):
        counts = np.arange(math.floor((begin + offset) / step), math.ceil((end + offset) / step))
        instants.append(np.maximum(counts * step - offset, begin))
        multiples.append(counts)
    return np.concatenate(instants), np.concatenate(multiples)


def _offset(timezone: str, instant: int) -> float:
    date = (_UNIX + datetime.timedelta(seconds=instant)).astimezone(find_zone(timezone))
    return (date.utcoffset() or datetime.timedelta()).total_seconds()


@functools.cache
def _changes(timezone: str, block: int) -> tuple[int, ...]:
    """The instants in one block at which the UTC offset changes, by bisection within each day."""
    days = range(block * _BLOCK, (block + 1) * _BLOCK + 1, _DAY)
    offsets = [_offset(timezone, day) for day in days]
    return tuple(
        day + bisect.bisect(range(_DAY), False, key=lambda s: _offset(timezone, day + s) != before)
        for day, before, after in zip(days, offsets, offsets[1:], strict=False)
        if before != after
    )
