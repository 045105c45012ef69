"""Find the rows that come twice, as they do where two downloads overlap."""

from __future__ import annotations

import itertools
import re

import numpy as np
import pandas as pd

from torch_sgphp.data.columns.labels import distinct
from torch_sgphp.data.files.table import FILE, RECORD, TIME, Table, header_key
from torch_sgphp.data.notes import counted

_ID = re.compile(r".*(id|key|number|num|no|nr)|code")
_FEWEST = 5  # So many repeats in a row are not chance.
_ADVICE = "An event that counts twice poses as excitation: if these are copies, remove them."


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
    earlier, files = _first_alike(table, []), table[FILE]
    if key is not None or len(table.files) > 1 or _in_blocks(earlier, table[TIME]).any():
        earlier = _first_alike(table, others if key is None else [key])
    repeated = earlier != np.arange(len(files))
    if key is None:
        repeated &= (files != files[earlier]) | _in_blocks(earlier, table[TIME])
    if not repeated.any():
        if len(table.files) > 1:
            _note_shared_times(table)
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
            f"Kept {describe(kept, earlier)}{f' in its time and {key}' if key else ''}. {_ADVICE}"
        )
    table.keep(~copies)


def _in_blocks(earlier: np.ndarray, times: np.ndarray) -> np.ndarray:
    """(N,) whether each row is in a run that copies an earlier run, and spans several times."""
    again = (earlier != np.arange(len(earlier))) & (np.bincount(earlier)[earlier] <= 3)
    follows = np.append(False, again[1:] & again[:-1] & (np.diff(earlier) == 1))
    run = np.cumsum(~follows)
    return np.bincount(run, follows & (times != np.roll(times, 1)))[run] >= _FEWEST - 1


def _note_shared_times(table: Table) -> None:
    """Name two files that have the same times where they overlap, though their other cells differ.

    So it is if a later download numbers its rows anew, or has revised the times a little.
    """
    times = table[TIME] - table[TIME][0]
    files = pd.Series(times.astype(np.float64)).groupby(table[FILE]).unique().map(np.sort)
    for (one, a), (other, b) in itertools.pairwise(sorted(files.items(), key=lambda x: x[1][0])):
        if len(a) < _FEWEST:
            continue
        gap = np.median(np.diff(a))
        shared = b[b <= a[-1] + gap / 100]
        # Times that still match when they are shifted are just the ticks of one clock.
        matches, by_chance = (_near(a, shared + shift, gap / 100).sum() for shift in (0, gap))
        if matches >= max(_FEWEST, 0.8 * len(shared), 2 * by_chance):
            table.notes.append(
                f"Kept {counted(matches, 'repeated row')}, as from downloads that overlap: "
                f"{table.files[other].name} has them at the times of {table.files[one].name}. "
                f"{_ADVICE}"
            )
            return


def _near(line: np.ndarray, times: np.ndarray, tolerance: float) -> np.ndarray:
    return line.searchsorted(times + tolerance, "right") > line.searchsorted(times - tolerance)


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
