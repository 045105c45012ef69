"""Read the covariates of `EventSequences.with_covariates`."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

from torch_sgphp.data.calendar import moment
from torch_sgphp.data.columns.labels import filter_rows
from torch_sgphp.data.columns.time_columns import find_time
from torch_sgphp.data.columns.times import TimeReader
from torch_sgphp.data.columns.values import Values, read_values
from torch_sgphp.data.covariates import stretches
from torch_sgphp.data.files.sources import load_table
from torch_sgphp.data.files.table import Reading, Table, column_names
from torch_sgphp.data.flat import FlatSequences
from torch_sgphp.data.notes import counted, listed, quoted
from torch_sgphp.data.ragged import as_array
from torch_sgphp.data.step_function import Steps
from torch_sgphp.data.steps.filling import HOLD, choose_fills, filled
from torch_sgphp.data.steps.gaps import GAP, Timeline, find_gaps
from torch_sgphp.data.steps.listed_days import OTHER_DAYS, held_labels_note, lists_days
from torch_sgphp.data.steps.placing import choose_rows, read_times
from torch_sgphp.data.steps.repeats import sort_rows


def read_covariates(
    data: FlatSequences,
    source: Any,
    reading: Reading,
    clock: TimeReader,
    *,
    columns: str | list[str] | None,
    sequence: str | None,
    where: Mapping[str, Any] | None,
    fill: Any,
) -> dict[str, Steps]:
    """Read each covariate, by its name. Notes are left in `reading`."""
    if len(data) == 0:
        raise ValueError("with_covariates needs at least one sequence, got none")
    table = load_table(_as_source(source), reading)
    table.require_events()
    table.keep(table.is_event)
    time = find_time(table)
    sequence = None if sequence is None else table.require("sequence", str(sequence))
    filter_rows(table, "where", where)
    taken = {*time, sequence, *(table.find(name) for name in where or {})}
    others = [column for column in table.columns if column not in taken]
    named = columns is not None
    found = _read_columns(table, column_names("columns", columns) if named else others, named)
    fills = choose_fills(fill, table, found)

    # Labels come from all rows, so they are the same whichever sequences are at hand.
    table.frame = table.frame.reset_index(drop=True)
    everything = dataclasses.replace(table)
    groups = choose_rows(data, table, sequence)
    axis = read_times(data, table, time, clock)
    found = _without_unreadable(everything, table.frame.index, found, named)
    sort_rows(table, time, {name: v.values[table.frame.index] for name, v in found.items()})
    low = pd.Series(as_array(data.start) + axis.shift).groupby(groups).min().to_numpy()
    high = pd.Series(as_array(data.end) + axis.shift).groupby(groups).max().to_numpy()
    if single_days := lists_days(table, axis, found):
        table.notes.append(
            f"The table lists single days, so {listed(list(found))} holds for one day at a time."
        )
        fills = {name: OTHER_DAYS if v.categories else 0.0 for name, v in found.items()} | fills
    elif note := held_labels_note(table, axis, found):
        table.notes.append(note)
    line = find_gaps(table, axis, low, high, single_days=single_days)

    covariates = {}
    for name, (by_row, _, labels) in found.items():
        in_order = by_row[table.frame.index]
        values = given = np.where(line.rows < 0, np.nan, in_order[line.rows.clip(0)])
        if name in fills:
            values, labels = filled(given, labels, line, fills[name])
            if (changed := np.isnan(given) & ~np.isnan(values)).any():
                reader = int((groups == line.groups[changed][0]).argmax())
                first = moment(data, reader, line.times[changed][0] - axis.shift[reader])
                table.notes.append(_fill_note(name, fills[name], line, changed, first))
        arrays = line.times, values, line.offsets[groups], line.offsets[groups + 1], axis.shift
        times, numbers, firsts, lasts, shift = (torch.tensor(a, device=data.device) for a in arrays)
        steps = Steps(times, numbers, firsts, lasts, shift, labels)
        covariates[name] = steps.only(~(numbers.isnan() & numbers.roll(1).isnan()))
    _check_windows(data, covariates, named, table.notes)
    return covariates


def _as_source(source: Any) -> Any:
    """A dict of columns or a Series as a DataFrame."""
    if not isinstance(source, Mapping):
        return source.to_frame() if isinstance(source, pd.Series) else source
    cells = {k: as_array(v) if isinstance(v, torch.Tensor) else v for k, v in source.items()}
    try:
        return pd.DataFrame(cells)
    except ValueError as error:
        raise ValueError(f"table must map names to columns of one length: {error}") from None


def _read_columns(table: Table, wanted: list[str], named: bool) -> dict[str, Values]:
    """Read the columns wanted. Unless the user `named` them, skip any that are unreadable."""
    found, errors = {}, {}
    for name in wanted:
        try:
            found[name] = read_values(table, table.require("columns", name))
        except ValueError as error:
            errors[name] = error
    if not (found or errors):
        raise ValueError(
            f"there must be a covariate beside the time, and none is chosen from "
            f"{listed(table.columns, 40)} of {table.files[0].name}"
        )
    _leave_out(errors, named or not found, table.notes)
    return found


def _without_unreadable(
    table: Table, rows: pd.Index, found: dict[str, Values], named: bool
) -> dict[str, Values]:
    """The covariates that have no unreadable cell in the rows in use."""
    errors, used = {}, table.frame.index.isin(rows)
    for name, values in found.items():
        try:
            column = table.require("columns", name)
            dataclasses.replace(table).reject(
                values.unreadable & used, [column], "is not a finite number"
            )
        except ValueError as error:
            errors[name] = error
    _leave_out(errors, named or len(errors) == len(found), table.notes)
    return {name: values for name, values in found.items() if name not in errors}


def _leave_out(errors: dict[str, ValueError], needed: bool, notes: list[str]) -> None:
    for name, error in errors.items():
        if needed:
            raise error
        notes.append(f"Left out the column {name}: {error}.")


def _fill_note(
    name: str, fill: float | str, line: Timeline, changed: np.ndarray, first: str
) -> str:
    gaps = int((line.rows[changed] == GAP).sum())
    counts = {"missing value": int(changed.sum()) - gaps, "gap": gaps}
    what = " and ".join(counted(count, noun) for noun, count in counts.items() if count)
    value = quoted(fill) if isinstance(fill, str) else f"{fill:g}"
    how = "by holding the value before, or else the first" if fill == HOLD else f"with {value}"
    return f"Filled {what} of {name} {how}, first {first}."


def _check_windows(
    data: FlatSequences, covariates: dict[str, Steps], named: bool, notes: list[str]
) -> None:
    """Raise, or add a note, if a covariate is not known somewhere inside a window."""
    errors = {}
    for name, steps in covariates.items():
        unknown = steps.values.isnan()
        changes = {name: steps.only(unknown != unknown.roll(1))}
        try:
            stretches(dataclasses.replace(data, covariates=changes), [name], data.start, data.end)
        except ValueError as error:
            errors[name] = error
    if errors and (named or len(errors) == len(covariates)):
        raise next(iter(errors.values()))
    if errors:
        notes.append(
            f"Some values of {listed(list(errors))} are not known, so a model can use them only "
            "if fill is given."
        )
