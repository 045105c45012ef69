"""Columns of names: row filters, event types and sequence ids."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from torch_sgphp.data.files.table import BLANK, Table, header_key
from torch_sgphp.data.names import check_type_names, natural_order
from torch_sgphp.data.notes import counted, listed

_MOST_TYPES = 10_000
_SCIENTIFIC = re.compile(r"\d([.,]\d+)?[eE]\+\d\d")


def encode(table: Table, column: str, role: str) -> tuple[np.ndarray, list[str]]:
    """Each row's index into the column's sorted values. Blanks get a name of their own, last."""
    codes, found = distinct(table, column)
    present = np.unique(codes if role == "sequence" else codes[table.is_event])
    names = natural_order([found[i] for i in present if found[i] != BLANK])
    if BLANK in found and (blanks := ((codes == found.index(BLANK)) & table.is_event).sum()):
        names.append(BLANK)
        table.notes.append(
            f"{column} is blank in {counted(blanks, 'row')}, which make up a {role} called "
            f"{BLANK}. Exclude that value to drop them."
        )
    alike: dict[str, list[str]] = {}
    for name in names:
        alike.setdefault(_comparable(name), []).append(name)
    if group := next((group for group in alike.values() if len(group) > 1), None):
        table.notes.append(f"Values of {column} as alike as {listed(group)} were kept apart.")
    cells = table.frame[column]
    inexact = cells.dtype.kind == "f" and (cells + 1 == cells).any()
    if inexact or any(map(_SCIENTIFIC.fullmatch, names)):
        table.notes.append(
            f"{column} holds long numbers that were stored as floats, so different ones may "
            "have become equal. Keep them as text or integers from the source."
        )
    position = {name: index for index, name in enumerate(names)}
    return np.array([position.get(name, 0) for name in found], dtype=np.int64)[codes], names


def read_types(
    table: Table, column: str, type_names: list[str] | None
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's type, or -1 if `type_names` lacks it, and the names of the types."""
    codes, found = encode(table, column, "type")
    names = tuple(found) if type_names is None else check_type_names(type_names)
    numbered = all(re.fullmatch(r"0|[1-9][0-9]{0,3}", name) for name in found)
    if type_names is None and numbered and header_key(column) == "typeevent":
        declared = table.find("dim_process")  # EasyTPP numbers its types, and may say how many.
        count = 0 if declared is None else pd.to_numeric(table.text(declared), "coerce").max()
        count = int(count) if pd.notna(count) and count <= _MOST_TYPES else 0
        names = tuple(map(str, range(max(count, *(int(name) + 1 for name in found)))))
    position = {tidy(name): index for index, name in enumerate(names)}
    return np.array([position.get(name, -1) for name in found], dtype=np.int64)[codes], names


def choose_split(table: Table, split: str | None) -> None:
    """Keep one split's rows, or say that there are several."""
    column = table.find("split")
    found = [] if column is None else distinct(table, column)[1]
    if split is None:
        if len(found) > 1:
            table.notes.append(
                f"All splits were read together: {listed(found)}. Give split for one."
            )
        return
    if column is None:
        raise ValueError(f"split needs a field called split, and {table.files[0].name} has none")
    if BLANK in found:
        table.notes.append("Rows whose split is blank belong to none, and were left out.")
    filter_rows(table, "split", {column: split})


def filter_rows(table: Table, option: str, rules: Mapping[str, Any] | None) -> None:
    """Keep the rows that match every rule or, for "exclude", those that match none."""
    if rules is not None and not isinstance(rules, Mapping):
        raise ValueError(f"{option} must map columns to values, got {rules!r}")
    keep = np.ones(len(table.frame), dtype=bool)
    for name, given in (rules or {}).items():
        column = table.require(option, name)
        several = isinstance(given, Iterable) and not isinstance(given, str)
        wanted = {_comparable(value): value for value in (given if several else [given])}
        codes, found = distinct(table, column)
        keys = [_comparable(value) for value in found]
        matches = np.array([key in wanted for key in keys], dtype=bool)[codes]
        if unseen := [value for key, value in wanted.items() if key not in keys]:
            problem = (
                f"no row has {listed(unseen)} in {column}, only {listed(natural_order(found))}"
            )
            if option != "exclude" and not matches.any():
                raise ValueError(f"{option} leaves no {table.reading.row}s: {problem}")
            table.notes.append(f"For {option}, {problem}.")
        keep &= ~matches if option == "exclude" else matches
    if not keep.any():
        raise ValueError(f"{option} leaves no {table.reading.row}s, got {rules}")
    if option != "split" and not keep.all():
        left = counted((~keep & table.is_event).sum(), "row")
        table.notes.append(f"Left out {left}, as {option} asks.")
    table.keep(keep)


def distinct(table: Table, column: str) -> tuple[np.ndarray, list[str]]:
    """Each row's index into the column's values, and those values in one spelling each."""
    codes, written = pd.factorize(table.text(column))
    merged, found = pd.factorize(np.array([tidy(text) for text in written], dtype=object))
    return merged[codes], found.tolist()


def tidy(text: str) -> str:
    """One spelling for values that look the same, and for 6 and 6.0."""
    text = " ".join(unicodedata.normalize("NFC", text).split())
    return re.sub(r"^(-?[0-9]+)\.0+$", r"\1", text) or BLANK


def _comparable(value: object) -> str:
    """As `tidy`, and ignoring case, leading zeros and a final full stop, as filters do."""
    text = tidy(unicodedata.normalize("NFKC", "" if value is None else str(value)))
    return re.sub(r"^0+(?=[0-9]+$)", "", text.casefold().removesuffix("."))
