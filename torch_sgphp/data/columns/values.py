"""Read a mark or a covariate: a column of numbers, or else of categories."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from torch_sgphp.data.columns.labels import encode
from torch_sgphp.data.columns.numbers import NUMBER, read_numbers
from torch_sgphp.data.files.table import Reading, Table, numbered, stack
from torch_sgphp.data.notes import counted, listed

_BLANK = ["", "nan", "NaN"]
_NO_NUMBER = "(?:nan|#?n/?a|<na>|null|none|[-.?\u2013\u2014]*)"
_DATE = r"[0-9]{4}[-/][0-9]{1,2}[-/][0-9]{1,2}|[0-9]{1,2}[-/.][0-9]{1,2}[-/.][0-9]{4}"


class Values(NamedTuple):
    values: np.ndarray  # (N,) float64: numbers, or positions in `categories`; NaN if there is none
    unreadable: np.ndarray  # (N,) true where the value is NaN, but the cell is not blank or "NA"
    categories: tuple[str, ...] | None = None


def read_values(table: Table, column: str) -> Values:
    """Numbers if half of the cells that are not missing hold one, and otherwise categories.

    True and false are 1 and 0. A pandas categorical gives categories, whatever it holds.
    """
    cells = table.frame[column]
    if pd.api.types.is_numeric_dtype(cells):
        numbers = _numbers(table, column)
        return Values(numbers, np.isnan(numbers) & cells.notna().to_numpy())
    text = table.text(column)
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return _categories(table, column, text)
    lower = text.str.lower().str.replace("\u2212", "-")
    filled = ~_flags(lower.str.fullmatch(_NO_NUMBER)) & table.is_event

    def mostly(found: pd.Series) -> bool:
        return bool(2 * _flags(found)[filled].sum() >= filled.sum())

    if cells.dtype.kind in "mM" or (filled.any() and mostly(text.str.match(f"(?:{_DATE})"))):
        raise ValueError(
            f"{column} of {table.files[0].name} holds dates or durations, not numbers or labels"
        )
    if mostly(lower.str.fullmatch(f"(?:{NUMBER}|[-+]?inf(?:inity)?)")):
        numbers = _numbers(table, column)
    elif mostly(truth := lower.isin(["true", "false"])):
        numbers = np.where(_flags(truth), _flags(lower == "true"), np.nan)
    else:
        found = _categories(table, column, text)
        if mostly(lower.str.match(r"\W*[0-9]")):
            table.notes.append(
                f"{column} was read as categories, {listed(found.categories or (), 3)}. For "
                "numbers, remove the units and signs from its cells."
            )
        if unsure := sorted(set(text[~filled & ~np.isnan(found.values)])):
            table.notes.append(f"In {column}, {listed(unsure)} is a category, not a missing value.")
        return found
    return Values(numbers, np.isnan(numbers) & filled)


def read_array(name: str, cells: np.ndarray, categorical: bool, notes: list[str]) -> Values:
    """`read_values` for an array that is in no table."""
    frame = pd.DataFrame({name: pd.Categorical(cells) if categorical else cells}).infer_objects()
    rows = numbered(frame, np.arange(len(frame)))
    return read_values(stack([("marks", "index", rows)], Reading(time=[], notes=notes)), name)


def _numbers(table: Table, column: str) -> np.ndarray:
    """The column's numbers, with a note on one such as -999 that lies far from all the others."""
    numbers = read_numbers(table, column)
    values = np.unique(numbers[~np.isnan(numbers)])
    for end, rest in ((0, values[1:]), (-1, values[:-1])) if len(values) > 3 else ():
        far = abs(values[end] - rest[end]) > np.ptp(rest)
        if far and re.fullmatch(r"-?9[9.]+|-9", code := f"{values[end]:.15g}"):
            table.notes.append(
                f"{column} is {code} in {counted((numbers == values[end]).sum(), 'row')}, which "
                "was read as a number. If it stands for a missing value, blank or exclude it."
            )
    return numbers


def _categories(table: Table, column: str, text: pd.Series) -> Values:
    known = ~_flags(text.isin(_BLANK)) & table.is_event
    codes = np.full(len(known), np.nan)
    labelled = table.subset(known)
    codes[known], names = encode(labelled, column, "category")
    return Values(codes, np.zeros_like(known), tuple(names))


def _flags(found: pd.Series) -> np.ndarray:
    return found.to_numpy(dtype=bool)
