"""Find the records in a JSON document or a pickle, under whatever keys they lie."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any, TypeGuard

import numpy as np
import pandas as pd

from torch_sgphp.data.files import geojson, limits
from torch_sgphp.data.files.headers import nested_time_columns, time_columns
from torch_sgphp.data.files.table import RECORD, Reading, header_key
from torch_sgphp.data.notes import listed

LISTS = (list, tuple, np.ndarray, pd.DatetimeIndex)
_SPLITS = {"train", "dev", "val", "valid", "validation", "test"}
_PAGING = re.compile(
    r"(current|per|total)?pages?(number|size|token)?|next(page.*|cursor|url|link)?"
)
_NAMING = ("columns", "fields", "headers")  # Keys under which a table's columns are named.


def find_records(name: str, document: Any, reading: Reading) -> Iterator[Any]:
    """Each event or sequence, with the numbers that stood at the top of the document."""
    if (records := _own_records(document, reading)) is not None:
        yield from records
        return
    parts = dict(_parts(document, reading, "", set()))
    timed = [path for path, records in parts.items() if _have_times(records, reading)]
    splits = [path for path in parts if header_key(path.rpartition(".")[2]) in _SPLITS]
    splits = splits if not timed or {*timed} & {*splits} else []
    chosen = splits or _choose(name, document, parts, timed, reading)
    if not chosen:
        yield document
    # A time at the top says when the file was made.
    shared = {
        key: value
        for key, value in document.items()
        if isinstance(value, int | float) and not _names_time(key, reading)
    }
    for path in chosen:
        split = {"split": path.rpartition(".")[2]} if splits else {}
        for record in parts[path]:
            yield from (shared | split | each for each in flat_records(name, record, reading))


def flat_records(name: str, record: Any, reading: Reading) -> Iterator[dict[str, Any]]:
    """A record's fields; or those of each event in it, if it only wraps them."""
    fields = as_fields(record, reading)
    if isinstance(record, dict) and _may_wrap(record, fields, reading):
        inner = (each for each in find_records(name, record, reading) if each is not record)
        found = (flat for each in inner for flat in flat_records(name, each, reading))
        if nested_time_columns(first := next(found, {}), reading.time):
            note = f"The records of {name} only wrap its events, as pages do, so they were joined."
            if note not in reading.notes:
                reading.notes.append(note)
            yield first
            yield from found
            return
    yield fields


def _may_wrap(record: dict[Any, Any], fields: dict[str, Any], reading: Reading) -> bool:
    """Whether a record may only wrap events: it has lists and no time, or is a download's page."""
    if not any(isinstance(value, list) for value in fields.values()):
        return False
    if not (time := nested_time_columns(fields, reading.time)):
        return True
    if not isinstance(fields[time[0]], list) or time[0] in (own := _flatten(record)):
        return False
    keys = {header_key(key.rpartition(".")[2]): value for key, value in own.items()}
    return any(_PAGING.fullmatch(k) for k, v in keys.items() if k != "page" or isinstance(v, int))


def _names_time(key: Any, reading: Reading) -> bool:
    return bool(time_columns([key], []) or time_columns([key], reading.time))


def _own_records(node: Any, reading: Reading) -> Any:
    """The list of records that `node` is, in any known layout, or None for any other dict."""
    if isinstance(node, LISTS):
        if _is_grid(node) and (names := _own_header(node, reading)):
            return _named_rows(names, node[node[0] == names :])
        return node if len(node) == 0 or isinstance(node[0], (dict, *LISTS)) else [node]
    if not isinstance(node, dict) or geojson.is_feature(node):
        return [node]
    if geojson.is_collection(node):
        return node["features"]
    fields = _flatten(node)
    for grid in filter(_is_grid, node.values()):
        for key, names in fields.items():
            naming = key.rpartition(".")[2] in _NAMING and isinstance(names, list)
            if naming and names is not grid and len(names) == len(grid[0]):
                return _named_rows(names, grid)
    of_dicts = all(isinstance(value, dict) for value in node.values())
    if of_dicts and time_columns(node, reading.time):  # {column: {row: value}}
        rows: dict[Any, dict[Any, Any]] = {}
        for column, cells in node.items():
            for row, value in cells.items():
                rows.setdefault(row, {})[column] = value
        return list(rows.values())
    if of_dicts and len(node) > 1 and all(_is_event(each, reading) for each in node.values()):
        return list(node.values())  # {row: {column: value}}
    last_keys = [name.rpartition(".")[2] for name in reading.time]
    time = time_columns(fields, reading.time) or time_columns(node, last_keys)
    times = fields.get(time[0]) if time else None
    return [node] if isinstance(times, LISTS) else None


def _is_grid(node: Any) -> TypeGuard[list[list[Any]]]:
    return isinstance(node, list) and bool(node) and all(isinstance(row, list) for row in node)


def _own_header(rows: list[list[Any]], reading: Reading) -> list[Any] | None:
    """The names of the columns, if these lists are the rows of a table and not sequences.

    A first row may name them. Short lists of one length, none of which rises, are a table too.
    """
    if all(isinstance(x, str) for x in rows[0]) and time_columns(rows[0], reading.time):
        return rows[0]
    width = len(rows[0])
    if len(rows) < 5 or not 1 < width < 8 or any(len(row) != width for row in rows):
        return None
    cells = pd.DataFrame(rows[:100]).map(cell)
    numbers = cells.apply(pd.to_numeric, errors="coerce")
    falling = (numbers.diff(axis=1) < 0).any(axis=1) | (numbers.notna().nunique(axis=1) > 1)
    return [str(i + 1) for i in range(width)] if falling.all() else None


def _named_rows(names: list[Any], rows: list[list[Any]]) -> list[dict[Any, Any]]:
    """A column is named by text, or described by a dict that has its name."""
    names = [x.get("name", x.get("id")) if isinstance(x, dict) else x for x in names]
    return [dict(zip(map(str, names), row, strict=False)) for row in rows]


def _is_event(record: dict[Any, Any], reading: Reading) -> bool:
    fields = {str(key): value for key, value in record.items()}
    time = time_columns(fields, reading.time)
    tables = (v for v in fields.values() if isinstance(v, list) and v and isinstance(v[0], dict))
    return bool(time) and not isinstance(fields[time[0]], (dict, *LISTS)) and not any(tables)


def _have_times(records: Any, reading: Reading) -> bool:
    named = (as_fields(record, reading) for record in records[:20] if isinstance(record, dict))
    return any(nested_time_columns(fields, reading.time) for fields in named)


def _parts(node: Any, reading: Reading, above: str, seen: set[int]) -> Iterator[tuple[str, Any]]:
    """The path and the records of every list of them below a dict."""
    seen.add(id(node))  # A pickle may hold one dict many times over.
    for key, value in node.items():
        if isinstance(value, (dict, *LISTS)) and id(value) not in seen:
            if (records := _own_records(value, reading)) is None:
                yield from _parts(value, reading, f"{above}{key}.", seen)
            else:
                yield f"{above}{key}", records


def _choose(
    name: str, document: dict[Any, Any], parts: dict[str, Any], timed: list[str], reading: Reading
) -> list[str]:
    """Choose which of `parts` hold the events: one, or one for each date. `timed` have a time."""
    asked = [path for path in timed if any(t.startswith(f"{path}.") for t in reading.time)]
    by_date = all(re.search(r"(^|\.)\d{4}-\d\d(-\d\d)?$", path) for path in timed)
    if len(timed := asked or timed) > 1 and not by_date:
        raise ValueError(
            f"{name} has events under each of {listed(timed)}: say which to read by starting "
            f"time with its path, as in '{timed[0]}.time'"
        )
    if timed:
        return timed
    filled = [path for path, records in parts.items() if len(records)]
    if _is_event(document, reading):
        if filled:
            reading.notes.append(
                f"{name} was read as one event. If {listed(filled)} has the times, give it as time."
            )
        return []
    if tables := [path for path in filled if isinstance(parts[path][0], dict)]:
        return [max(tables, key=lambda path: len(parts[path]))]  # An error then lists its columns.
    lists = filled or list(parts)
    return lists if len(lists) == 1 else []


def as_fields(record: Any, reading: Reading) -> dict[str, Any]:
    """A record as a flat dict, in which a sequence has one list per field of its events."""
    if geojson.is_feature(record):
        reading.features = True
        return {k: cell(v) for k, v in _flatten(geojson.feature_fields(record)).items()}
    if isinstance(record, dict):
        fields = _flatten(record)
        if time_columns(fields, reading.time):
            return fields
        lists = [value for value in fields.values() if isinstance(value, LISTS)]
        if len(lists) != 1 or (len(lists[0]) and not isinstance(lists[0][0], dict)):
            return fields
        own = {key: value for key, value in fields.items() if value is not lists[0]}
        return own | as_fields(lists[0], reading)
    if not isinstance(record, LISTS):
        return {}
    if len(record) == 0:
        return {RECORD: []}
    if all(isinstance(event, dict) for event in record):
        keys = dict.fromkeys(key for event in record for key in event)
        return {str(key): [event.get(key) for event in record] for key in keys}
    return {(reading.time or ["time"])[0]: record}


def _flatten(record: dict[Any, Any], levels: int = 3) -> dict[str, Any]:
    """{"a": {"b": 1}} as {"a.b": 1}."""
    fields: dict[str, Any] = {}
    for key, value in record.items():
        if isinstance(value, dict) and len(value) == 1 and str(*value).startswith("$"):
            (value,) = value.values()  # MongoDB writes a date as {"$date": ...}.
        if isinstance(value, dict) and (point := geojson.as_text(value)):
            fields[str(key)] = point
        elif isinstance(value, dict) and levels:
            fields |= {f"{key}.{k}": v for k, v in _flatten(value, levels - 1).items()}
        else:
            fields[str(key)] = value
        if len(fields) > limits.MAX_COLUMNS:
            break
    return fields


def cell(value: Any) -> Any:
    """A plain value as it is, or None for a nested one, which is no time, type or id."""
    return None if isinstance(value, (dict, set, frozenset, bytes, *LISTS)) else value
