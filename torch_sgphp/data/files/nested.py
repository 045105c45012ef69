"""Turn JSON, JSON Lines and other nested data into rows."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from torch_sgphp.data.files import geojson, limits
from torch_sgphp.data.files.headers import time_columns
from torch_sgphp.data.files.table import RECORD, Reading, header_key, numbered
from torch_sgphp.data.notes import quoted

_SPLITS = {"train", "dev", "val", "valid", "validation", "test"}
_LISTS = (list, tuple, np.ndarray)


def read_json(name: str, text: str, reading: Reading) -> tuple[str, pd.DataFrame]:
    """The word for a place in the file, and its rows."""
    first, _, rest = text.strip().partition("\n")
    by_line = first.rstrip().endswith(("}", "]")) and rest.lstrip().startswith(("{", "["))
    named = re.search(r"\.(jsonl|ndjson)(\.\w+)?$", name.lower()) and first.strip() not in "[{"
    if not rest or not (by_line or named):
        try:
            return "record", read_nested(name, _parse(name, text), len(text), reading)
        except json.JSONDecodeError as error:
            raise ValueError(f"{name}, line {error.lineno}: {_explain(error)}") from None
    records = []
    for number, line in enumerate(text.split("\n"), 1):
        try:
            records += [(number, _parse(name, line))] if line.strip() else []
        except json.JSONDecodeError as error:
            reading.reject(f"{name}, line {number}: {_explain(error)}")
    return "line", read_records(name, records, text, reading)


def read_records(
    name: str, records: Iterable[tuple[int, Any]], text: str, reading: Reading
) -> pd.DataFrame:
    """The rows of a text whose numbered lines each gave an event or a sequence."""
    return _rows(name, "line", records, len(text), reading)


def read_nested(name: str, document: Any, size: int, reading: Reading) -> pd.DataFrame:
    """The rows of a document of `size` bytes: events, sequences, or named splits of either."""
    return _rows(name, "record", enumerate(_records(document, reading), 1), size, reading)


def _parse(name: str, text: str) -> Any:
    if text.count("[") + text.count("{") > limits.MAX_DEPTH:
        bare = np.frombuffer(re.sub(r'"(?:[^"\\]++|\\.)*+"?', "", text).encode(), np.uint8)
        brackets = bare[np.isin(bare, list(b"[]{}"))]
        depth = np.where(np.isin(brackets, list(b"[{")), 1, -1).cumsum().max(initial=0)
        limits.check_limit(name, "levels of nesting", depth, limits.MAX_DEPTH)
    return json.loads(text)


def _explain(error: json.JSONDecodeError) -> str:
    near = error.doc[max(0, error.pos - 30) : error.pos + 20]
    return f"{quoted(near)} is not valid JSON ({error.msg})"


def _records(document: Any, reading: Reading) -> Iterator[Any]:
    """Each event or sequence, with the values that stood beside the list that held it."""
    if isinstance(document, _LISTS):
        nested = len(document) == 0 or isinstance(document[0], (dict, *_LISTS))
        yield from document if nested else [document]
    elif not isinstance(document, dict):
        yield document
    elif geojson.is_collection(document):
        yield from document["features"]
    elif geojson.is_feature(document):
        yield document
    elif time_columns(document, reading.time):
        by_index = all(isinstance(column, dict) for column in document.values())
        yield from pd.DataFrame(document).to_dict("records") if by_index else [document]
    elif isinstance(document.get("columns"), list) and isinstance(document.get("data"), list):
        yield from (dict(zip(document["columns"], row, strict=False)) for row in document["data"])
    else:
        lists = {key: value for key, value in document.items() if isinstance(value, _LISTS)}
        splits = {key: value for key, value in lists.items() if header_key(key) in _SPLITS}
        shared = {k: v for k, v in document.items() if isinstance(v, int | float)}
        if not splits and len(lists) != 1:
            yield document
            return
        for key, items in (splits or lists).items():
            for record in _records(items, reading):
                yield shared | ({"split": key} if splits else {}) | _as_fields(record, reading)


def _as_fields(record: Any, reading: Reading) -> dict[str, Any]:
    """A record as a flat dict, in which a sequence has one list per field of its events."""
    if geojson.is_feature(record):
        reading.features = True
        return {k: _cell(v) for k, v in _flatten(geojson.feature_fields(record)).items()}
    if isinstance(record, dict):
        fields = _flatten(record)
        if time_columns(fields, reading.time):
            return fields
        lists = [value for value in fields.values() if isinstance(value, _LISTS)]
        if len(lists) != 1 or (len(lists[0]) and not isinstance(lists[0][0], dict)):
            return fields
        own = {key: value for key, value in fields.items() if value is not lists[0]}
        return own | _as_fields(lists[0], reading)
    if not isinstance(record, _LISTS):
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
        if isinstance(value, dict) and levels:
            fields |= {f"{key}.{k}": v for k, v in _flatten(value, levels - 1).items()}
        else:
            fields[str(key)] = value
        if len(fields) > limits.MAX_COLUMNS:
            break
    return fields


def _rows(
    name: str, word: str, records: Iterable[tuple[int, Any]], size: int, reading: Reading
) -> pd.DataFrame:
    """A row for each event. A sequence's own fields are repeated along its events."""
    columns: dict[str, list[Any]] = {}
    spellings: dict[str, str] = {}
    times: dict[tuple[str, ...], list[str]] = {}
    places, lengths, total, whole = [], [], 0, False
    for place, record in records:
        fields = _as_fields(record, reading)
        if not fields:
            kind = type(record).__name__
            reading.reject(f"{name}, {word} {place}: this {kind} is not an event or a sequence")
            continue
        if (keys := tuple(fields)) not in times:
            times[keys] = time_columns(keys, reading.time) or [RECORD]
            spellings |= {key: _same_column(key, spellings) for key in keys}
        time = fields.get(times[keys][0])
        length = len(time) if isinstance(time, _LISTS) else 1
        whole |= isinstance(time, _LISTS)
        rows = max(length, 1)
        # Every real event takes a byte at least, but a pickle can repeat a list for nothing.
        limits.check_limit(name, "rows", total + rows, min(limits.MAX_ROWS, size))
        for key, value in fields.items():
            column = columns.setdefault(spellings[key], [])
            column += [None] * (total - len(column))
            if isinstance(value, _LISTS) and isinstance(time, _LISTS) and len(value) == length:
                column.extend(
                    value if {*map(type, value)} <= {int, float, str} else map(_cell, value)
                )
            else:
                column += [_cell(value)] * rows
            del column[total + rows :]
        places.append(place)
        lengths.append(length)
        total += rows
    columns.pop(RECORD, None)
    frame = pd.DataFrame(
        {k: v + [None] * (total - len(v)) for k, v in columns.items()}, range(total)
    )
    counts = np.maximum(np.array(lengths, dtype=np.int64), 1)
    is_event = np.repeat(np.array(lengths) > 0, counts)
    if whole:
        frame[RECORD] = np.repeat(np.arange(len(counts)), counts)
    return numbered(frame, np.repeat(places, counts), np.where(is_event, is_event.cumsum() - 1, -1))


def _same_column(key: str, spellings: dict[str, str]) -> str:
    limits.check_limit("the file", "columns", len(spellings), limits.MAX_COLUMNS)
    return spellings.setdefault(f"\0{header_key(key)}", key)


def _cell(value: Any) -> Any:
    """A plain value as it is. Anything nested is no use as a time, a type or an id."""
    return None if isinstance(value, (dict, set, frozenset, bytes, *_LISTS)) else value
