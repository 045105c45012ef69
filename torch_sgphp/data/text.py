"""Keep text from a user's file as text wherever we write it."""

from __future__ import annotations

import re
from collections.abc import Mapping

ESCAPED = r"^'('*(?:[\t\r\n]|\s*[-=+@]))"  # What `csv_text` has marked. Its group is the rest.


def csv_text(text: str) -> str:
    """`text` for a CSV cell, marked with an apostrophe if a spreadsheet would run it."""
    return f"'{text}" if re.match(ESCAPED, f"'{text}") else text


def from_csv(cell: str) -> str:
    """The inverse of `csv_text`."""
    return re.sub(ESCAPED, r"\1", cell)


def printable(text: str) -> str:
    """`text` with a space for each character that would break a line or steer a terminal."""
    return "".join(c if c.isprintable() else " " for c in text)


def two_columns(rows: Mapping[str, str]) -> str:
    """A printable line for each label and its value."""
    width = max(map(len, rows))
    return "\n".join(printable(f"{label:<{width}}  {value}") for label, value in rows.items())


def figure_text(text: str) -> str:
    """`text` for a matplotlib title, label or legend, shown as it is and never read as maths."""
    shown = printable(text).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown  # A legend hides labels such as "_a".
