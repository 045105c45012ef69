"""The tables of events that commands write, and how to recognise one when it is read back."""

from pathlib import Path
from typing import Any

import numpy as np

from torch_sgphp.data import frames
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.data.units import SECONDS
from torch_sgphp.runner.output.dates import timespec


def event_columns(data: EventSequences) -> frames.Columns:
    """The columns of `to_frame` without the marks, and with dates as text that reads back."""
    columns = frames.event_columns(data)
    if "date" in columns:
        gap = float((data.end - data.start).sum()) / max(data.num_events, 1)
        detail = timespec(min(gap / 1000 * SECONDS[str(data.unit)], 0.1))
        columns["date"] = np.array(
            [x.isoformat(" ", detail) for x in columns["date"].to_pydatetime()], dtype=object
        )
    return columns


def simulated_columns(files: list[Path]) -> list[str]:
    """The header of the files if they all look like tables of `sgphp simulate`, or else []."""
    headers = set()
    for path in map(Path.expanduser, files):
        if not path.is_file():
            return []
        with path.open("rb") as file:
            headers.add(file.readline(2**16).decode("utf-8-sig", "replace").rstrip())
    columns = headers.pop().split(",")
    return columns if not headers and columns[:2] == ["sequence", "time"] else []


def simulated_place(columns: list[str], marks: list[str]) -> list[str] | None:
    """The `place` that reads back such a table, if it has places."""
    others = set(columns) - {name for name in marks if f"mark:{name}" not in columns}
    for place in (["longitude", "latitude", "degrees"], ["x", "y", "plane"]):
        if set(place[:2]) <= others:
            return place
    return None


def last_times(files: list[Path]) -> Any:
    """A pandas Series of the time of each sequence's last event, in such tables."""
    import pandas as pd

    tables = (
        pd.read_csv(path.expanduser(), usecols=[0, 1], dtype=str, on_bad_lines="skip")
        for path in files
    )
    rows = pd.concat(tables)
    return pd.to_numeric(rows["time"], "coerce").groupby(rows["sequence"].to_numpy()).max()
