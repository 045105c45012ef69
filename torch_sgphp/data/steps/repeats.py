"""Keep one row for each time, and explain rows that disagree."""

from __future__ import annotations

import numpy as np
import pandas as pd

from torch_sgphp.data.columns.labels import distinct
from torch_sgphp.data.files.table import SEQUENCE, TIME, Table
from torch_sgphp.data.notes import counted, quoted
from torch_sgphp.data.steps.placing import OTHER_READING


def sort_rows(table: Table, time: list[str], values: dict[str, np.ndarray]) -> None:
    """Sort rows by group and time, and drop repeats. `values` are in the order before that."""
    order = np.lexsort((table[TIME], table[SEQUENCE]))
    table.frame = table.frame.iloc[order]
    repeats = table.frame.duplicated([SEQUENCE, TIME]).to_numpy()
    for name, column in values.items():
        here, before = column[order], np.roll(column[order], 1)
        differs = repeats & (here != before) & ~(np.isnan(here) & np.isnan(before))
        if differs.any():
            row = int(differs.argmax())
            when = " ".join(table.text(part).iloc[row] for part in time)
            raise ValueError(
                f"two rows at {when} have different values of {name} ({table.location(row - 1)}; "
                f"{table.location(row)}): {_advice(table, time, row)}"
            )
    if repeats.any():
        table.notes.append(f"Left out {counted(repeats.sum(), 'repeated row')}.")
    table.keep(~repeats)


def _advice(table: Table, time: list[str], row: int) -> str:
    if (column := _distinguishing_column(table, time)) is not None:
        value = quoted(table.text(column).iloc[row - 1]).replace("'", '"')
        return (
            f'choose some rows, as in where={{"{column}": {value}}}, or give each sequence its own '
            f'with sequence="{column}"'
        )
    pair = slice(row - 1, row + 1)
    if OTHER_READING in table.frame and (table[OTHER_READING] != table[TIME])[pair].any():
        return (
            "the clocks skipped or repeated that hour. Write the times with offsets or, if the "
            "table ignores daylight saving, give a fixed timezone such as 'UTC-05:00'"
        )
    return (
        "remove one, or choose rows with where= or sequence=. If the clocks were set back then, "
        "give read_events a timezone"
    )


def _distinguishing_column(table: Table, time: list[str]) -> str | None:
    """The column with the fewest values that, like a station's name, tells repeats apart."""
    keys, counts = table.frame[[SEQUENCE, TIME]], {}
    repeats = keys.duplicated().sum()
    for column in pd.Index(table.columns).drop_duplicates(keep=False).difference(time, sort=False):
        codes, found = distinct(table, column)
        left = keys.assign(codes=codes).duplicated().sum()
        # Any measurement tells a few stray repeats apart; a station's name recurs in many.
        if left <= repeats / 10 and len(found) <= len(keys) / 2 and repeats >= len(keys) / 4:
            counts[column] = len(found)
    return min(counts, key=counts.__getitem__, default=None)
