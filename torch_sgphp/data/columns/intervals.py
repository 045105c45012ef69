"""A column of the gaps between events, which are added up to give their times."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from torch_sgphp.data.columns.numbers import is_numeric, read_numbers
from torch_sgphp.data.files.table import TIME, Table, header_key
from torch_sgphp.data.notes import quoted

# Names as header_key spells them, which may end in a unit.
_GAP_NAMES = re.compile(
    r"(time|[a-z]+s)?since(last|prev)|inter-?(arrival|event|spike|occurrence)|timebetween"
    r"|(time)?gaps?(\W|$|in|ms|sec|min|hour|day)|(isi|iat|iei)s?(\W|$|ms)"
)
_POSSIBLE_GAP_NAMES = re.compile(r"delta|diff|interval|wait|^(dt|tau|lag)s?$")


def holds_gaps(table: Table, columns: list[str]) -> bool:
    """Whether the one time column is numeric, and is named as gaps between events are."""
    named = len(columns) == 1 and _GAP_NAMES.match(header_key(columns[0]))
    return bool(named) and is_numeric(table, columns[0])


def add_up(table: Table, columns: list[str], sequence: np.ndarray) -> None:
    """Replace the gaps by their running sums within each row's `sequence`, in the order of rows.

    No row can be skipped, since that would move all later events. A blank first gap is 0.
    """
    if len(columns) > 1:
        raise ValueError(f"time must name one column of gaps, got {columns}")
    gaps, column = read_numbers(table, columns[0]), columns[0]
    first = ~pd.Series(sequence).duplicated().to_numpy() & table.is_event
    blank = first & table.text(column).isin(["", "NA", "NaN", "nan"]).to_numpy(dtype=bool)
    gaps = np.where(blank | ~table.is_event, 0.0, gaps)
    if (bad := ~(gaps >= 0)).any() or table.reading.skipped:
        row = int(bad.argmax())
        cell = f"{table.location(row)}: {quoted(table.text(column).iloc[row])} in {column}"
        problem = f"{cell} is not a gap of 0 or more" if bad.any() else table.reading.first_skipped
        raise ValueError(f"{problem}. Correct it, since every later time depends on it")
    times = pd.Series(gaps).groupby(sequence).cumsum().to_numpy()
    table[column] = np.where(table.is_event, times, np.nan)
    zero = ", with 0 for a blank first gap" if blank.any() else ""
    table.notes.append(
        f"{column} was read as the gaps between events, and added up in the order of the rows"
        f"{zero}. If it holds the times themselves, give time_format 'number'."
    )


def note_likely_gaps(table: Table, column: str) -> None:
    """Add a note if plain times come in no order, and have the name or the skew of gaps."""
    times = table[TIME][table.is_event][:10_000]
    if len(times) < 10 or times.min() < 0 or not 0.3 < (np.diff(times) < 0).mean() < 0.7:
        return
    skewed = len(times) >= 30 and np.median(times) < 0.25 * times.max()
    if skewed or _POSSIBLE_GAP_NAMES.search(header_key(column)):
        table.notes.append(
            f"{column} was read as times, but looks like the gaps between events. If it is, give "
            "time_format 'gaps'."
        )
