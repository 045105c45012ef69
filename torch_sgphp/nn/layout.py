"""How sequences meet a model: their clock, their groups, their exposure and their W."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.axes import SLACK, LinearAxis
from torch_sgphp.nn.design import Design, Events, build, depths

PIECE_VALUES = 1 << 25  # entries of W in one piece


class Piece(NamedTuple):
    """Events lo:hi, which lie in sequences first:last. A piece may hold part of a sequence."""

    first: int
    last: int
    lo: int
    hi: int


@dataclasses.dataclass(frozen=True)
class Layout:
    """A model's geometry. Group m * types + k is target type k of independent model m."""

    baseline: LinearAxis
    trigger: LinearAxis
    types: int
    models: int

    @property
    def groups(self) -> int:
        return self.models * self.types

    @property
    def nodes(self) -> int:
        return self.baseline.nodes + self.types * self.trigger.nodes

    def join(self, baseline: Tensor, trigger: Tensor) -> Tensor:
        """(B, G) rates in the data's time unit, from the node values of the two rates."""
        parts = (baseline / self.baseline.length, trigger / self.trigger.length)
        return torch.cat([part.reshape(self.groups, -1) for part in parts], 1)

    def zero(self, data: EventSequences) -> Tensor:
        """(S,) the time at which the baseline's clock reads 0."""
        return -data.phase if self.baseline.repeats else data.origin

    def check(self, data: EventSequences) -> None:
        """Refuse data that this model cannot describe."""
        if self.models > 1 and len(data) != self.models:
            raise ValueError(
                f"a batch of {self.models} independent models needs {self.models} sequences, "
                f"got {len(data)}; model.average() is one model for any number of them"
            )
        if self.types > 1 and data.num_events:
            if data.types is None:
                raise ValueError(f"num_types={self.types} needs data with types, which has none")
            if (top := int(data.types.max())) >= self.types:
                raise ValueError(f"types must be below num_types={self.types}, got {top}")
        if self.baseline.repeats or not len(data):
            return
        slack = self.baseline.length * SLACK + 4e-16 * data.end.abs()
        outside = (data.end - data.origin > self.baseline.length + slack) | (
            data.start < data.origin - slack
        )
        if outside.any():
            at = int(outside.nonzero()[0])
            raise ValueError(
                f"sequence {at} is observed from {data.start[at] - data.origin[at]:g} to "
                f"{data.end[at] - data.origin[at]:g} on the baseline's clock, outside "
                f"window={self.baseline.length:g}; raise window, or use period="
            )

    def types_of(self, data: EventSequences, part: slice = slice(None)) -> Tensor:
        """The events' types. A model of one type reads every event as type 0."""
        if self.types == 1 or data.types is None:
            return torch.zeros_like(data.rows[part])
        return data.types[part]

    def pieces(
        self,
        data: EventSequences,
        *,
        size: int | None = None,
        whole: bool = False,
        rank: int = 0,
        ranks: int = 1,
    ) -> Iterator[Piece]:
        """Cut one rank's share of the events into pieces of at most `size`.

        With `whole`, cuts move on to the next sequence's start, and each sequence, even an empty
        one, lies in exactly one piece.
        """
        size = size or max(1, PIECE_VALUES // (self.types * self.trigger.nodes))
        begin, end = (data.num_events * r // ranks for r in (rank, rank + 1))
        count = max(1, -((begin - end) // size))
        offsets = data.offsets.cpu()
        cuts = offsets.new_tensor([begin + (end - begin) * i // count for i in range(count + 1)])
        after = torch.searchsorted(offsets, cuts)
        if rank == ranks - 1:
            after[-1] = len(data)
        if whole:
            cuts, holding = offsets[after], after
        else:
            holding = torch.searchsorted(offsets, cuts, right=True) - 1
        bounds = (holding[:-1], after[1:], cuts[:-1], cuts[1:])
        for first, last, lo, hi in zip(*(b.tolist() for b in bounds), strict=True):
            if (first < last) if whole else (lo < hi):
                yield Piece(first, last, lo, hi)

    def events(self, data: EventSequences, piece: Piece, device: torch.device) -> Events:
        """The piece's events on `device`, after the earlier ones that may have triggered them."""
        lo = int(data.offsets[piece.first])
        if lo < piece.lo:
            horizon = data.times[piece.lo] - self.trigger.length * (1 + 2 * SLACK)
            lo += int(torch.searchsorted(data.times[lo : piece.lo], horizon))
        span = slice(piece.first, piece.last)
        lengths = data.offsets[piece.first : piece.last + 1].clamp(lo, piece.hi).diff().to(device)
        local = torch.repeat_interleave(lengths, output_size=piece.hi - lo)
        times = data.times[lo : piece.hi].to(device)
        types = self.types_of(data, slice(lo, piece.hi)).to(device)
        sequence = local + piece.first
        return Events(
            times=times,
            clock=times - self.zero(data)[span].to(device)[local],
            types=types,
            sequence=sequence,
            group=self.group_of(sequence, types),
            depth=depths(times - data.start[span].to(device)[local], local, self.trigger.length),
        )

    def group_of(self, sequence: Tensor, types: Tensor) -> Tensor:
        return types if self.models == 1 else sequence * self.types + types

    def own_rows(self, events: Events, piece: Piece) -> Tensor:
        """Which of `events` belong to the piece itself."""
        count = len(events.times)
        return torch.arange(count - (piece.hi - piece.lo), count, device=events.times.device)

    def design(self, events: Events, rows: Tensor, dtype: torch.dtype) -> tuple[Design, Tensor]:
        return build(events, rows, self.baseline, self.trigger, self.types, dtype)

    def baseline_exposure(self, data: EventSequences, group: Tensor, groups: int) -> Tensor:
        """(groups, G) how long the sequences of each group observe each node."""
        zero = self.zero(data)
        until_end, until_start = (
            self.baseline.exposure(edge - zero, group, groups) for edge in (data.end, data.start)
        )
        return (until_end - until_start).clamp(min=0)

    def trigger_exposure(self, data: EventSequences, *, truncated: bool) -> Tensor:
        """(models, types, G) how many events of each source have each lag left in their window.

        Without `truncated`, every event has the whole support, as in Eq. 3.
        """
        sequence = data.sequence_index
        left = data.end[sequence] - data.times
        if not truncated:
            left = torch.full_like(left, self.trigger.length)
        group = self.group_of(sequence, self.types_of(data))
        return self.trigger.exposure(left, group, self.groups).view(self.models, self.types, -1)
