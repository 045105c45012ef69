"""Find the columns that hold the time, and tell what kind each is."""

from __future__ import annotations

import numpy as np

from torch_sgphp.data.columns.clock_numbers import (
    is_hhmm,
)
from torch_sgphp.data.columns.numbers import is_numeric, read_numbers
from torch_sgphp.data.files.headers import PARTS, nested_time_columns, time_columns
from torch_sgphp.data.files.table import Table, header_key
from torch_sgphp.data.notes import listed


def find_time(table: Table) -> list[str]:
    """The columns that hold the time: those asked for, the usual ones, or the only one."""
    usual = nested_time_columns if table.reading.nested else time_columns
    found = table.reading.time or usual(table.columns, [])
    if not found and len(table.columns) != 1:
        raise ValueError(
            f"time must name the column or columns with the time of each {table.reading.row}; "
            f"those of {table.files[0].name} are {listed(table.columns, 40)}"
        )
    columns = [table.require("time", name) for name in found or table.columns]
    # A date with times of its own needs no number beside it, as in the tables that we write.
    if not table.reading.time and [*map(header_key, columns)] == ["date", "time"]:
        head = table.subset(slice(100))
        own = head.text(columns[0]).str.extract(r"(\d:\d\d.*)")[0].nunique()
        if own > 2 and is_numeric(head, columns[1]):
            return columns[:1]
    parts = [] if table.reading.time or columns[1:] else time_columns(table.columns, PARTS[:3])
    if parts and (is_clock(table, columns[0]) or is_hhmm(table, columns[0])):
        return [*parts, *columns]
    return columns


def is_clock(table: Table, column: str) -> bool:
    """Whether a column holds times of day, such as 17:43, with no date."""
    head = table.subset(slice(100)).text(column)
    filled = head[head != ""]
    return bool(filled.str.fullmatch(r"\d\d?:\d\d[^/]{0,20}").sum() > len(filled) / 2)


def are_hours(table: Table, column: str) -> bool:
    """Whether a column beside the parts of a date holds hours, and not whole times of day."""
    if header_key(column) == "time" or table.frame[column].dtype.kind == "m":
        return False
    if not is_numeric(table, column):
        return False
    values = np.unique(read_numbers(table, column))
    return bool((values <= 24).sum() >= (values > 24).sum())
