"""Find the rows that come twice, as they do where two downloads overlap."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from torch_sgphp.data.columns.labels import distinct
from torch_sgphp.data.files.table import FILE, RECORD, TIME, Table, header_key
from torch_sgphp.data.notes import counted

_ID = re.compile(r".*(id|key|number)|code")


def check_duplicates(table: Table, time: list[str]) -> None:
    """Report the rows that repeat an earlier one. TIME must have been read.

    A row is dropped only if it is surely a copy: an earlier file has it, cell for cell, and one of
    those cells is an id of the event. Rows with no id may be alike by chance, and so are kept.
    """
    if RECORD in table.frame or table.find("seq_idx") or table.frame.columns.has_duplicates:
        return
    others = [column for column in table.columns if column not in time]
    ids = (column for column in others if _ID.fullmatch(header_key(column)))
    key = next((column for column in ids if _is_event_id(table, column)), None)
    if len(table.files) == 1 and (key is None or table.frame[key].is_unique):
        return
    earlier, files = _first_alike(table, others if key is None else [key]), table[FILE]
    repeated = files != files[earlier] if key is None else earlier != np.arange(len(files))
    if not repeated.any():
        return
    same = _first_alike(table, others)
    copies = repeated & (files != files[same]) & (key is not None)

    def describe(rows: np.ndarray, first: np.ndarray) -> str:
        row = int(rows.argmax())
        return (
            f"{counted(int(rows.sum()), 'repeated row')}, as from downloads that overlap: "
            f"{table.location(row)} repeats {table.location(int(first[row]))}"
        )

    if copies.any():
        table.notes.append(f"Left out {describe(copies, same)}, {key} and all.")
    if (kept := repeated & ~copies).any():
        table.notes.append(
            f"Kept {describe(kept, earlier)}{f' in its time and {key}' if key else ''}. An event "
            "that counts twice poses as excitation: if these are copies, remove them."
        )
    table.keep(~copies)


def _is_event_id(table: Table, column: str) -> bool:
    """Whether each value has one time within a file, and the values do not just count the rows."""
    cells = pd.DataFrame({"file": table[FILE], "id": table.text(column).array, "time": table[TIME]})
    shared = cells[cells["id"].duplicated(keep=False)].drop_duplicates()
    counting = (shared["id"] == "1").sum() > 1
    return not (counting or shared.duplicated(["file", "id"]).any())


def _first_alike(table: Table, columns: list[str]) -> np.ndarray:
    """(N,) the position of the first row that has each row's time, and its cells in `columns`."""
    first = np.arange(len(table.frame))
    tied = table.frame[TIME].duplicated(keep=False).to_numpy()
    some = table.subset(tied)
    keys = [some[TIME], *(distinct(some, column)[0] for column in columns)]
    first[tied] = pd.Series(first[tied]).groupby(keys).transform("min").to_numpy()
    return first
