"""Recognise the usual names of time columns, and find the header in a grid of cells."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from torch_sgphp.data.files.table import Reading, header_key, numbered
from torch_sgphp.data.notes import counted

HEADER_WITHIN = 200  # Rows.
_PARTS = ("year", "month", "day", "hour", "minute", "second")
_USUAL = [  # As header_key spells them.
    *(_PARTS[:count] for count in (6, 5)),
    ("date", "time"),
    ("crashdate", "crashtime"),
    *((name,) for name in ("timesincestart", "arrivaltimes", "timestamp", "timestamps")),
    *((name,) for name in ("datetime", "eventtime", "time", "times", "t")),
    _PARTS[:4],
    ("date",),
    _PARTS[:3],
]


def time_columns(names: Iterable[object], asked: Sequence[str]) -> list[str]:
    """Those of `names` that hold the time: the ones asked for, or else the usual ones, or none."""
    found = {header_key(name): str(name) for name in names}
    for wanted in [[header_key(name) for name in asked]] if asked else _USUAL:
        if all(key in found for key in wanted):
            return [found[key] for key in wanted]
    return []


def find_header(rows: Sequence[Sequence[str]], asked: Sequence[str]) -> tuple[bool, int, int]:
    """Whether the header names the time, its number of names, and its index in `rows`.

    It is the fullest row that names the time or, failing that, the first of the usual fullness.
    """
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    naming = [i for i, row in enumerate(rows) if time_columns(row, asked)]
    if naming:
        index = max(naming, key=lambda i: filled[i])
        return True, filled[index], index
    usual = np.bincount([count for count in filled if count] or [0]).argmax()
    index = next((i for i, count in enumerate(filled) if count >= usual), 0)
    return False, int(usual), index


def below_header(
    name: str, header: Sequence[str], cells: pd.DataFrame, lines: np.ndarray, reading: Reading
) -> pd.DataFrame:
    """Name a grid of text whose first row is `header`; drop blank rows and repeats of it."""
    cells = cells.apply(lambda column: column.str.strip())
    names = [cell.strip() for cell in header] + [""] * (cells.shape[1] - len(header))
    keep = (cells != "").any(axis=1).to_numpy(dtype=bool, copy=True)
    if _is_data(names):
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
    named = [i for i, cell in enumerate(names) if cell]
    frame = cells.iloc[keep, named].set_axis([names[i] for i in named], axis=1)
    return numbered(frame, lines[keep])


def _is_data(names: Sequence[str]) -> bool:
    """Whether a first row holds a date or a time, or else nothing but numbers."""
    cells = pd.Series([name for name in names if name], dtype=object)
    if time_columns(names, []) or cells.empty:
        return False
    dated = cells.str.match(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?:\d\d").any()
    return bool(dated or cells.str.fullmatch(r"[-+]?[\d.,]+([eE][-+]?\d+)?").all())
