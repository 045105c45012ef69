"""Read one sheet of an xlsx workbook."""

from __future__ import annotations

import io
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import openpyxl
import pandas as pd

from torch_sgphp.data.files.headers import (
    HEADER_WITHIN,
    below_header,
    find_header,
    is_data,
    note_rows_above,
)
from torch_sgphp.data.files.table import TEXT, Reading, header_key
from torch_sgphp.data.notes import listed

_SHEET_ROWS = 2**20  # As many as the format allows.


def read_workbook(name: str, content: bytes, reading: Reading) -> pd.DataFrame:
    """The rows below the header of the sheet asked for, or of the first that names the time."""
    with warnings.catch_warnings(action="ignore"):  # Of styles, which mean nothing here.
        try:
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        except Exception as error:  # A damaged workbook can raise nearly anything.
            raise _damaged(name, error) from None
        heads = {s.title: list(_rows(name, s, HEADER_WITHIN)) for s in book.worksheets}
        titles = [title for title, rows in heads.items() if any(map(any, rows))]
        if not titles:
            raise ValueError(f"{name} is empty")
        asked = [t for t in titles if header_key(t) == header_key(reading.sheet or t)]
        if not asked:
            raise ValueError(f"sheet must be one of {listed(titles)}, got {reading.sheet!r}")
        found = {title: find_header(heads[title], reading.time) for title in asked}
        title = max(found, key=lambda title: found[title][0])
        if len(asked) > 1:
            reading.notes.append(f"Read only sheet {title!r} of {name}, out of {listed(titles)}.")
        above = found[title][2]
        header = heads[title][above]
        note_rows_above(name, heads[title], above, reading)
        headless = is_data(header, heads[title][above + 1 : above + 2], reading.time)
        widest = heads[title][above:] if headless else [header]
        width = max(i for row in widest for i, cell in enumerate(row, 1) if cell)
        rows = itertools.islice(_rows(name, book[title], _SHEET_ROWS, width), above, None)
        cells = pd.DataFrame(list(rows), dtype=TEXT).fillna("")
    return below_header(name, header[:width], cells, np.arange(len(cells)) + above + 1, reading)


def _rows(name: str, sheet: Any, count: int, width: int | None = None) -> Iterator[list[str]]:
    """The first rows as text, in which dates and times take their ISO form."""
    sheet.reset_dimensions()  # Some programs write wrong ones.
    try:
        for row in itertools.islice(sheet.iter_rows(max_col=width, values_only=True), count):
            yield ["" if value is None else str(value) for value in row]
    except Exception as error:
        raise _damaged(name, error) from None


def _damaged(name: str, error: Exception) -> ValueError:
    return ValueError(f"{name} is not a readable xlsx workbook: {error}")
