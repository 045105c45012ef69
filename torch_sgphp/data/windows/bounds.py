"""Find each sequence's window, and pack the rows that lie inside."""

from __future__ import annotations

import dataclasses
import itertools
from numbers import Real

import numpy as np
import pandas as pd
import torch

from torch_sgphp.data.arrays import check_windows, tensors
from torch_sgphp.data.columns.numbers import read_numbers
from torch_sgphp.data.columns.times import TimeReader
from torch_sgphp.data.files.table import MARK, RECORD, ROW, SEQUENCE, TIME, TYPE, Table, X, Y
from torch_sgphp.data.notes import counted, listed, quoted
from torch_sgphp.data.sequences import EventSequences, order_ties

_OWN_EVENT = {"start": "first", "end": "last"}
_RECORD_FIELDS = {"start": ("t_start", "t_min"), "end": ("t_end", "t_max")}


def extreme(table: Table, side: str, values: np.ndarray, count: int) -> np.ndarray:
    """(S,) each sequence's least value for "start", or greatest for "end"; missing if none."""
    groups = pd.Series(values).groupby(table[SEQUENCE])
    return (groups.min() if side == "start" else groups.max()).reindex(range(count)).to_numpy()


def given_bound(
    table: Table, side: str, given: float | str | None, count: int, clock: TimeReader | None = None
) -> np.ndarray | None:
    """(S,) the `start` or `end` that the user or the file gives: numbers, or else instants."""
    if given is None and RECORD in table.frame:
        given = next(filter(None, map(table.find, _RECORD_FIELDS[side])), None)
    if given is None:
        return None
    if isinstance(given, str) and (column := table.find(given)):
        values = read_numbers(table, column) if clock is None else clock.read(table, [column])
        return _one_per_sequence(table, side, column, values, count)
    if not np.ndim(given) and given == _OWN_EVENT[side]:
        return extreme(table, side, table[TIME], count)
    number = pd.to_numeric(given, "coerce") if isinstance(given, str | Real) else np.nan
    if not np.isfinite(number):
        raise ValueError(
            f"{side} must be a finite number, a duration, a time of day, {_OWN_EVENT[side]!r} or "
            f"one of the columns {listed(table.columns)}, got {quoted(given)}; since and until "
            "take dates"
        )
    return np.full(count, float(number))


def _one_per_sequence(
    table: Table, side: str, column: str, values: np.ndarray, count: int
) -> np.ndarray:
    """A bound may stand in every row of its sequence, or in only some with the rest blank."""
    bounds, text = extreme(table, side, values, count), table.text(column)
    own = bounds[table[SEQUENCE]]
    bad = pd.isna(own) | ((text != "").to_numpy(dtype=bool) & (values != own))
    if bad.any():
        first = int(bad.argmax())
        raise ValueError(
            f"{table.location(first)}: {side} must be one readable value per sequence, got "
            f"{quoted(text.iloc[first])} in {column}"
        )
    return bounds


@dataclasses.dataclass(kw_only=True)
class Windows:
    """The per-sequence fields of `EventSequences`, each of shape (S,)."""

    start: np.ndarray
    end: np.ndarray
    origin: np.ndarray
    phase: np.ndarray
    epoch: np.ndarray | None = None
    names: list[str] | None = None
    observed: np.ndarray | None = None  # False for a sequence to leave out.

    def pack(
        self, table: Table, columns: list[str], marks: list[str], *, binned: bool
    ) -> EventSequences:
        """Check TIME against the windows, and sort so that the order of rows leaves no trace.

        Args:
            binned: the events come from counts, and a window takes only its share of a bin.
        """
        kept = np.ones(len(self.start), dtype=bool) if self.observed is None else self.observed
        check_windows(self.start[kept], self.end[kept])
        table.keep(table.is_event)
        times, index = table[TIME], table[SEQUENCE]
        outside = (times < self.start[index]) | (times > self.end[index]) | ~kept[index]
        first = index[outside.argmax()]
        window = f"from start {self.start[first]:.12g} to end {self.end[first]:.12g}"
        if binned and outside.any():
            table.notes.append(f"Left out {counted(outside.sum(), 'event')} outside the windows.")
            table.keep(~outside)
        else:
            table.reject(outside, columns, f"is outside its window, {window}")
        table.require_events()

        times, index = table[TIME], table[SEQUENCE]
        counts = np.bincount(index, minlength=len(kept))[kept]
        fields = tensors(
            times=times.copy(),
            offsets=np.concatenate([[0], counts.cumsum()]),
            rows=table[ROW].copy(),
            types=table[TYPE].copy() if TYPE in table.frame else None,
            places=np.stack([table[X], table[Y]], 1) if X in table.frame else None,
            start=self.start[kept],
            end=self.end[kept],
            origin=self.origin[kept],
            phase=self.phase[kept],
            epoch=None if self.epoch is None else self.epoch[kept],
        )
        names = None if self.names is None else tuple(itertools.compress(self.names, kept))
        marked = tensors(**{name: table[MARK + name].copy() for name in marks})
        data = EventSequences(**fields, names=names, marks=marked)
        order = torch.from_numpy(np.lexsort((times, index)))
        return order_ties(dataclasses.replace(data, **data.events_at(order)))
