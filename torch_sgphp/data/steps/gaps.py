"""Find how long each row holds, and so where a table has gaps."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from torch_sgphp.data.files.table import SEQUENCE, TIME, Table
from torch_sgphp.data.steps.placing import TimeAxis

_JITTER = 0.05  # Steps that differ by this share are equal.
_PLAUSIBLE = 10  # An irregular table's last row may hold for this many of its longest steps.
_MONTH = np.timedelta64(2629746, "s")  # On average.
GAP, END = -1, -2


class Timeline(NamedTuple):
    """The table's rows, with one more wherever a gap begins and where each group ends."""

    times: np.ndarray  # (R,) on the axis
    rows: np.ndarray  # (R,) the position in the table, or GAP, or END
    offsets: np.ndarray  # (G + 1,) group g has offsets[g]:offsets[g + 1]

    @property
    def groups(self) -> np.ndarray:
        """(R,) the group of each."""
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))


def find_gaps(
    table: Table, axis: TimeAxis, low: np.ndarray, high: np.ndarray, *, single_days: bool
) -> Timeline:
    """Lay out sorted rows so that each group reaches from (G,) `low` to `high`, or further.

    With `single_days`, each row holds until the next midnight, and a gap follows the last one.
    """
    edges = np.searchsorted(table[SEQUENCE], np.arange(len(low) + 1))
    written, all_times, all_rows = table[TIME], [], []
    for first, last, start, end in zip(edges[:-1], edges[1:], low, high, strict=True):
        times = axis.measure(written[first:last])
        if single_days:
            later = axis.clock.local(written[first:last]) + np.timedelta64(1, "D")
            until = axis.measure(axis.clock.instants(later))
            end = max(end, 2 * until[-1] - times[-1])
        elif (regular := _regular_ends(written[first:last], axis, end)) is not None:
            until = regular
        else:
            until = _irregular_ends(times, end)
        gaps = until[until < np.append(times[1:], end)]
        gaps = np.append(gaps, start) if start < times[0] else gaps
        times = np.concatenate([times, gaps, [max(until[-1], end)]])
        rows = np.concatenate([np.arange(first, last), np.full(len(gaps), GAP), [END]])
        order = times.argsort(kind="stable")
        all_times.append(times[order])
        all_rows.append(rows[order])
    offsets = np.cumsum([0, *map(len, all_rows)])
    return Timeline(np.concatenate(all_times), np.concatenate(all_rows), offsets)


def _regular_ends(written: np.ndarray, axis: TimeAxis, end: float) -> np.ndarray | None:
    """Until when each row holds if most steps are equal: for one step, or until the next row."""
    if len(written) < 3:
        return None
    times = axis.measure(written)
    step = _usual_step(times)
    due = min(
        map(axis.measure, _next_due(written, axis)),
        key=lambda due: np.abs(times[1:] - due[:-1]).clip(max=step / 2).sum(),
    )
    late = times[1:] - due[:-1]
    equal = np.abs(late) <= _JITTER * step
    if equal.mean() <= 0.5:
        return None
    # No row is missing from a step that is only a little long.
    slack = np.abs(late[equal]).max() + 1e-9 * step
    last = end if due[-1] < end <= due[-1] + slack else due[-1]
    return np.append(np.where(late > step / 2, due[:-1], times[1:]), last)


def _next_due(written: np.ndarray, axis: TimeAxis) -> Iterator[np.ndarray]:
    """When the next row is due, if steps are months, time on the wall clock, or elapsed time."""
    step = _usual_step(written)
    if axis.zero is not None:
        local = axis.clock.local(written)
        if months := round(step / _MONTH):
            later = pd.DatetimeIndex(local) + pd.DateOffset(months=months)
            yield axis.clock.instants(later.to_numpy("M8[us]"))
        due = axis.clock.instants(local + _usual_step(local))
        yield np.where(due > written, due, written + step)
    yield written + step


def _irregular_ends(times: np.ndarray, end: float) -> np.ndarray:
    """Until when each row holds if rows are changes: the last does so to the windows' end."""
    if len(times) == 1:
        return np.maximum(times, end)
    plausible = 0 < end - times[-1] <= _PLAUSIBLE * np.diff(times).max()
    return np.append(times[1:], end if plausible else times[-1] + _usual_step(times))


def _usual_step(times: np.ndarray) -> np.ndarray:
    return np.sort(np.diff(times))[(len(times) - 2) // 2]
