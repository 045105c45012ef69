"""How a ragged batch of event sequences is stored, indexed and moved."""

import copy
import dataclasses
import datetime
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_sgphp.data.names import by_name, natural_order
from torch_sgphp.data.projection import Projection
from torch_sgphp.data.step_function import Steps
from torch_sgphp.data.units import SECONDS, find_zone

_PER_EVENT = ("times", "types", "rows", "places")
_PER_SEQUENCE = ("start", "end", "origin", "phase", "epoch", "cut", "positions")


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class FlatSequences:
    """S sequences that hold N events in all. `EventSequences` adds how to make and cut them.

    Attributes:
        times: (N,) float64, sorted within each sequence.
        offsets: (S + 1,) sequence s holds events `offsets[s]:offsets[s + 1]`.
        start, end: (S,) the window in which each sequence was observed.
        origin: (S,) a baseline over a window is read at `t - origin`.
        phase: (S,) a periodic baseline is read at `(t + phase) % period`.
        types: (N,) int64 event types, or None for a single type.
        type_names: what each type was called in the input.
        marks: (N,) float64 values of each mark, by its name.
        mark_categories: the labels of each mark that is not a number. Its values index them.
        places: (N, 2) float64 x and y in a plane, or None.
        projection: what took longitudes and latitudes to those, which are then in km. It is None
            for plane coordinates, which keep their own unit.
        covariates: the step function of each covariate, by its name.
        cut, skips_first: what `scored_from` set. Read `scored` and `scored_start` instead.
        rows: (N,) int64, where each event stood in the input.
        names: what each sequence is called: its date or its id.
        groups: (S,) text, the group of each sequence. A batch has one model for each group.
        positions: (S,) where each sequence stood in the input, once some have been picked.
        epoch: (S,) Unix seconds at t = 0, where the input had dates.
        unit: the name of the time unit, where it is known.
        timezone: the zone in which dates are printed.
        notes: what was assumed or changed while reading.
        sources: the name of each file read, with its number of rows.
    """

    times: Tensor
    offsets: Tensor
    start: Tensor
    end: Tensor
    origin: Tensor
    phase: Tensor
    rows: Tensor
    types: Tensor | None = None
    type_names: tuple[str, ...] | None = None
    names: tuple[str, ...] | None = None
    epoch: Tensor | None = None
    unit: str | None = None
    timezone: str | None = None
    notes: tuple[str, ...] = ()
    sources: tuple[tuple[str, int], ...] = ()
    marks: dict[str, Tensor] = dataclasses.field(default_factory=dict)
    mark_categories: dict[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    places: Tensor | None = None
    projection: Projection | None = None
    covariates: dict[str, Steps] = dataclasses.field(default_factory=dict)
    cut: Tensor | None = None
    skips_first: bool = False
    positions: Tensor | None = None
    groups: np.ndarray | None = None

    def __len__(self) -> int:
        return self.start.shape[0]

    @property
    def num_events(self) -> int:
        return self.times.shape[0]

    @property
    def device(self) -> torch.device:
        return self.times.device

    @property
    def lengths(self) -> Tensor:
        """(S,) the number of events in each sequence."""
        return self.offsets.diff()

    @property
    def sequence_index(self) -> Tensor:
        """(N,) the sequence of each event."""
        return torch.repeat_interleave(self.lengths, output_size=self.num_events)

    @property
    def group_names(self) -> tuple[str, ...] | None:
        """The groups that these sequences belong to, sorted, with any numbers as numbers."""
        return None if self.groups is None else tuple(natural_order([*{*self.groups.tolist()}]))

    @property
    def scored_start(self) -> Tensor:
        """(S,) where scoring starts: `start`, unless `scored_from` moved it towards `end`."""
        return self.start if self.cut is None else self.cut.clamp(self.start, self.end)

    @property
    def scored(self) -> Tensor:
        """(N,) whether each event is fitted and scored. The others are history."""
        if self.cut is None:
            return torch.ones_like(self.times, dtype=torch.bool)
        index = self.sequence_index
        scored = self.times >= self.cut[index]
        if self.skips_first:
            first = torch.arange(self.num_events, device=self.device) == self.offsets[index]
            scored &= ~first | (self.times > self.cut[index])
        return scored

    @property
    def num_scored(self) -> int:
        return self.num_events if self.cut is None else int(self.scored.sum())

    def events_at(self, index: Tensor | slice) -> dict[str, Any]:
        """Every field that has a value for each event, at `index`, for `dataclasses.replace`."""
        fields = {f: v[index] for f in _PER_EVENT if (v := getattr(self, f)) is not None}
        return fields | {"marks": {name: values[index] for name, values in self.marks.items()}}

    def __getitem__(self, key: Any) -> Self:
        """Pick sequences by a position or a name, a list or a slice of either, or a boolean mask.

        A slice of names includes both ends, as in pandas. A name picks all pieces of its sequence.
        """
        key = by_name(self.names, key)
        if isinstance(key, slice):
            picked = torch.as_tensor(np.arange(len(self))[key].copy(), device=self.device)
        else:
            key = key.to(self.device) if isinstance(key, Tensor) else key
            picked = torch.arange(len(self), device=self.device)[key].reshape(-1)
        lengths = self.lengths[picked]
        offsets = torch.cat([lengths.new_zeros(1), lengths.cumsum(0)])
        shift = torch.repeat_interleave(self.offsets[picked] - offsets[:-1], lengths)
        events = shift + torch.arange(len(shift), device=self.device)
        changes = self.events_at(events)
        changes |= {"offsets": offsets, "positions": picked}
        changes |= {f: v[picked] for f in _PER_SEQUENCE if (v := getattr(self, f)) is not None}
        changes["covariates"] = {name: s.pick(picked) for name, s in self.covariates.items()}
        if self.names is not None:
            changes["names"] = tuple(self.names[i] for i in picked.tolist())
        if self.groups is not None:
            changes["groups"] = self.groups[picked.cpu().numpy()]
        return dataclasses.replace(self, **changes)

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def to_date(self, sequence: int, time: float | Tensor) -> datetime.datetime:
        """The date at `time` in a sequence: in `timezone`, or naive if the input named no zone."""
        if self.epoch is None or self.unit is None:
            raise ValueError("to_date needs sequences read from dates, and these hold plain times")
        elapsed = datetime.timedelta(seconds=float(time) * SECONDS[self.unit])
        date = datetime.datetime(1970, 1, 1) + elapsed
        date += datetime.timedelta(seconds=float(self.epoch[sequence]))
        if self.timezone is None:
            return date
        return date.replace(tzinfo=datetime.UTC).astimezone(find_zone(self.timezone))

    def locate(self, event: int) -> tuple[str | None, int]:
        """The file that an event came from (None for arrays), and its row there, from 0."""
        row = int(self.rows[event])
        for name, size in self.sources:
            if row < size:
                return name, row
            row -= size
        return None, row

    def to(self, device: torch.device | str, non_blocking: bool = False) -> Self:
        """The same sequences on another device. Times stay float64."""
        moved = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(moved, name, value.to(torch.device(device), non_blocking=non_blocking))
        moved.marks = {name: values.to(device) for name, values in self.marks.items()}
        moved.covariates = {n: s.to(torch.device(device)) for n, s in self.covariates.items()}
        return moved
