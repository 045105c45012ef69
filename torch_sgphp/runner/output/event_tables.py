"""Events as the columns of a table, with the names and dates of the input."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.runner.output.dates import spoken


def sequence_names(data: EventSequences) -> list[str | int]:
    return list(data.names or range(len(data)))


def event_columns(data: EventSequences) -> dict[str, Sequence[Any]]:
    """Each event's sequence and its time there; its date and type too, where it has them."""
    names, index, times = sequence_names(data), data.sequence_index.tolist(), data.times.tolist()
    columns: dict[str, Sequence[Any]] = {"sequence": [names[s] for s in index], "time": times}
    if data.epoch is not None:
        pairs = zip(index, times, strict=True)
        columns["date"] = [spoken(data, s, time, "milliseconds") for s, time in pairs]
    if data.types is not None:
        known = data.type_names or ()
        columns["type"] = [known[k] if k < len(known) else k for k in data.types.tolist()]
    return columns


def by_rows(columns: Mapping[str, Sequence[Any]]) -> tuple[list[str], Iterator[Sequence[Any]]]:
    """The header and the rows."""
    return list(columns), zip(*columns.values(), strict=True)
