"""Cut the events into *pieces*: runs of consecutive events whose design matrix W fits in memory."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.gp.axes import SLACK
from torch_sgphp.nn.likelihood.design import Events, count_parents
from torch_sgphp.nn.likelihood.layout import TRIGGER, Layout
from torch_sgphp.nn.likelihood.neighbours import SAMPLE

PIECE_VALUES = 1 << 25  # entries of W in one piece


class Piece(NamedTuple):
    """Events lo:hi, which lie in sequences first:last. A piece may hold part of a sequence."""

    first: int
    last: int
    lo: int
    hi: int
    spells: tuple[int, int] = (0, 0)  # in a fit with spells, the range of those that it holds


def entries_per_event(layout: Layout, data: EventSequences) -> int:
    """A rough upper bound on the shares of `parents.py` that an average scored event needs."""
    if not (effects := layout.effects_on(TRIGGER, with_space=True).values()) or not data.num_events:
        return 0
    sequence = data.sequence_index
    num_parents = count_parents(data.times - data.start[sequence], sequence, layout.trigger.length)
    num_parents = num_parents if layout.spread is None else num_parents.clamp(max=SAMPLE)
    merged = layout.lag_width * math.prod(e.axis.nodes for e in effects)
    each = (num_parents * 2.0 ** (len(effects) + 1)).clamp(max=merged / 2)
    return int((each * data.scored).sum() / max(data.num_scored, 1)) + 1


def most_events(layout: Layout, entries: int) -> int:
    """The most events for one piece, if each has so many entries beside W's dense columns."""
    return max(1, PIECE_VALUES // (layout.nodes - layout.baseline.nodes + entries))


def cut_pieces(
    layout: Layout,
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
    size = size or most_events(layout, entries_per_event(layout, data))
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


def events_in(layout: Layout, data: EventSequences, piece: Piece, device: torch.device) -> Events:
    """The piece's events on `device`, after the earlier ones that may have triggered them."""
    lo = int(data.offsets[piece.first])
    if lo < piece.lo:
        horizon = data.times[piece.lo] - layout.trigger.length * (1 + 2 * SLACK)
        lo += int(torch.searchsorted(data.times[lo : piece.lo], horizon))
    span = slice(piece.first, piece.last)
    lengths = data.offsets[piece.first : piece.last + 1].clamp(lo, piece.hi).diff().to(device)
    local = torch.repeat_interleave(lengths, output_size=piece.hi - lo)
    times = data.times[lo : piece.hi].to(device)
    types = layout.types_of(data, slice(lo, piece.hi)).to(device)
    sequence = local + piece.first
    return Events(
        times=times,
        clock=layout.clock(data).to(device).read(sequence, times),
        types=types,
        sequence=sequence,
        submodel=layout.submodel_of(layout.model_of(data)[span].to(device)[local], types),
        num_parents=count_parents(
            times - data.start[span].to(device)[local], local, layout.trigger.length
        ),
    )
