"""Tables of counts, in which a row stands for so many events in one bin of time."""

from __future__ import annotations

import dataclasses

import numpy as np
import torch
from torch.nn.functional import pad

from torch_sgphp.data.columns.numbers import read_numbers
from torch_sgphp.data.files import limits
from torch_sgphp.data.files.table import MARK, Table
from torch_sgphp.data.resolution import bin_widths
from torch_sgphp.data.rounding import moved_to
from torch_sgphp.data.sequences import EventSequences

COUNT = "\0count"  # They travel as a mark of this name, until `expand`.


def read_counts(table: Table, name: str) -> None:
    column = table.require("counts", name)
    table[MARK + COUNT] = counts = np.where(table.is_event, read_numbers(table, column), 0)
    whole = (counts >= 0) & (counts == np.floor(counts))
    table.reject(~whole, [column], "is not a whole number from 0 up")
    total = min(table[MARK + COUNT].sum(), 1e18)
    limits.check_limit(f"The sum of {column}", "events", int(total), limits.MAX_ROWS)
    if not total:
        raise ValueError(
            f"there are no events in {table.files[0].name}: {column} is 0 in every row"
        )


def expand(data: EventSequences, seed: int | None, *, open_end: bool) -> EventSequences:
    """One event for each that was counted. A bin begins at its row's time.

    Args:
        seed: for spreading them evenly over their bins. None leaves them at its beginning.
        open_end: no end was given, so each window goes on to that of its last bin.
    """
    index, clock = data.sequence_index, data.times + data.phase[data.sequence_index]
    if data.epoch is not None and (data.epoch != data.epoch[0]).any():
        clock = clock.round(decimals=9)
    if (widths := bin_widths(clock.numpy())) is None:
        raise ValueError("counts needs rows at two times or more, to tell how wide a bin is")
    width, end = torch.from_numpy(widths), data.end
    if open_end:
        end = end.scatter_reduce(0, index, data.times + width, "amax")
    counts = data.marks[COUNT].long()
    row = torch.repeat_interleave(counts)
    data = dataclasses.replace(
        data, end=end, offsets=pad(counts.cumsum(0), (1, 0))[data.offsets], **data.events_at(row)
    )
    del data.marks[COUNT]
    if seed is None:
        return data
    room = width[row].minimum(end[index[row]] - data.times).numpy()
    note = (
        f"Each row's events were spread at random over its bin, of about {np.median(room):.4g}"
        f"{f' {data.unit}s' if data.unit else ''} (seed {seed}), so shorter excitation is lost."
    )
    times = data.times.numpy() + np.random.default_rng(seed).random(len(room)) * room
    return moved_to(dataclasses.replace(data, notes=(*data.notes, note)), times)
