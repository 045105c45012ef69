"""Recognise the usual names of time columns, and find the header in a grid of cells."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from torch_sgphp.data.files.table import Reading, header_key, numbered
from torch_sgphp.data.notes import counted
from torch_sgphp.data.text import from_csv

HEADER_WITHIN = 200  # Rows.
_PARTS = ("year", "month", "day", "hour", "minute", "second")
_DATED = re.compile(r"\d{1,4}[-/.](\d\d?|[A-Za-z]{3})[-/.]\d{1,4}|(.* )?\d\d?:\d\d:\d\d|\d\d?:\d\d")
_NUMBER = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)?")
_USUAL = [  # As header_key spells them.
    *(_PARTS[:count] for count in (6, 5)),
    ("date", "time"),
    ("crashdate", "crashtime"),
    *((name,) for name in ("timesincestart", "arrivaltimes", "timestamp", "timestamps")),
    *((name,) for name in ("datetime", "eventtime", "time", "times", "t")),
    _PARTS[:4],
    *(("date", *_PARTS[3:count]) for count in (6, 5, 4)),
    ("date",),
    _PARTS[:3],
]
_FIRST_NAMES = {names[0] for names in _USUAL}


def time_columns(names: Iterable[object], asked: Sequence[str]) -> list[str]:
    """Those of `names` that hold the time: the ones asked for, or else the usual ones, or none."""
    found = {header_key(name): str(name) for name in names}
    if not asked and _FIRST_NAMES.isdisjoint(found):
        return []
    for wanted in [[header_key(name) for name in asked]] if asked else _USUAL:
        if all(key in found for key in wanted):
            return [found[key] for key in wanted]
    return []


def find_header(rows: Sequence[Sequence[str]], asked: Sequence[str]) -> tuple[bool, int, int]:
    """Whether the header names the time, its number of names, and its index in `rows`.

    It is the fullest row that names the time or, failing that, the first of the usual fullness.
    """
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    numbered = all(name.isdigit() for name in asked) and bool(asked)  # as where there is no header
    naming = [i for i, row in enumerate(rows) if time_columns(row, asked)]
    naming = [i for i in naming if not (numbered and is_data(rows[i], rows[i + 1 : i + 2]))]
    if naming:
        index = max(naming, key=lambda i: filled[i])
        return True, filled[index], index
    usual = np.bincount([count for count in filled if count] or [0]).argmax()
    index = next((i for i, count in enumerate(filled) if count >= usual), 0)
    # R and pandas leave the first name blank, above the numbers of the rows.
    if (
        index
        and filled[index - 1] == usual - 1
        and is_data(rows[index], rows[index + 1 : index + 2])
    ):
        above = rows[index - 1]
        blank_first = len(above) < len(rows[index]) or not above[0].strip()
        if (
            blank_first
            and usual > 1 + (len(above) < len(rows[index]))
            and not is_data(above, rows[index : index + 1])
        ):
            index -= 1
    return False, int(usual), index


def below_header(
    name: str, header: Sequence[str], cells: pd.DataFrame, lines: np.ndarray, reading: Reading
) -> pd.DataFrame:
    """Name a grid of text whose first row is `header`; drop blank rows and repeats of it."""
    cells = cells.apply(lambda column: column.str.strip())
    names = [cell.strip() for cell in header] + [""] * (cells.shape[1] - len(header))
    keep = (cells != "").any(axis=1).to_numpy(dtype=bool, copy=True)
    if is_data(names, cells.iloc[1:2].to_numpy().tolist()):
        names = [str(i + 1) for i in range(len(names))]
        reading.notes.append(f"{name} has no header, so its columns are called 1, 2 and so on.")
    else:
        repeats = (cells == names).all(axis=1).to_numpy(dtype=bool)
        keep &= ~repeats
        keep[0] = False
        if repeats[1:].any():
            reading.notes.append(
                f"Left out {counted(repeats[1:].sum(), 'repeated header')} of {name}."
            )
    names = [from_csv(cell) for cell in names]
    named = [i for i, cell in enumerate(names) if cell]
    frame = cells.iloc[keep, named].set_axis([names[i] for i in named], axis=1)
    return numbered(frame, lines[keep])


def is_data(row: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Whether a first row holds a date or a time, or numbers wherever the row `below` does."""
    cells = [cell.strip() for cell in row]
    if time_columns(cells, []) or not any(cells):
        return False
    if cells[1:] and cells == ["", *map(str, range(len(cells) - 1))]:  # pandas' names for none
        return False
    if any(_DATED.match(cell) for cell in cells):
        return True
    numbers = [bool(_NUMBER.fullmatch(cell)) for cell in cells]
    under = [bool(_NUMBER.fullmatch(cell.strip())) for each in below for cell in each]
    alike = any(numbers) and numbers == under[: len(numbers)]
    return alike or all(number for number, cell in zip(numbers, cells, strict=True) if cell)
