"""Passes over data that is never all in memory. Each is an epoch of a `DataLoader`."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sgphp.data.collation import collate, with_type_names
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.passes.loader import Loader, fingerprints
from torch_sgphp.inference.passes.plan import CachedPiece, Plan
from torch_sgphp.inference.passes.reader import Passes
from torch_sgphp.inference.passes.row_samples import sample_strides
from torch_sgphp.inference.passes.sums import Query

SAMPLE = 200_000  # events


class Stream(NamedTuple):
    """A loader, with a summary of its first epoch that is the same on every rank."""

    loader: Loader
    sample: EventSequences  # whole sequences drawn at random, with about `SAMPLE` events
    windows: EventSequences  # all sequences, with only events that have an extreme type or mark
    num_scored: int

    @classmethod
    def of(cls, loader: Loader) -> "Stream":
        sample, windows, scored = list[EventSequences](), list[EventSequences](), 0
        for block in loader.blocks():
            block = dataclasses.replace(block, notes=(), sources=()).to("cpu")
            sample = [_sampled(collate([*sample, block]))]
            windows = [collate([*windows, _extremes(block)])]
            scored += block.num_scored
        samples, shares, counts = zip(*loader.ranks.gather((sample, windows, scored)), strict=True)
        if not sum(counts):
            raise ValueError("the DataLoader has no events to fit")
        if not all(each.num_events for share in shares for each in share):
            raise ValueError("one rank's share of the DataLoader has no events: use fewer ranks")
        every = collate(each for share in shares for each in share)
        drawn = _sampled(collate(each for share in samples for each in share))
        return cls(loader, with_type_names(drawn, every.type_names), every, sum(counts))


def in_memory(data: EventSequences | Stream) -> tuple[EventSequences, Stream | None]:
    """The data itself, or the sample of a stream and that stream."""
    return (data.sample, data) if isinstance(data, Stream) else (data, None)


class Epochs(Passes):
    """Builds the W of each block of a stream anew on every pass.

    Args:
        plan: that of the stream's sample. Each block gets one like it.
    """

    def __init__(self, stream: Stream, plan: Plan, host: torch.device) -> None:
        self.stream, self.plan, self.ranks = stream, plan, stream.loader.ranks
        self.layout, self.dtype, self.varying = plan.layout, plan.dtype, plan.varying
        totals = [torch.zeros_like(x, device=plan.device) for x in (plan.strata, *plan.exposures())]
        for block in self._plans():
            for total, own in zip(totals, (block.strata, *block.exposures()), strict=True):
                total += own.to(plan.device)
        strata, *self._exposures = (self.ranks.sum(total) for total in totals)
        self.events = strata.view(self.layout.submodels, -1).sum(1).to(host)
        self._strides = sample_strides(self.layout, strata)

    def exposures(self) -> list[Tensor]:
        return [each.to(self.events.device) for each in self._exposures]

    def _pieces_for(self, query: Query) -> Iterator[CachedPiece]:
        for plan in self._plans():
            # The curvature's sample is that of the whole data, and is drawn only if it is wanted.
            plan.strides = [] if query.sample is None else self._strides
            for piece in plan.pieces():
                yield CachedPiece(plan, piece.piece, keep=False)

    def _plans(self) -> Iterator[Plan]:
        for block in self.stream.loader.blocks(self.stream.windows.type_names):
            yield Plan(self.plan.model, block, self.plan.options, self.layout, self.plan.resources)


def _sampled(data: EventSequences) -> EventSequences:
    """The sequences with the least fingerprints: a random sample, whatever the order of reading."""
    order = fingerprints(data).argsort(stable=True)
    scored = data.sequence_index[data.scored].bincount(minlength=len(data))[order]
    return data[order[scored.cumsum(0) - scored < SAMPLE].sort().values]


def _extremes(data: EventSequences) -> EventSequences:
    """Keep all windows, but only the first event and those with an extreme type or mark."""
    if not data.num_events:
        return data
    columns = [*data.marks.values(), *([] if data.types is None else [data.types])]
    ends = [int(end) for column in columns for end in (column.argmin(), column.argmax())]
    kept = data.offsets.new_tensor([0, *ends]).unique()
    offsets = torch.searchsorted(kept, data.offsets)
    return dataclasses.replace(data, **data.events_at(kept), offsets=offsets)
