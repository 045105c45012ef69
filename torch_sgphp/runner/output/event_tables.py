"""Events as the columns of a table, with the names and dates of the input."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.data.units import SECONDS
from torch_sgphp.runner.output.dates import spoken


def sequence_names(data: EventSequences) -> list[str | int]:
    return list(data.names or range(len(data)))


def event_columns(
    data: EventSequences, events: Tensor | slice = slice(None)
) -> dict[str, Sequence[Any]]:
    """Each event's sequence and its time there; its date and type too, where it has them."""
    names = sequence_names(data)
    index, times = data.sequence_index[events].tolist(), data.times[events].tolist()
    columns: dict[str, Sequence[Any]] = {"sequence": [names[s] for s in index], "time": times}
    if data.epoch is not None:
        gap = float((data.end - data.start).sum()) / max(data.num_events, 1)
        detail = min(gap / 1000, 0.1 / SECONDS[str(data.unit)])
        columns["date"] = [spoken(data, *each, detail) for each in zip(index, times, strict=True)]
    if data.types is not None:
        known = data.type_names or ()
        columns["type"] = [known[k] if k < len(known) else k for k in data.types[events].tolist()]
    return columns


def with_marks(
    columns: Mapping[str, Sequence[Any]], data: EventSequences
) -> dict[str, Sequence[Any]]:
    """`columns`, and then each mark: under its own name or, if that is taken, as mark:NAME."""
    found = dict(columns)
    for name, values in data.marks.items():
        cells, labels = values.tolist(), data.mark_categories.get(name)
        key = f"mark:{name}" if name in found else name
        found[key] = [labels[int(code)] for code in cells] if labels else cells
    return found


def own_columns(files: list[Path]) -> list[str]:
    """The header of files that all look like our own tables of events, or else nothing."""
    headers = set()
    for path in map(Path.expanduser, files):
        if not path.is_file():
            return []
        with path.open("rb") as file:
            headers.add(file.readline(2**16).decode("utf-8-sig", "replace").rstrip())
    columns = headers.pop().split(",")
    return columns if not headers and columns[:2] == ["sequence", "time"] else []


def last_times(files: list[Path]) -> Any:
    """A pandas Series of the time of each sequence's last event, in such tables."""
    import pandas as pd

    tables = (
        pd.read_csv(path.expanduser(), usecols=[0, 1], dtype=str, on_bad_lines="skip")
        for path in files
    )
    rows = pd.concat(tables)
    return pd.to_numeric(rows["time"], "coerce").groupby(rows["sequence"].to_numpy()).max()


def by_rows(columns: Mapping[str, Sequence[Any]]) -> tuple[list[str], Iterator[Sequence[Any]]]:
    """The header and the rows."""
    return list(columns), zip(*columns.values(), strict=True)
