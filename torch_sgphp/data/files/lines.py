"""Classify the lines of a text file before they are split: comments, or whole sequences."""

from __future__ import annotations

import csv
import itertools
import re

from torch_sgphp.data.files import limits
from torch_sgphp.data.files.headers import HEADER_WITHIN
from torch_sgphp.data.files.table import SPACE

_COMMENT = re.compile(r"^[ \t]*(?:#+|%+|//+)(.*)$", re.MULTILINE)
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
LONGEST_LINE = 2**17 - 1  # characters; the csv module refuses a longer field
_FEWEST_ALIKE = 8  # times in each line, for lines of one length to be sequences and not a table


def split(name: str, line: str, separator: str) -> list[str]:
    limits.check_limit(name, "columns", line.count(separator), limits.MAX_COLUMNS)
    line = line[:LONGEST_LINE]
    line = line.replace("\t", SPACE).strip() if separator == SPACE else line
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def head_of(text: str) -> list[str]:
    return text[: 2**20].split("\n", HEADER_WITHIN)[:HEADER_WITHIN]


def has_comments(text: str) -> bool:
    return any(mark in text for mark in ("#", "%", "//")) and _COMMENT.search(text) is not None


def without_comments(text: str) -> str:
    """Every line that starts with #, % or // made blank."""
    return _COMMENT.sub("", text)


def tell_comments_apart(name: str, text: str, separator: str, fields: int) -> tuple[str, int]:
    """The text with its comments made blank, and how many there were.

    A line such as `#123,...` that has the table's `fields` is a row, unless a space follows #.
    """
    count = 0

    def blank(line: re.Match[str]) -> str:
        nonlocal count
        row = not line[1][:1].isspace() and len(split(name, line[0], separator)) == fields
        if row or (line[0].count('"') % 2 and text.count('"', 0, line.start()) % 2):
            return line[0]  # The second lies within a quoted cell, which it closes.
        count += 1
        return ""

    return _COMMENT.sub(blank, text), count


def last_comment(lines: list[str]) -> str:
    """The last comment in these lines that has letters in it, without its comment mark."""
    found = (_COMMENT.match(line) for line in reversed(lines))
    return next((each[1] for each in found if each and re.search(r"[^\W\d_]", each[1])), "")


def as_sequences(text: str, separator: str | None) -> list[tuple[int, list[float]]] | None:
    """Each line's number and times, if the lines are rising lists of numbers and no table."""
    marks = r"[,;\s]" if separator in (None, SPACE) else f"[{re.escape(str(separator))}\\s]"
    first = text.lstrip()[:LONGEST_LINE].partition("\n")[0]
    numeric = re.fullmatch(rf"(?:{marks}|[-+.\deE])+", first)
    if not numeric or not re.search(rf"\d{marks}+[-+.\d]", text[: 2**20].replace("\n", "/")):
        return None
    found = []
    for number, line in enumerate(text.rstrip().split("\n"), 1):
        cells = [cell for cell in re.split(f"{marks}+", line) if cell]
        if not all(re.fullmatch(_NUMBER, cell) for cell in cells):
            return None
        times = [float(cell) for cell in cells]
        if any(later < time for time, later in itertools.pairwise(times)):
            return None
        found.append((number, times))
    lengths = sorted(len(times) for _, times in found if times)
    ragged = lengths[0] < lengths[-1] and lengths[len(lengths) // 2] >= 3
    return found if ragged or lengths[0] >= _FEWEST_ALIKE else None
