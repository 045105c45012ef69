"""Read times by a `time_format`: a strptime pattern, or a kind of number, which may be guessed.

Each reader returns the (N,) times as written, and their UTC offsets in seconds if they have any.
"""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from torch_sgphp.data.columns.clock_numbers import (
    add_seconds,
    from_compact,
    from_excel,
    usual_range,
    without_codes,
)
from torch_sgphp.data.columns.digits import pattern_width, refuse_bare_digits
from torch_sgphp.data.columns.numbers import read_numbers
from torch_sgphp.data.files.table import Table

EPOCHS = {"epoch_s": 1.0, "epoch_ms": 1e3, "epoch_us": 1e6, "epoch_ns": 1e9}
_FIRST_UNIX, _LAST_UNIX = 6.3e8, 4.1e9  # seconds: in 1990, and in 2099
_FIRST_EXCEL_DAY, LAST_EXCEL_DAY = 20_000, 73_050  # in 1954, and in 2099


def from_pattern(
    table: Table, columns: list[str], pattern: str
) -> tuple[np.ndarray, np.ndarray | None]:
    """Read the columns, joined by spaces, with a strptime pattern."""
    patterns = pattern.split(" ")
    widths = map(pattern_width, patterns) if len(patterns) == len(columns) else [0] * len(columns)
    # A number has lost its leading zeros, and 81130 would be read as January 1981.
    text, *others = (
        cells.mask(cells.str.fullmatch("[0-9]+"), cells.str.pad(digits, "left", "0"))
        if digits
        else cells
        for cells, digits in zip(map(table.text, columns), widths, strict=True)
    )
    for other in others:
        text = text + " " + other
    zoned = "%z" in pattern.lower()
    try:
        found = pd.to_datetime(text, format=pattern, errors="coerce", utc=zoned)
    except (ValueError, re.error) as error:
        raise ValueError(f"time_format {pattern!r} is no pattern: {error}") from None
    stamps = pd.DatetimeIndex(found)
    return stamps.tz_localize(None).to_numpy("M8[us]"), np.zeros(len(text)) if zoned else None


def from_numbers(
    table: Table, column: str, form: str | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Read numbers as Unix times, day numbers or compact dates, or else keep them as they are."""
    numbers, notes = read_numbers(table, column), table.notes
    real = without_codes(numbers)
    known = real[~np.isnan(real)]
    if form is None and len(known):
        if (compact := from_compact(real)) is not None:
            notes.append(f"{column} was read as dates written without separators.")
            return compact, None
        if (known[:100] % 1 == 0).all():
            some = slice(None, None, len(numbers) // 2000 + 1)
            refuse_bare_digits(table.subset(some).text(column), real[some], column)
        low, high = usual_range(known)
        if table.reading.features:  # Catalogues have Unix times, and may begin before 1990.
            low = high
        fits = (k for k, n in EPOCHS.items() if _FIRST_UNIX < low / n <= high / n < _LAST_UNIX)
        if form := next(fits, None):
            numbers = real
            notes.append(
                f"{column} was read as Unix time ({form}). If wrong, give time_format 'number'."
            )
        elif _FIRST_EXCEL_DAY < low <= high < LAST_EXCEL_DAY:
            notes.append(
                f"{column} was read as plain numbers. If they are a spreadsheet's day numbers, "
                "give time_format 'excel'."
            )
    if form in EPOCHS:
        seconds = numbers / EPOCHS[form]
        return add_seconds(np.datetime64(0, "us"), seconds), np.zeros(len(seconds))
    return from_excel(numbers) if form == "excel" else numbers, None
