"""Format times for users."""

import math

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.data.units import SECONDS


def spoken(
    data: EventSequences, sequence: int, time: float, detail: float = math.inf, digits: int = 10
) -> str:
    """A time as the user would write it: a date if the input had dates, or else a number.

    Args:
        detail: a length of time to resolve, even if whole seconds or `digits` cannot.
    """
    if data.epoch is None:
        needed = math.ceil(math.log10(abs(time) / detail + 1)) + 1
        return f"{time:.{min(max(digits, needed), 17)}g}"
    return data.to_date(sequence, time).isoformat(" ", timespec(detail * SECONDS[str(data.unit)]))


def timespec(seconds: float) -> str:
    """The `timespec` of `isoformat` that resolves this many seconds."""
    return "seconds" if seconds >= 1 else "milliseconds" if seconds >= 1e-3 else "microseconds"
