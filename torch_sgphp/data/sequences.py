"""A ragged batch of event sequences, stored flat."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sgphp.data.arrays import flatten_arrays

_PER_EVENT = ("times", "types", "rows")
_PER_SEQUENCE = ("start", "end", "origin", "phase", "epoch")


@dataclasses.dataclass(eq=False, repr=False, kw_only=True)
class EventSequences:
    """S sequences that hold N events in all. Make one with `from_arrays` or `read_events`.

    Attributes:
        times: (N,) float64, sorted within each sequence.
        offsets: (S + 1,) sequence s holds events `offsets[s]:offsets[s + 1]`.
        start, end: (S,) the window in which each sequence was observed.
        origin: (S,) a baseline over a window is read at `t - origin`.
        phase: (S,) a periodic baseline is read at `(t + phase) % period`.
        types: (N,) int64 event types, or None for a single type.
        type_names: what each type was called in the input.
        rows: (N,) int64, where each event stood in the input.
        names: what each sequence is called: its date or its id.
        epoch: (S,) Unix seconds at t = 0, where the input had dates.
        unit: the name of the time unit, where it is known.
        timezone: the zone in which dates are printed.
        notes: what was assumed or changed while reading.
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

    @classmethod
    def from_arrays(
        cls,
        times: Any,
        *,
        end: Any = None,
        start: Any = None,
        origin: Any = None,
        types: Any = None,
    ) -> EventSequences:
        """Check, sort and pack event times.

        Args:
            times: one list, array or tensor of times per sequence; a flat one is one sequence.
            end, start: the window, one number or one per sequence. `start` defaults to 0.
            origin: the time at which the baseline's clock reads 0; defaults to `start`. Give
                `origin=0` for sequences that join a shared clock late.
            types: an integer per event, laid out like `times`.
        """
        return cls(**flatten_arrays(times, start=start, end=end, origin=origin, types=types))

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

    def __getitem__(self, key: int | slice | Sequence[int] | np.ndarray | Tensor) -> EventSequences:
        """Pick sequences by position, slice, positions or a boolean mask."""
        if isinstance(key, slice):
            picked = torch.as_tensor(np.arange(len(self))[key].copy(), device=self.device)
        else:
            picked = torch.arange(len(self), device=self.device)[key].reshape(-1)
        lengths = self.lengths[picked]
        offsets = torch.cat([lengths.new_zeros(1), lengths.cumsum(0)])
        shift = torch.repeat_interleave(self.offsets[picked] - offsets[:-1], lengths)
        events = shift + torch.arange(len(shift), device=self.device)
        changes: dict[str, Any] = {"offsets": offsets}
        for fields, index in ((_PER_EVENT, events), (_PER_SEQUENCE, picked)):
            changes |= {f: v[index] for f in fields if (v := getattr(self, f)) is not None}
        if self.names is not None:
            changes["names"] = tuple(self.names[i] for i in picked.tolist())
        return dataclasses.replace(self, **changes)

    def __iter__(self) -> Iterator[EventSequences]:
        return (self[i] for i in range(len(self)))

    def to(self, device: torch.device | str, non_blocking: bool = False) -> EventSequences:
        """The same sequences on another device. Times stay float64."""
        moved = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(moved, name, value.to(torch.device(device), non_blocking=non_blocking))
        return moved

    def to_arrays(self) -> list[np.ndarray]:
        """One NumPy array of times per sequence."""
        times, offsets = self.times.cpu().numpy().copy(), self.offsets.tolist()
        return [times[offsets[i] : offsets[i + 1]] for i in range(len(self))]

    def __repr__(self) -> str:
        return f"EventSequences(sequences={len(self)}, events={self.num_events})"
