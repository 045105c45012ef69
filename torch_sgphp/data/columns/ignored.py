"""Name the columns that were not used, though they would change what the rows mean."""

from __future__ import annotations

import functools
import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from torch_sgphp.data.files.table import TIME, Table, header_key
from torch_sgphp.data.notes import listed

_SAMPLE = 2000  # rows
# A column of such a name matters if every time is a multiple of so many seconds.
_FINER = {
    r"(local|start|event)?(hour|hr|hh|h|hod|time|clock|tod)s?(ofday|utc|local)?": 86400,
    r"(minute|min|mm)s?": 3600,
    r"(second|sec|ss)s?": 60,
    r"((milli|micro|nano)(sec(ond)?)?s?|[mun]s(ec)?|frac(tion)?|subsec(ond)?s?)": 1,
}
_ZONE = r"tz|(time)?zone|(utc|tz|gmt)?offset"
_DAY = r"(trade|event)?(date|day)"
_COUNT = r"(n|num|no|number|total)?(of)?(count|cnt|case|event|freq(uency)?|occurrence)s?(count)?|n"


def note_ignored(table: Table, used: Collection[str | None], *, zoned: bool, counted: bool) -> None:
    """Note unused columns that look like part of the time, or like counts. TIME must be read.

    Args:
        used: the columns that some option names.
        zoned, counted: the times have a zone; the rows have counts.
    """
    taken = {header_key(name) for name in used if name}
    spare = [name for name in table.columns if header_key(name) not in taken]
    if not spare or table.frame.columns.has_duplicates:
        return
    some = table.frame[table.is_event].iloc[:: len(table.frame) // _SAMPLE + 1]
    times = some[TIME].to_numpy()
    dated = times.dtype.kind == "M"
    if dated:
        times = (times - np.datetime64(0, "us")) / np.timedelta64(1, "s")

    @functools.cache
    def cells(name: str) -> pd.Series:
        text = some[name].dropna().astype(str).str.strip()
        return text[text != ""]

    def named(pattern: str) -> list[str]:
        found = (name for name in spare if re.fullmatch(pattern, header_key(name)))
        return [name for name in found if cells(name).nunique() > 1]

    def mostly(name: str, pattern: str) -> bool:
        return bool(len(cells(name)) and cells(name).str.fullmatch(pattern).mean() > 0.9)

    # In a zone, midnight is some other hour of UTC.
    steps = {step for step in _FINER.values() if len(np.unique(times % step)) <= 1 + zoned}
    parts = [
        n for pattern, step in _FINER.items() if dated and step in steps for n in named(pattern)
    ]
    if dated and 86400 in steps:
        parts += [n for n in spare if mostly(n, r"(.*\D)?\d\d?:\d\d.*") and n not in parts]
    parts += named(_DAY) if not dated else [] if zoned else named(_ZONE)
    if parts:
        table.notes.append(
            f"{listed(parts)} may be part of the time, and went unused. If so, add it to time"
            f"{'' if dated else ' or name it in sequence'}, or join the columns first."
        )
    whole = r"\d+(\.0*)?"
    if not counted:
        found = [name for name in named(_COUNT) if mostly(name, whole)]
        if not found and _one_row_a_step(table[TIME][table.is_event]):
            varied = [name for name in named(".*") if mostly(name, whole)]
            found = [
                n for n in varied if not pd.to_numeric(cells(n), "coerce").is_monotonic_increasing
            ]
        if found:
            table.notes.append(
                f"Each row was read as one event, and {listed(found, 4)} went unused. If it says "
                "how many events a row stands for, name it in counts."
            )


def _one_row_a_step(times: np.ndarray) -> bool:
    """Whether nearly every tick of some clock has rows, and as many as the others."""
    ticks, rows = np.unique(times[: 5 * _SAMPLE], return_counts=True)
    if len(ticks) < 8:
        return False
    steps = np.diff(ticks) / np.diff(ticks).min()
    return bool((steps < 1.15).mean() >= 0.75 and (rows == np.median(rows)).mean() >= 0.9)
