"""Read columns of numbers, with either decimal mark."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pyarrow as pa

from torch_sgphp.data.files.table import Table
from torch_sgphp.data.notes import quoted

NUMBER = "[-+]?[.,]?[0-9][0-9.,' \u00a0\u202f]*(?:[eE][-+]?[0-9]+)?"
_GROUPED = r"[-+]?[1-9][0-9]{{0,2}}(?:[{0}][0-9]{{3}})+"


def is_numeric(table: Table, column: str) -> bool:
    """Whether most of a column's distinct values that have digits are numbers."""
    values = table.frame[column]
    if pd.api.types.is_numeric_dtype(values):
        return True
    if pd.api.types.is_datetime64_any_dtype(values):
        return False
    text = table.text(column)
    text = text[text != ""]
    text = text[:: len(text) // 1000 + 1].drop_duplicates()  # A code such as -1 counts once.
    dated = text.str.contains(r"[.][0-9]{1,2}[.]|[0-9] [0-9]{1,2}(?: |$)")
    numbers = (text.str.fullmatch(NUMBER) & ~dated).sum()
    return bool(numbers > text.str.contains("[0-9]").sum() / 2)


def read_numbers(table: Table, column: str, *, whole: bool = False) -> np.ndarray:
    """(N,) float64, with NaN where a value is not a finite number. If `whole`, 1,200 is 1200."""
    values = table.frame[column]
    if not pd.api.types.is_numeric_dtype(values):
        values = _try_plain(table, table.text(column))
    if not pd.api.types.is_numeric_dtype(values):
        text = values.str.replace("\u2212", "-")
        decimal = table.reading.decimal or _decimal_mark(table, column, text, whole)
        groups = _GROUPED.format(f"{'.' if decimal == ',' else ','}' \u00a0\u202f")
        plain = f"[-+]?(?:[0-9]+[{decimal}]?[0-9]*|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?"
        text = text.where(text.str.fullmatch(f"(?:{plain}|{groups}(?:[{decimal}][0-9]*)?)"))
        text = text.str.replace(f"[^-+0-9eE{decimal}]", "", regex=True).str.replace(",", ".")
        values = text.str.removeprefix("+").astype("float64[pyarrow]")
    numbers = values.to_numpy(dtype=np.float64, na_value=np.nan)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _try_plain(table: Table, text: pd.Series) -> pd.Series:
    """Parse a column of numbers with a decimal point quickly. Return any other as it is."""
    if table.reading.decimal == "," or table.reading.semicolons:
        return text
    try:
        values = pa.array(text, pa.large_string())
        values[:10].cast(pa.float64())  # A cast goes on to the end even after a failure.
        return values.cast(pa.float64()).to_pandas()
    except pa.ArrowInvalid:
        return text


def _decimal_mark(table: Table, column: str, text: pd.Series, whole: bool) -> str:
    """Settle the mark from the whole column: 1,234 could be either, but 1,23 and 0,123 cannot."""
    text = text[text.str.fullmatch(NUMBER)]
    last = {mark: text.str.contains(f"[{mark}][^.,]*$") for mark in ".,"}
    unsure = {m: text.str.fullmatch(_GROUPED.format(m)) for m in ".,"}
    votes = {mark: (last[mark] & ~unsure[mark]).sum() for mark in ".,"}
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    usual, other = ",." if table.reading.semicolons else ".,"
    for mark, opposite in (".,", ",."):
        if text.str.contains(f"[{mark}].*[{mark}]").any():
            return opposite
    if unsure[other].any() and not whole:
        raise ValueError(
            f"{quoted(text[unsure[other]].iloc[0])} in {column} of {table.files[0].name} could "
            "have a decimal mark or a thousands mark: give decimal as '.' or ','"
        )
    return usual
