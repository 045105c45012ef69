"""Place a table's rows on the time axes of the sequences that read them."""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd

from torch_sgphp.data.columns.labels import distinct, tidy
from torch_sgphp.data.columns.numbers import is_numeric
from torch_sgphp.data.columns.times import TimeReader
from torch_sgphp.data.files.table import SEQUENCE, TIME, Table
from torch_sgphp.data.flat import FlatSequences
from torch_sgphp.data.names import natural_order
from torch_sgphp.data.notes import counted, listed, quoted
from torch_sgphp.data.units import SECONDS

OTHER_READING = "\0other reading"  # TIME, but on the clock from after a change of the clocks.


@dataclasses.dataclass
class TimeAxis:
    """One time axis for the whole table, in the data's unit."""

    shift: np.ndarray  # (S,) time t of sequence s is t + shift[s] on it.
    clock: TimeReader
    zero: np.datetime64 | None = None  # The instant at 0, if the table has dates.
    unit: np.timedelta64 | None = None

    def measure(self, times: np.ndarray) -> np.ndarray:
        """Where values of TIME lie on the axis."""
        return times if self.zero is None else (times - self.zero) / self.unit


def choose_rows(data: FlatSequences, table: Table, column: str | None) -> np.ndarray:
    """Number the rows' groups in SEQUENCE, and drop those that no sequence reads.

    Returns each sequence's group, (S,).
    """
    if column is None:
        table[SEQUENCE] = np.zeros(len(table.frame), dtype=np.int64)
        return np.zeros(len(data), dtype=np.int64)
    positions = range(len(data)) if data.positions is None else data.positions.tolist()
    names = [tidy(str(name)) for name in data.names or positions]
    codes, found = distinct(table, column)
    own = pd.Index(found).get_indexer(pd.Index(names))
    if (own < 0).any():
        raise ValueError(
            f"sequence must name a column with rows for every sequence, and {column} has none for "
            f"{listed([names[s] for s in np.flatnonzero(own < 0)])}, only for "
            f"{listed(natural_order(found))}"
            + ("" if data.names else "; sequences with no names go by their place in the input")
        )
    used, groups = np.unique(own, return_inverse=True)
    table[SEQUENCE] = np.searchsorted(used, codes)
    table.keep(np.isin(codes, used))
    return groups


def read_times(
    data: FlatSequences, table: Table, columns: list[str], clock: TimeReader
) -> TimeAxis:
    """Set each row's TIME, and find the axis that the rows share with the sequences."""
    asked, source = clock.timezone, f"{', '.join(columns)} of {table.files[0].name}"
    clock.timezone = asked or data.timezone
    if data.epoch is None and len(columns) == 1 and is_numeric(table, columns[0]):
        clock.time_format = clock.time_format or "number"  # Even if they look like Unix times.
    if not clock.add_times(table, columns):
        if asked is not None:
            raise ValueError(f"timezone {asked!r} needs dates, and {source} holds plain numbers")
        if data.epoch is not None:
            plain = f"{source} holds plain numbers, read as {data.unit}s on each sequence's axis"
            advice = "If they stand for dates, give time_format, such as 'excel'"
            if table[TIME].min() > float(data.end.max()):
                raise ValueError(f"{plain}, and all lie past the windows. {advice}")
            table.notes.append(f"{plain}. {advice}.")
        return TimeAxis(np.zeros(len(data)), clock)
    if data.epoch is None or data.unit is None:
        raise ValueError(
            f"{source} holds dates, and the events have none: give the table's times as numbers "
            "on the events' axis, or read the events from dates"
        )
    if data.timezone is None and clock.timezone is not None:
        raise ValueError(
            f"{source} is in the zone {quoted(clock.timezone)}, and the events have no zone to "
            "line it up with: give read_events a timezone"
        )
    if clock.timezone is not None:
        _tell_repeats_apart(table, columns, clock)
    epoch, unit = data.epoch.cpu().numpy(), SECONDS[data.unit]
    zero = np.datetime64(round(epoch.min() * 1e6), "us")
    step = np.timedelta64(round(unit * 1e6), "us")
    return TimeAxis((epoch - epoch.min()) / unit, clock, zero, step)


def _tell_repeats_apart(table: Table, columns: list[str], clock: TimeReader) -> None:
    """Where rows run through a repeated hour twice, move the second run to after the change."""
    if not table.frame.duplicated([SEQUENCE, TIME]).any():
        return
    other = dataclasses.replace(clock, fold=1).read(table.without_notes(), columns)
    table[OTHER_READING] = other
    times = table[TIME].copy()
    for group in np.unique(table[SEQUENCE][other > times]):
        rows = np.flatnonzero(table[SEQUENCE] == group)
        rows = rows[::-1] if times[rows[0]] > times[rows[-1]] else rows
        again = np.append(False, times[rows[1:]] <= np.maximum.accumulate(times[rows[:-1]]))
        moved = np.where(again, other[rows], times[rows])
        if (moved[1:] > moved[:-1]).all():  # Otherwise, the order of rows tells nothing.
            times[rows] = moved
    if count := (times != table[TIME]).sum():
        table.notes.append(
            f"By the order of rows, {counted(count, 'repeated time')} came after the clocks were "
            "set back, and had the later clock instead."
        )
    table[TIME] = times
