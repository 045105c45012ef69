"""Columns of names: row filters, event types and sequence ids."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from torch_sgphp.data.arrays import check_type_names, natural_order
from torch_sgphp.data.notes import counted, listed
from torch_sgphp.data.table import BLANK, Table, header_key

_MOST_TYPES = 10_000


def encode(table: Table, column: str, role: str) -> tuple[np.ndarray, list[str]]:
    """Each row's index into the column's sorted values. Blanks get a name of their own, last."""
    codes, found = _distinct(table, column)
    present = np.unique(codes if role == "sequence" else codes[table.is_event])
    names = natural_order([found[i] for i in present if found[i] != BLANK])
    if BLANK in found and (blanks := ((codes == found.index(BLANK)) & table.is_event).sum()):
        names.append(BLANK)
        table.reading.notes.append(
            f"{column} is blank in {counted(blanks, 'row')}, which make up a {role} called "
            f"{BLANK}. Exclude that value to drop them."
        )
    if len({name.casefold() for name in names}) < len(names):
        table.reading.notes.append(f"Values of {column} that differ only in case were kept apart.")
    position = {name: index for index, name in enumerate(names)}
    return np.array([position.get(name, 0) for name in found], dtype=np.int64)[codes], names


def read_types(
    table: Table, column: str, type_names: list[str] | None
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's type, or -1 if `type_names` lacks it, and the names of the types."""
    codes, found = encode(table, column, "type")
    names = tuple(found) if type_names is None else check_type_names(type_names)
    numbered = all(re.fullmatch(r"0|[1-9][0-9]{0,3}", name) for name in found)
    if type_names is None and numbered and header_key(column) == "type event":
        declared = table.find("dim_process")  # EasyTPP numbers its types, and may say how many.
        count = 0 if declared is None else pd.to_numeric(table.text(declared), "coerce").max()
        count = int(count) if pd.notna(count) and count <= _MOST_TYPES else 0
        names = tuple(map(str, range(max(count, *(int(name) + 1 for name in found)))))
    position = {name: index for index, name in enumerate(names)}
    return np.array([position.get(name, -1) for name in found], dtype=np.int64)[codes], names


def filter_rows(table: Table, option: str, rules: Mapping[str, Any] | None) -> None:
    """Keep the rows that match every rule or, for "exclude", those that match none."""
    if rules is not None and not isinstance(rules, Mapping):
        raise ValueError(f"{option} must map columns to values, got {rules!r}")
    keep = np.ones(len(table.frame), dtype=bool)
    for name, given in (rules or {}).items():
        column = table.require(option, name)
        several = isinstance(given, Iterable) and not isinstance(given, str)
        wanted = {_comparable(value): value for value in (given if several else [given])}
        codes, found = _distinct(table, column)
        keys = [_comparable(value) for value in found]
        matches = np.array([key in wanted for key in keys], dtype=bool)[codes]
        if unseen := [value for key, value in wanted.items() if key not in keys]:
            problem = (
                f"no row has {listed(unseen)} in {column}, only {listed(natural_order(found))}"
            )
            if option != "exclude" and not matches.any():
                raise ValueError(f"{option} leaves no events: {problem}")
            table.reading.notes.append(f"For {option}, {problem}.")
        keep &= ~matches if option == "exclude" else matches
    if not keep.any():
        raise ValueError(f"{option} leaves no events, got {rules}")
    if option != "split" and not keep.all():
        left = counted((~keep & table.is_event).sum(), "row")
        table.reading.notes.append(f"Left out {left}, as {option} asks.")
    table.keep(keep)


def _distinct(table: Table, column: str) -> tuple[np.ndarray, list[str]]:
    codes, found = pd.factorize(table.text(column).replace("", BLANK))
    return codes, found.tolist()


def _comparable(value: object) -> str:
    """Filters ignore case and spacing, and take 6, 06 and 6.0 for the same."""
    text = " ".join(str("" if value is None else value).split()).casefold()
    whole = re.fullmatch(r"0*([0-9]+)(\.0*)?", text)
    return whole[1] if whole else text or BLANK
