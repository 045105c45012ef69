"""Turn JSON, JSON Lines and other nested data into rows."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from torch_sgphp.data.files import limits
from torch_sgphp.data.files.documents import LISTS, cell, find_records, flat_records
from torch_sgphp.data.files.headers import nested_time_columns
from torch_sgphp.data.files.table import EXACT_BELOW, RECORD, Reading, header_key, numbered
from torch_sgphp.data.notes import quoted

_DECODER = json.JSONDecoder()


def read_json(name: str, text: str, reading: Reading) -> tuple[str, pd.DataFrame]:
    """What messages call a line in the file, and the rows of its JSON or JSON Lines."""
    text = text.replace("\x1e", " ")  # It begins each record of a JSON text sequence.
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
    records = find_records(name, document, reading)
    return _rows(name, "record", enumerate(records, 1), size, reading)


def _parse(name: str, text: str) -> Any:
    """One JSON value, or a list of the objects that follow one another, as jq writes them."""
    if text.count("[") + text.count("{") > limits.MAX_DEPTH:
        bare = np.frombuffer(re.sub(r'"(?:[^"\\]++|\\.)*+"?', "", text).encode(), np.uint8)
        brackets = bare[np.isin(bare, list(b"[]{}"))]
        depth = np.where(np.isin(brackets, list(b"[{")), 1, -1).cumsum().max(initial=0)
        limits.check_limit(name, "levels of nesting", depth, limits.MAX_DEPTH)
    values: list[Any] = []
    end = _past_spaces(text, 0)
    while not values or text.startswith("{", end):
        value, end = _DECODER.raw_decode(text, end)
        values.append(value)
        end = _past_spaces(text, end)
    if end < len(text):
        raise json.JSONDecodeError("Extra data", text, end)
    return values if values[1:] else values[0]


def _past_spaces(text: str, position: int) -> int:
    while text[position : position + 1].isspace():
        position += 1
    return position


def _explain(error: json.JSONDecodeError) -> str:
    near = error.doc[max(0, error.pos - 30) : error.pos + 20]
    return f"{quoted(near)} is not valid JSON ({error.msg})"


def _rows(
    name: str, word: str, records: Iterable[tuple[int, Any]], size: int, reading: Reading
) -> pd.DataFrame:
    """A row for each event. A sequence's own fields are repeated along its events."""
    reading.nested = True
    columns: dict[str, list[Any]] = {}
    spellings: dict[str, str] = {}
    times: dict[tuple[str, ...], list[str]] = {}
    lines, lengths, total, whole = [], [], 0, False
    flat = ((n, each, x) for n, each in records for x in flat_records(name, each, reading))
    for line, record, fields in flat:
        if not fields:
            kind = type(record).__name__
            reading.reject(f"{name}, {word} {line}: this {kind} is not an event or a sequence")
            continue
        if (keys := tuple(fields)) not in times:
            times[keys] = nested_time_columns(keys, reading.time) or [RECORD]
            spellings |= {key: _same_column(key, spellings) for key in keys}
        time = fields.get(times[keys][0])
        length = len(time) if isinstance(time, LISTS) else 1
        whole |= isinstance(time, LISTS)
        rows = max(length, 1)
        # Every real event takes a byte at least, but a pickle can repeat a list for nothing.
        limits.check_limit(name, "rows", total + rows, min(limits.MAX_ROWS, size))
        for key, value in fields.items():
            column = columns.setdefault(spellings[key], [])
            column += [None] * (total - len(column))
            if isinstance(value, LISTS) and isinstance(time, LISTS) and len(value) == length:
                column.extend(
                    value if {*map(type, value)} <= {int, float, str} else map(cell, value)
                )
            else:
                column += [cell(value)] * rows
            del column[total + rows :]
        lines.append(line)
        lengths.append(length)
        total += rows
    columns.pop(RECORD, None)
    frame = pd.DataFrame(
        {k: _column(v + [None] * (total - len(v))) for k, v in columns.items()}, range(total)
    )
    counts = np.maximum(np.array(lengths, dtype=np.int64), 1)
    is_event = np.repeat(np.array(lengths) > 0, counts)
    if whole:
        frame[RECORD] = np.repeat(np.arange(len(counts)), counts)
    return numbered(frame, np.repeat(lines, counts), np.where(is_event, is_event.cumsum() - 1, -1))


def _same_column(key: str, spellings: dict[str, str]) -> str:
    limits.check_limit("the file", "columns", len(spellings), limits.MAX_COLUMNS)
    return spellings.setdefault(f"\0{header_key(key)}", key)


def _column(values: list[Any]) -> pd.Series:
    """Whole numbers stay exact, where a blank among them would have made floats of them."""
    column = pd.Series(values, dtype=None if values else object)
    inexact = column.dtype.kind == "f" and (column.abs() >= EXACT_BELOW).any()
    return pd.Series(values, dtype=object) if inexact else column
