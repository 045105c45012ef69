"""Tables of counts, in which a row stands for so many events in one bin of time."""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd

from torch_sgphp.data.columns.labels import distinct
from torch_sgphp.data.columns.numbers import read_numbers
from torch_sgphp.data.columns.times import TimeReader
from torch_sgphp.data.durations import spoken_length
from torch_sgphp.data.files import limits
from torch_sgphp.data.files.table import MARK, ROW, TIME, TYPE, Table
from torch_sgphp.data.resolution import bin_widths
from torch_sgphp.data.windows.coverage import DAY

_COUNT = "\0count"


def read_counts(table: Table, name: str) -> None:
    column = table.require("counts", name)
    table[_COUNT] = counts = np.where(table.is_event, read_numbers(table, column, whole=True), 0)
    whole = (counts >= 0) & (counts == np.floor(counts))
    table.reject(~whole, [column], "is not a whole number from 0 up")
    total = min(table[_COUNT].sum(), 1e18)
    limits.check_limit(f"The sum of {column}", "events", int(total), limits.MAX_ROWS)
    if not total:
        raise ValueError(
            f"there are no events in {table.files[0].name}: {column} is 0 in every row"
        )


def spread_counts(
    table: Table, clock: TimeReader, seed: int | None, unit: str | None, labels: list[str]
) -> None:
    """Give each counted event a row, before the record is cut in any way.

    The two edges of each bin stay in the table as rows that are no events, so that the windows
    reach them.

    Args:
        seed: for spreading the events evenly over their bins. None leaves them at the beginning.
        labels: columns that order the rows of one bin, so that their own order leaves no trace.
    """
    empty, rows = table.frame[~table.is_event], table.frame[table.is_event]
    table.frame = rows
    keys = [table[c] for c in sorted(rows.columns) if c in (TYPE, _COUNT) or c.startswith(MARK)]
    keys += [
        np.argsort(np.argsort(found))[codes]
        for codes, found in (distinct(table, c) for c in labels)
    ]
    rows = rows.iloc[np.lexsort([*keys, table[TIME]])]
    begins = rows[TIME].to_numpy()
    dated = begins.dtype.kind == "M"
    begins, ends = (
        _dated_bins(begins, clock, table.notes) if dated else (begins, begins + _widths(begins))
    )
    holes = begins[1:] - ends[:-1] > (ends - begins)[:-1] / 2
    if holes.any() and not rows[_COUNT].all():  # The table has rows for its zeros.
        after = dataclasses.replace(table, frame=rows).location(int(holes.argmax()))
        table.notes.append(
            f"Bins with no row, as after {after}, count as observed and empty. If they were not "
            "observed, name them in unobserved."
        )
    row = np.repeat(np.arange(len(rows)), rows[_COUNT].to_numpy(np.int64))
    times = begins[row]
    if seed is not None:
        times = times + np.random.default_rng(seed).random(len(row)) * (ends - begins)[row]
        usual = np.median(ends - begins)
        length = (usual / np.timedelta64(1, "s"), "second") if dated else (usual, unit)
        table.notes.append(
            f"Each row's events were spread at random over its bin, of about "
            f"{spoken_length(*length)} (seed {seed}), so shorter excitation is lost."
        )
    edges = (rows.assign(**{TIME: edge, ROW: -1}) for edge in (begins, ends))
    events = rows.iloc[row].assign(**{TIME: times})
    table.frame = pd.concat([events, *edges, empty], ignore_index=True)


def _dated_bins(
    times: np.ndarray, clock: TimeReader, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's bin, which begins at its time, unless all rows are the last days of months.

    Bins of whole months or days follow the calendar, and others elapsed time.
    """
    local = clock.local(times)
    months = local.astype("M8[M]")
    if (local + DAY == months + 1).all():
        notes.append("Every row is the last day of a month, so its bin was taken to end with it.")
        begins = months + 1 - np.rint(_widths(months.astype(np.int64))).astype(np.int64)
        return clock.instants(begins.astype("M8[us]")), clock.instants(local + DAY)
    for step in "MD":
        whole = local.astype(f"M8[{step}]")
        if (whole == local).all():
            ends = whole + np.rint(_widths(whole.astype(np.int64))).astype(np.int64)
            return times, clock.instants(ends.astype("M8[us]"))
    return times, times + np.rint(_widths((times - times[0]).astype(np.int64))).astype("m8[us]")


def _widths(begins: np.ndarray) -> np.ndarray:
    if (widths := bin_widths(begins)) is None:
        raise ValueError("counts needs rows at two times or more, to tell how wide a bin is")
    return widths
