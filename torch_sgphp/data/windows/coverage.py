"""Judge from the events themselves when observation began, ended and paused."""

from __future__ import annotations

import numpy as np

from torch_sgphp.data.notes import counted

DAY = np.timedelta64(1, "D")
_TELLING = 10.0  # A stretch with no events says something once it should have held this many.


def edge_is_partial(day: np.ndarray, seconds: np.ndarray) -> bool:
    """Whether the first day begins too late to have been observed from midnight.

    Args:
        day: (N,) each event's day, counted from the first.
        seconds: (N,) its time since midnight. Mirror both to ask about the last day.
    """
    first, days = seconds[day == 0].min(), int(day.max())
    if days == 0:  # Judged by its own mean rate, which a quiet night falls well short of.
        return bool((len(day) - 1) * first > 4 * _TELLING * np.ptp(seconds) > 0)
    earlier = np.bincount(day[seconds < first], minlength=days + 1)[1:]
    usual, quiet = np.quantile(earlier, [0.5, 0.1])
    return bool((usual >= _TELLING and quiet >= 3) or (days >= 20 and earlier.min() >= 2))


def gap_notes(
    local: np.ndarray, low: np.datetime64, high: np.datetime64, weekdays: bool
) -> list[str]:
    """Report stretches of [low, high] that are far too long to be empty by chance."""
    edges = np.concatenate([[low], np.sort(local), [high]])
    gaps = np.diff(edges) / DAY
    if weekdays:
        dates = edges.astype("M8[D]")
        gaps -= np.diff(dates) / DAY - np.busday_count(dates[:-1], dates[1:])
    # Nights and weekends are regular pauses, so a gap must also dwarf the week's usual longest.
    ranked = np.sort(gaps)[::-1]
    weeks = max(1, int(gaps.sum() // 14))
    usual = ranked[min(max(weeks, 2), len(ranked) - 1)]
    expected = gaps * len(local) / np.maximum(gaps.sum() - gaps, 1e-9)
    long = (gaps > max(3 * usual, 0.25)) & (expected > _TELLING + np.log(len(gaps)))
    if not long.any():
        return []
    i = int(np.where(long, gaps, 0).argmax())
    begin, end = (f"{edge.item():%Y-%m-%d %H:%M}" for edge in edges[i : i + 2])
    more = f", and in {counted(long.sum() - 1, 'shorter gap')}" if long.sum() > 1 else ""
    return [
        f"There are no events from {begin} to {end}{more}. That time counts as observed and quiet, "
        "which can pose as excitation: if records are missing, choose since and until to avoid it."
    ]
