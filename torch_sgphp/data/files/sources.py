"""Open files of any supported kind, known by their content, and DataFrames."""

from __future__ import annotations

import bz2
import glob
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from torch_sgphp.data.files import limits
from torch_sgphp.data.files.decoding import decode
from torch_sgphp.data.files.delimited import read_delimited
from torch_sgphp.data.files.documents import LISTS
from torch_sgphp.data.files.headers import time_columns
from torch_sgphp.data.files.nested import read_json, read_nested
from torch_sgphp.data.files.pickles import load_plain
from torch_sgphp.data.files.quakeml import is_xml, read_quakeml
from torch_sgphp.data.files.table import Reading, Table, numbered, stack
from torch_sgphp.data.files.workbooks import read_workbook
from torch_sgphp.data.notes import listed

_DECOMPRESSORS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda stored: pa.CompressedInputStream(stored, "zstd"),
}
_DAMAGED = (OSError, EOFError, RuntimeError, zipfile.BadZipFile, lzma.LZMAError, zlib.error)


def load_table(source: Any, reading: Reading) -> Table:
    """The rows of a DataFrame, a file, or several files."""
    if isinstance(source, pd.DataFrame):
        name = "the DataFrame"
        return stack([(name, *_from_frame(name, source, reading))], reading)
    return stack(((path, *_load(path, reading)) for path in _paths(source)), reading)


def _paths(source: Any) -> list[str]:
    several = isinstance(source, Iterable) and not isinstance(source, str | bytes)
    given, paths = list(source) if several else [source], []
    if not given or not all(isinstance(path, str | os.PathLike) for path in given):
        raise ValueError(
            f"source must be a path, a list of paths or a DataFrame, got {type(source).__name__} "
            f"{listed(given, 3)}; EventSequences.from_arrays takes arrays"
        )
    for path in map(os.path.expanduser, given):
        matches = [path] if os.path.exists(path) else sorted(glob.glob(path))
        if not matches:
            raise FileNotFoundError(f"source must be a local file, and there is none at {path}")
        if os.path.isdir(matches[0]):
            raise ValueError(f"source must be a file, and {path} is a folder: name the files in it")
        paths += matches
    if len({os.path.realpath(path) for path in paths}) < len(paths):
        raise ValueError(f"source must name each file once, got {listed(paths)}")
    return paths


def _load(name: str, reading: Reading) -> tuple[str, pd.DataFrame]:
    """What messages call a position in the file, and its rows."""
    limits.check_limit(name, "bytes", Path(name).stat().st_size, limits.MAX_BYTES)
    content = Path(name).read_bytes()
    try:
        content = _unpack(name, content)
        if content.startswith(b"PAR1"):
            file = pq.ParquetFile(io.BytesIO(content))
            limits.check_limit(name, "rows", file.metadata.num_rows, limits.MAX_ROWS)
            return _from_frame(name, _from_arrow(file.read(), reading), reading)
    except MemoryError:  # Arrow's is an ArrowException too.
        raise
    except (*_DAMAGED, pa.ArrowException) as error:
        raise ValueError(f"{name} is damaged or cut short: {error}") from None
    if content.startswith(b"PK\x03\x04"):
        return "row", read_workbook(name, content, reading)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{name} is an old or encrypted Excel file: save it as xlsx or CSV")
    if re.match(rb"\x80[\x02-\x05]", content) or re.search(r"\.(pkl|pickle)(\.\w+)?$", name):
        return "record", read_nested(name, load_plain(name, content), len(content), reading)
    text = decode(name, content, reading)
    if not text or text.isspace():
        raise ValueError(f"{name} is empty")
    if is_xml(text):
        features = read_quakeml(name, text, reading.notes)
        return "event", read_nested(name, features, len(text), reading)
    logged = re.match(r"\s*\[\d+[-/]\w+[-/]\d", text)  # a date in square brackets
    bracketed = re.match(r'\s*(\{\s*["}]|\[\s*[-\d"{\[\]])', text) and not logged
    if bracketed or re.search(r"\.(nd|geo)?jsonl?$", name):
        return read_json(name, text, reading)
    return "line", read_delimited(name, text, reading)


def _unpack(name: str, content: bytes) -> bytes:
    """Undo one layer of compression. A workbook, which is a zip archive too, is left whole."""
    limit, what = limits.byte_limit(len(content)), "bytes when decompressed"
    if content.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        limits.check_limit(name, what, sum(m.file_size for m in archive.infolist()), limit)
        members = [m for m in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", m)]
        if "[Content_Types].xml" in members:
            return content
        if len(members) != 1:
            raise ValueError(f"{name} must be xlsx or hold one file, and holds {listed(members)}")
        try:
            return archive.read(members[0])
        except ValueError as error:
            raise zipfile.BadZipFile(error) from None
    for magic, opener in _DECOMPRESSORS.items():
        if content.startswith(magic):
            stream, unpacked = opener(io.BytesIO(content)), io.BytesIO()
            while unpacked.write(stream.read(2**24)):
                limits.check_limit(name, what, unpacked.tell(), limit)
            return unpacked.getvalue()
    return content


def _from_arrow(table: pa.Table, reading: Reading) -> pd.DataFrame:
    """Convert to pandas, keeping integers beside a null exact, and the zone of dates in lists."""
    while any(pa.types.is_struct(field.type) for field in table.schema):
        table, reading.nested = table.flatten(), True
    frame = table.to_pandas(integer_object_nulls=True)
    for field in table.schema:
        inner = getattr(field.type, "value_type", None)
        if getattr(inner, "tz", None) or inner in (pa.int64(), pa.uint64()):
            frame[field.name] = pd.Series(table[field.name].to_pylist(), frame.index, object)
    return frame


def _from_frame(name: str, frame: pd.DataFrame, reading: Reading) -> tuple[str, pd.DataFrame]:
    """Number the rows from 0, as `iloc` does. A named or dated index becomes a column."""
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame if time_columns(frame.columns, []) else frame.rename_axis("time")
    levels = [level for level in frame.index.names if level and level not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    frame = frame.rename(columns=str).reset_index(drop=True)
    time = time_columns(frame.columns, reading.time)
    if time and len(frame) and isinstance(frame[time[0]].iloc[0], LISTS):
        return "record", read_nested(name, frame.to_dict("records"), limits.MAX_ROWS, reading)
    return "row", numbered(frame, np.arange(len(frame)))
