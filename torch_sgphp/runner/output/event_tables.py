"""Events as the columns of a table, with the names and dates of the input."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from torch import Tensor

from torch_sgphp.data.sequences import EventSequences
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
        pairs = zip(index, times, strict=True)
        columns["date"] = [spoken(data, s, time, "milliseconds") for s, time in pairs]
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


def by_rows(columns: Mapping[str, Sequence[Any]]) -> tuple[list[str], Iterator[Sequence[Any]]]:
    """The header and the rows."""
    return list(columns), zip(*columns.values(), strict=True)
