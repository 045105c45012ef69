"""Take times that were not observed, such as outages and nights, out of the windows."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.data.calendar import on_wall_clock, time_in
from torch_sgphp.data.durations import clock_seconds, in_unit
from torch_sgphp.data.flat import FlatSequences
from torch_sgphp.data.notes import counted, quoted
from torch_sgphp.data.ranges import expand, search
from torch_sgphp.data.units import SECONDS

_MOST_PIECES = 10_000_000
_FORMS = (
    "unobserved must list stretches such as (10, 20), ('2013-01-05', '2013-01-07'), "
    "('22:00', '06:00') for every day, or (10, 20, 24) for one that repeats every 24"
)

Sequences = TypeVar("Sequences", bound=FlatSequences)


def without(data: Sequences, stretches: Any) -> Sequences:
    """See `EventSequences.without`. What it did is added to the notes."""
    given = [stretches] if isinstance(stretches, str) else stretches
    if not isinstance(given, Iterable):
        raise ValueError(f"{_FORMS}; got {quoted(stretches)}")
    found = [_occurrences(data, stretch) for stretch in given]
    if not found:
        return data
    kept = cut_out(data, *map(torch.cat, zip(*found, strict=True)))
    if not len(kept):
        raise ValueError(f"unobserved leaves no time that was observed, got {quoted(given)}")
    notes = []
    if gone := data.num_events - kept.num_events:
        notes.append(f"Left out {counted(gone, 'event')} at times that were not observed.")
    elif (kept.end - kept.start).sum() == (data.end - data.start).sum():
        notes.append("The times that were not observed all lie outside the windows.")
    return dataclasses.replace(kept, notes=(*data.notes, *notes))


def cut_out(data: Sequences, sequence: Tensor, low: Tensor, high: Tensor) -> Sequences:
    """Remove (n,) stretches from the windows. Each piece that is left becomes a sequence."""
    each, far = torch.arange(len(data), device=data.device), torch.full_like(data.end, torch.inf)
    real = high > low
    # With all time outside its window as two more stretches, a piece lies between two of them.
    sequence = torch.cat([each, sequence[real], each])
    edges = torch.cat([-far, low[real], data.end, data.start, high[real], far])
    owner, step = sequence.repeat(2), torch.ones_like(edges, dtype=torch.int64)
    step[len(sequence) :] = -1
    order = edges.argsort(stable=True)
    order = order[owner[order].argsort(stable=True)]
    edges, owner = edges[order], owner[order]
    opens = ((step[order].cumsum(0) == 0) & edges.isfinite()).nonzero()[:, 0]
    start, end, owner = edges[opens], edges[opens + 1], owner[opens]

    bounds = data.offsets[owner], data.offsets[owner + 1]
    first, last = (search(data.times, *bounds, x) for x in (start, end.nextafter(far[owner])))
    empty = dataclasses.replace(data, offsets=0 * data.offsets, **data.events_at(slice(0)))
    offsets, events = pad((last - first).cumsum(0), (1, 0)), data.events_at(expand(first, last)[1])
    return dataclasses.replace(empty[owner], start=start, end=end, offsets=offsets, **events)


def _occurrences(data: FlatSequences, stretch: Any) -> tuple[Tensor, Tensor, Tensor]:
    """(n,) the sequence, the start and the end of each occurrence of one stretch."""
    parts: Any = stretch.split("/") if isinstance(stretch, str) else stretch
    parts = (
        [in_unit("unobserved", x, data.unit) for x in parts] if isinstance(parts, Iterable) else []
    )
    parts = [*map(_number_or_text, parts)]
    numbers = all(isinstance(part, float) and np.isfinite(part) for part in parts)
    if len(parts) == 3 and numbers and 0 < parts[1] - parts[0] < parts[2]:
        return _repeated(data, *parts)
    if len(parts) != 2 or not (numbers or all(isinstance(part, str) for part in parts)):
        raise ValueError(f"{_FORMS}; got {quoted(stretch)}")
    begin, end = map(clock_seconds, parts)
    if begin is not None and end is not None:
        if begin == end:
            raise ValueError(
                f"unobserved must have two different times of day, got {quoted(stretch)}"
            )
        return _daily(data, begin, end)
    if not numbers and len(parts[1]) == len("2013-01-07"):  # That day is included, as by `until`.
        parts[1] += "T23:59:59.999999"
    low, high = (time_in(data, "unobserved", part) for part in parts)
    if (high <= low).any():
        raise ValueError(f"unobserved must end each stretch after its start, got {quoted(stretch)}")
    if not numbers and parts[1].endswith(".999999"):
        high = high.where(high < data.end - 2e-6 / SECONDS[str(data.unit)], data.end.maximum(high))
    return torch.arange(len(data), device=data.device), low, high


def _number_or_text(part: Any) -> Any:
    try:
        return float(part)
    except (TypeError, ValueError):
        return str(part).strip()


def _repeated(
    data: FlatSequences, low: float, high: float, every: float
) -> tuple[Tensor, Tensor, Tensor]:
    first, last = ((x - low) / every for x in (data.start, data.end))
    sequence, repeat = _repetitions(first.floor(), last.floor() + 1)
    return sequence, low + repeat.double() * every, high + repeat.double() * every


def _daily(data: FlatSequences, begin: float, end: float) -> tuple[Tensor, Tensor, Tensor]:
    """A stretch of every day, in seconds since midnight. If `end` < `begin`, it spans midnight."""
    if data.epoch is None or data.unit is None:
        raise ValueError("unobserved times of day need events with dates, and these have none")
    unit, day = SECONDS[data.unit], SECONDS["day"]
    first, last = ((data.epoch + x * unit) // day for x in (data.start, data.end))
    sequence, days = _repetitions(first - 2, last + 2)
    low, high = (on_wall_clock(data, sequence, days, x) for x in (begin, end + day * (end < begin)))
    return sequence, low, high


def _repetitions(first: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
    if (count := float((last - first).sum())) > _MOST_PIECES:
        raise ValueError(
            f"unobserved would cut the windows into {count:.2g} pieces, past the limit of "
            f"{_MOST_PIECES:,}: check its time unit"
        )
    return expand(first.long(), last.long())
