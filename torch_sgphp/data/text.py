"""Keep text from a user's file as text wherever we write it."""

from __future__ import annotations


def csv_text(text: str) -> str:
    """`text` for a CSV cell, marked with an apostrophe if a spreadsheet would run it."""
    runs = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r", "\n"))
    return f"'{text}" if runs else text


def figure_text(text: str) -> str:
    """`text` for a matplotlib title, label or legend, shown as it is and never read as maths."""
    shown = "".join(c if c.isprintable() else " " for c in text).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown  # A legend hides labels such as "_a".
