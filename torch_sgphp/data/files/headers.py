"""Recognise the usual names of time columns, and find the header in a grid of cells."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from torch_sgphp.data.files.table import Reading, header_key, numbered
from torch_sgphp.data.notes import counted
from torch_sgphp.data.text import from_csv

HEADER_WITHIN = 200  # Rows.
PARTS = ("year", "month", "day", "hour", "minute", "second")
_DATED = re.compile(r"\d{1,4}[-/.](\d\d?|[A-Za-z]{3})[-/.]\d{1,4}|(.* )?\d\d?:\d\d:\d\d|\d\d?:\d\d")
_NUMBER = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)?")
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "?", "\\n"}
_USUAL = [  # As header_key spells them.
    *(PARTS[:count] for count in (6, 5)),
    ("date", "time"),
    ("crashdate", "crashtime"),
    *((name,) for name in ("timesincestart", "arrivaltimes", "timestamp", "timestamps")),
    *((name,) for name in ("datetime", "eventtime", "time", "times", "t")),
    PARTS[:4],
    *(("date", *PARTS[3:count]) for count in (6, 5, 4)),
    ("date",),
    PARTS[:3],
    *((name,) for name in ("timesincelastevent", "interarrivaltimes", "intereventtimes")),
]


def time_columns(names: Iterable[object], asked: Sequence[str]) -> list[str]:
    """Those of `names` that hold the time: the ones asked for, or else the usual ones, or none."""
    return [*_time_columns(tuple(map(str, names)), tuple(asked))]


@functools.lru_cache(maxsize=256)  # Each record of a file asks with the same names.
def _time_columns(names: tuple[str, ...], asked: tuple[str, ...]) -> list[str]:
    found = {header_key(name): name for name in names}
    for wanted in [[header_key(name) for name in asked]] if asked else _USUAL:
        if all(key in found for key in wanted):
            return [found[key] for key in wanted]
    return []


def nested_time_columns(names: Iterable[object], asked: Sequence[str]) -> list[str]:
    """`time_columns`, or else by the last part of names such as outer.inner, if that is unique."""
    if own := time_columns(paths := [str(name) for name in names], asked):
        return own
    ends = [path.rpartition(".")[2] for path in paths]
    found = time_columns(ends, [name.rpartition(".")[2] for name in asked])
    unique = all(ends.count(end) == 1 for end in found)
    return [paths[ends.index(end)] for end in found if unique]


def find_header(rows: Sequence[Sequence[str]], asked: Sequence[str]) -> tuple[bool, int, int]:
    """Returns whether the header names the time, its number of names, and its index in `rows`.

    Of the rows that name the time, it is the first with times below that name, or else the fullest.
    If none does, it is the first with the usual number of cells. In a table with no header, it is
    the first row of data, which may have blank cells.
    """
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    naming = [i for i, row in enumerate(rows) if time_columns(row, asked)]
    naming = [i for i in naming if not is_data(rows[i], rows[i + 1 : i + 2], asked)]
    if naming:
        above_times = (i for i in naming if _heads_times(rows[i], rows[i + 1 : i + 4], asked))
        index = next(above_times, max(naming, key=lambda i: filled[i]))
        return True, filled[index], index
    usual = np.bincount([count for count in filled if count] or [0]).argmax()
    index = next((i for i, count in enumerate(filled) if count >= usual), 0)
    below = rows[index : index + 20]
    if below and is_data(below[0], below[1:2], asked):
        index = next((i for i in range(index) if _is_like(rows[i], below)), index)
    # R and pandas leave the first name blank, above the numbers of the rows.
    one_fewer = index > 0 and filled[index - 1] == usual - 1
    if one_fewer and is_data(rows[index], rows[index + 1 : index + 2]):
        above, row = rows[index - 1], rows[index]
        shorter = len(above) < len(row)
        if (shorter or not above[0].strip()) and usual > 1 + shorter and not is_data(above, [row]):
            index -= 1
    return False, int(usual), index


def _heads_times(row: Sequence[str], below: Sequence[Sequence[str]], asked: Sequence[str]) -> bool:
    at = list(row).index(time_columns(row, asked)[0])
    return bool(below) and all(x[at:] and _kind(x[at]) in ("date", "number") for x in below)


def below_header(
    name: str, header: Sequence[str], cells: pd.DataFrame, lines: np.ndarray, reading: Reading
) -> pd.DataFrame:
    """Name a grid of text whose first row is `header`; drop blank rows and repeats of it."""
    cells = cells.apply(lambda column: column.str.strip())
    names = [cell.strip() for cell in header] + [""] * (cells.shape[1] - len(header))
    keep = (cells != "").any(axis=1).to_numpy(dtype=bool, copy=True)
    if is_data(names, cells.iloc[1:2].to_numpy().tolist(), reading.time):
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


def note_rows_above(name: str, rows: Sequence[Sequence[str]], above: int, reading: Reading) -> None:
    """Add a note if the rows that were skipped as a title may be data."""
    titles = [row for row in rows[:above] if any(cell.strip() for cell in row)]
    below = rows[above + 1 : above + 21]
    headless = bool(titles) and is_data(rows[above], below[:1], reading.time)
    if headless or any(_is_like(row, below) for row in titles):
        reading.notes.append(
            f"Left out {counted(len(titles), 'line')} of {name} above line {above + 1}, as a title."
        )


def is_data(row: Sequence[str], below: Sequence[Sequence[str]], asked: Sequence[str] = ()) -> bool:
    """Whether a first row holds a date or a time, or numbers wherever the row `below` does.

    Args:
        asked: the time columns. Numbers among them say that the columns have no names.
    """
    cells = [cell.strip() for cell in row]
    by_number = bool(asked) and all(name.isdigit() for name in asked)
    if not any(cells) or (
        not by_number and (time_columns(cells, []) or time_columns(cells, asked))
    ):
        return False
    if cells[1:] and cells == ["", *map(str, range(len(cells) - 1))]:  # pandas' names for none
        return False
    kinds = {*map(_kind, cells)} - {None}
    if "date" in kinds or kinds == {"number"} or (by_number and "number" in kinds):
        return True
    return _is_like(cells, below)


def _is_like(row: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """Whether a row has a date or a number, and its cells are of the kinds of those below them."""
    kinds = [*map(_kind, row)]
    if not below or not {"date", "number"} & {*kinds} or 2 * len(row) <= len(below[0]):
        return False
    under = ({_kind(each[i]) for each in below if each[i:]} - {None} for i in range(len(row)))
    return all(
        not kind or not seen or kind in seen for kind, seen in zip(kinds, under, strict=True)
    )


def _kind(cell: str) -> str | None:
    if (cell := cell.strip()).lower() in _MISSING:
        return None
    return "date" if _DATED.match(cell) else "number" if _NUMBER.fullmatch(cell) else "text"
