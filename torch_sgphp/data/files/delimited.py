"""Decode text files, and split those that are tables."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re

import charset_normalizer
import numpy as np
import pandas as pd

from torch_sgphp.data.files import limits
from torch_sgphp.data.files.headers import HEADER_WITHIN, below_header, find_header
from torch_sgphp.data.files.table import LINE, TEXT, Reading
from torch_sgphp.data.notes import counted, quoted

_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1256",
    "gb18030",
    "cp932",
    "cp949",
    "big5",
]


def decode(name: str, content: bytes, reading: Reading) -> str:
    """The text of a file, with plain line ends and no byte-order mark."""
    marked = next((codec for mark, codec in _MARKS.items() if content.startswith(mark)), None)
    encoding = marked or reading.encoding or _guess_encoding(name, content, reading)
    try:
        text = content.decode(encoding)
    except LookupError:
        raise ValueError(f"encoding must be a name such as 'cp1252', got {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ValueError(
            f"{name}, line {line}: {content[error.start : error.end]!r} is not {encoding} text; "
            "correct it, or give the file's encoding"
        ) from None
    text = text.replace("\ufeff", "").replace("\0", "").rstrip("\x1a")
    if len(re.findall(r"[\x01-\x08\x0e-\x1a]", text[:4096])) > 2 + len(text[:4096]) / 100:
        raise ValueError(f"{name} is not text, Parquet, xlsx or a pickle, or has another encoding")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


def _guess_encoding(name: str, content: bytes, reading: Reading) -> str:
    head = content[:4096]
    for codec, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if len(head) / 3 > high_bytes.count(0) / 2 > len(head) / 8:
            return codec
    try:
        content.decode("utf-8")
        return "utf-8"
    except UnicodeDecodeError:
        lossy = content.decode("utf-8", "replace")
        stray = lossy.count("\ufffd")
        if len(lossy) - len(lossy.encode("ascii", "ignore")) > 5 * stray:
            return "utf-8"  # With a few bad bytes, which decoding will point out.
        words = re.findall(rb"[^\n,;\t]{0,40}[\x80-\xff][^\n,;\t]{0,200}", content[: 2**20])
    sample, encoding = b"\n".join(words[:2000]), "cp1252"
    # Western text has its accents one or two at a time, and detectors often get it wrong.
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        best = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
        encoding = best.encoding if best else "latin-1"
    reading.notes.append(
        f"{name} is not UTF-8 and was read as {encoding}. If names look wrong, give its encoding."
    )
    return encoding


def read_delimited(name: str, text: str, reading: Reading) -> pd.DataFrame:
    """The rows below the header, as text."""
    head = text[: 2**20].split("\n")[:HEADER_WITHIN]
    grids = {mark: [_split(name, line, mark) for line in head] for mark in ";\t,|"}
    found = {mark: find_header(grid, reading.time) for mark, grid in grids.items()}
    delimiter = max(found, key=lambda mark: found[mark][:2])
    _, names, above = found[delimiter]
    reading.semicolons |= delimiter == ";" and names > 1
    body = text[sum(len(line) + 1 for line in head[:above]) :]
    header = next(
        csv.reader(io.StringIO(body[: 2**17]), delimiter=delimiter, skipinitialspace=True)
    )
    limits.check_limit(name, "columns", len(header), limits.MAX_COLUMNS)
    line_count = body.count("\n") + (not body.endswith("\n"))
    limits.check_limit(name, "rows", line_count, limits.MAX_ROWS)
    try:
        # A first line with one field to spare lets rows of any length through, to be judged below.
        cells = pd.read_csv(
            io.BytesIO(f"{delimiter * len(header)}\n{body}".encode()),
            sep=delimiter,
            header=None,
            usecols=range(len(header) + 1),
            dtype=TEXT,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        ).iloc[1:]
    except pd.errors.ParserError as error:
        row = re.search(r"inside string starting at row (\d+)", str(error))
        problem = f", line {above + int(row[1])}: a quote is never closed" if row else f": {error}"
        raise ValueError(f"{name}{problem}") from None

    lines = np.arange(len(cells)) + above + 1
    if len(cells) != line_count:
        breaks = cells.apply(lambda column: column.str.count("\n")).to_numpy(np.int64).sum(1)
        lines += np.cumsum(breaks) - breaks
        if np.any(breaks[1:]):
            reading.notes.append(
                f"{name} has {counted((breaks > 0).sum(), 'row')} with a line break inside "
                f"quotes, first at line {lines[breaks > 0][0]}. A stray quote would hide rows."
            )
    frame = below_header(name, header, cells.iloc[:, :-1], lines, reading)
    too_long = lines[(cells.iloc[:, -1].str.strip() != "").to_numpy(dtype=bool)]
    if len(too_long):
        value = next(itertools.islice(io.StringIO(text), too_long[0] - 1, None)).rstrip()
        problem = f"has more fields than the header's {len(header)}"
        reading.reject(f"{name}, line {too_long[0]}: {quoted(value)} {problem}", len(too_long))
        frame = frame[~frame[LINE].isin(too_long)]
    return frame


def _split(name: str, line: str, delimiter: str) -> list[str]:
    limits.check_limit(name, "columns", line.count(delimiter), limits.MAX_COLUMNS)
    return next(csv.reader([line[: 2**17]], delimiter=delimiter, skipinitialspace=True), [])
