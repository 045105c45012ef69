"""Put sets of sequences together as one, as a `DataLoader` does with its items."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.data.projection import reprojected
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.data.step_function import Steps

Labels = tuple[str, ...] | None
Traits = dict[str, Callable[[EventSequences], Any]]

# What all items must agree on, and what the items with events must agree on.
_OF_SEQUENCES: Traits = {
    "device": lambda x: str(x.device),
    "time unit": lambda x: x.unit,
    "dates": lambda x: x.epoch is not None,
    "groups": lambda x: x.groups is not None,
    "time zone": lambda x: x.timezone,
    "covariates": lambda x: _kinds({name: s.categories for name, s in x.covariates.items()}),
}
_OF_EVENTS: Traits = {
    "types": lambda x: x.types is not None and ("names" if x.type_names else "numbers"),
    "marks": lambda x: _kinds({name: x.mark_categories.get(name) for name in x.marks}),
    "places": lambda x: x.places is not None and ("degrees" if x.projection else "a plane"),
}


def collate(items: Iterable[EventSequences]) -> EventSequences:
    """All sequences of all items, in order. It is the `collate_fn` for a `DataLoader`.

    Types and categories are matched by name, and places in degrees go into the first item's plane.
    Items are refused that differ in their time unit or zone, or in which of dates, groups, types,
    marks, places and covariates they have.
    """
    items = list(items)
    if not items:
        raise ValueError("collate needs at least one EventSequences, got none")
    for item in items:
        if not isinstance(item, EventSequences):
            raise TypeError(
                f"each item must be EventSequences, got {type(item).__name__}; "
                "make it with EventSequences.from_arrays or read_events"
            )
    with_events = [item for item in items if item.num_events] or items[:1]
    _require_alike(items, _OF_SEQUENCES)
    _require_alike(with_events, _OF_EVENTS)
    first, groups = items[0], [item.groups for item in items if item.groups is not None]
    return EventSequences(
        **_events(with_events),
        **_cuts(items),
        **{f: _cat(items, f) for f in ("start", "end", "origin", "phase", "epoch", "positions")},
        offsets=pad(torch.cat([item.lengths for item in items]).cumsum(0), (1, 0)),
        names=_names(items),
        groups=np.concatenate(groups) if groups else None,
        unit=first.unit,
        timezone=first.timezone,
        notes=tuple(dict.fromkeys(note for item in items for note in item.notes)),
        covariates={
            name: _steps([item.covariates[name] for item in items]) for name in first.covariates
        },
    )


def with_type_names(data: EventSequences, names: Labels) -> EventSequences:
    """The same events, with their types numbered as in `names` if those hold all of them."""
    if data.types is None or not (names and data.type_names and {*data.type_names} <= {*names}):
        return data
    types = _recoded(data.types, data.type_names, names)
    return dataclasses.replace(data, types=types, type_names=names)


def _require_alike(items: Sequence[EventSequences], traits: Traits) -> None:
    for name, trait in traits.items():
        if len(found := list(dict.fromkeys(map(trait, items)))) > 1:
            one, other = ("some" if x is True else x or "none" for x in found[:2])
            raise ValueError(
                f"sequences that differ in their {name} do not belong together: "
                f"one has {one}, and another {other}"
            )


def _kinds(labels: dict[str, Labels]) -> str:
    return ", ".join(f"{x} ({'categories' if labels[x] else 'numbers'})" for x in sorted(labels))


def _cat(items: Sequence[Any], field: str) -> Any:
    parts = [getattr(item, field) for item in items]
    return None if any(part is None for part in parts) else torch.cat(parts)


def _events(items: Sequence[EventSequences]) -> dict[str, Any]:
    """The fields that have a value for each event, with their labels."""
    first = items[0]
    found = {"times": _cat(items, "times"), "projection": first.projection, **_rows(items)}
    if first.types is not None:
        found["types"], found["type_names"] = _labelled([(x.types, x.type_names) for x in items])
    if first.places is not None:
        planes: list[Any] = [(item.places, item.projection) for item in items]
        found["places"] = torch.cat([reprojected(xy, own, first.projection) for xy, own in planes])
    marks = {
        name: _labelled([(item.marks[name], item.mark_categories.get(name)) for item in items])
        for name in first.marks
    }
    return found | {
        "marks": {name: values for name, (values, _) in marks.items()},
        "mark_categories": {name: labels for name, (_, labels) in marks.items() if labels},
    }


def _labelled(parts: Sequence[tuple[Any, Labels]]) -> tuple[Tensor, Labels]:
    """Concatenate values, and merge their labels. A part that has them all sets their order."""
    each = list(dict.fromkeys(labels for _, labels in parts if labels))
    every = tuple(sorted(set[str]().union(*each))) or None
    every = next((labels for labels in each if len(labels) == len(every or ())), every)
    return torch.cat([_recoded(*part, every) for part in parts]), every


def _recoded(codes: Tensor, old: Labels, new: Labels) -> Tensor:
    """Positions in `old` as positions in `new`. NaN stays."""
    if not old or not new or old == new:
        return codes
    position = {label: index for index, label in enumerate(new)}
    table = codes.new_tensor([position[label] for label in old])
    return table[codes.nan_to_num(0).long()].where(~codes.isnan(), codes)


def _rows(items: Sequence[EventSequences]) -> dict[str, Any]:
    """Each event's row, counted through the files of all items and then on into any arrays."""
    before, total = {}, 0
    for sources in sorted(dict.fromkeys(item.sources for item in items), key=bool, reverse=True):
        before[sources], total = total, total + sum(size for _, size in sources)
    return {
        "rows": torch.cat([x.rows + n if (n := before[x.sources]) else x.rows for x in items]),
        "sources": tuple(source for sources in before for source in sources),
    }


def _cuts(items: Sequence[EventSequences]) -> dict[str, Any]:
    """Merge the fields that `scored_from` set. An item without a cut is scored throughout."""
    skips = {item.skips_first for item in items if item.cut is not None}
    if len(skips) > 1:
        raise ValueError(
            'sequences scored from "first" and sequences scored from a time do not belong together'
        )
    if not skips:
        return {}
    cuts = [torch.full_like(x.start, -torch.inf) if x.cut is None else x.cut for x in items]
    return {"cut": torch.cat(cuts), "skips_first": skips.pop()}


def _names(items: Sequence[EventSequences]) -> Labels:
    """Concatenate the names. Beside named sequences, the others are called by their position."""
    if not any(item.names for item in items):
        return None
    each = (name for item in items for name in item.names or [None] * len(item))
    return tuple(str(index) if name is None else name for index, name in enumerate(each))


def _steps(parts: Sequence[Steps]) -> Steps:
    """Merge one covariate of all items. Rows that several of them share are kept once."""
    tables, moves, size = list[Steps](), [], 0
    by_storage: dict[tuple[int, ...], int] = {}  # where each table starts among the rows kept
    by_content: dict[tuple[Any, ...], int] = {}
    for part in parts:
        low, high = (int(part.first.min()), int(part.last.max())) if len(part.first) else (0, 0)
        if (storage := (id(part.times), id(part.values), low, high)) not in by_storage:
            own = part._replace(times=part.times[low:high], values=part.values[low:high])
            content = (*(x.cpu().numpy().tobytes() for x in own[:2]), own.categories)
            if content not in by_content:
                by_content[content], size = size, size + high - low
                tables.append(own)
            by_storage[storage] = by_content[content]
        moves.append(torch.full_like(part.first, by_storage[storage] - low))
    values, categories = _labelled([(table.values, table.categories) for table in tables])
    first, last = (_cat(parts, field) + torch.cat(moves) for field in ("first", "last"))
    return Steps(_cat(tables, "times"), values, first, last, _cat(parts, "shift"), categories)
