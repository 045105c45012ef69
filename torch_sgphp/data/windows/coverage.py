"""Judge from the events themselves when observation began and ended."""

from __future__ import annotations

import numpy as np

DAY = np.timedelta64(1, "D")
_NOTABLE_COUNT = 10.0  # An empty stretch is evidence once it should have held this many events.


def edge_is_partial(day: np.ndarray, seconds: np.ndarray) -> bool:
    """Whether the first day begins too late to have been observed from midnight.

    Args:
        day: (N,) each event's day, counted from the first.
        seconds: (N,) its time since midnight. Mirror both to ask about the last day.
    """
    first, days = seconds[day == 0].min(), int(day.max())
    if days == 0:  # Judged by its own mean rate, which a quiet night falls well short of.
        return bool((len(day) - 1) * first > 4 * _NOTABLE_COUNT * np.ptp(seconds) > 0)
    earlier = np.bincount(day[seconds < first], minlength=days + 1)[1:]
    usual, quiet = np.quantile(earlier, [0.5, 0.1])
    return bool((usual >= _NOTABLE_COUNT and quiet >= 3) or (days >= 20 and earlier.min() >= 2))
