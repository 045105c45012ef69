"""Stratified samples of the rows of W, from which a pass estimates the curvature cheaply."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.likelihood.design import Events, pack
from torch_sgphp.nn.likelihood.intensity import Rows
from torch_sgphp.nn.likelihood.layout import Layout
from torch_sgphp.nn.likelihood.pieces import (
    Piece,
)

# Three samples: for the steps, for the intervals, and for the steps of a slow fit. For a pair
# (n, power), each submodel gets about n / sources^power rows.
_SAMPLES = ((2048, 2), (16_384, 2), (16_384, 1))
_LEAST_SAMPLE_ROWS = 900
STRATA = 32  # of each submodel


class RowSample(NamedTuple):
    """A weighted sample of the rows of W, packed into blocks as in `Design`."""

    submodel: Tensor  # (T,)
    row: Tensor  # (T, R) the index in the flattened W
    weight: Tensor  # (T, R) how many rows each stands for; 0 for padding


def stratum_of(layout: Layout, submodel: Tensor, clock: Tensor) -> Tensor:
    """(n,) each event's stratum: by submodel, and by clock time, as quiet times say more."""
    # The odd shift keeps the boundaries off round clock times, where rounding would decide.
    part = (layout.baseline.to_unit(clock) * STRATA + 0.3183).floor_().long()
    return submodel * STRATA + part % STRATA


def sample_strides(layout: Layout, strata: Tensor) -> list[Tensor]:
    """For each sample that leaves out rows, the inverse sampling rate of each stratum.

    Args:
        strata: (B * STRATA,) the number of events in each.
    """
    sizes = [max(n // layout.num_sources**power, _LEAST_SAMPLE_ROWS) for n, power in _SAMPLES]
    strides = (((strata * STRATA + n // 2) // n).clamp(min=1) for n in sizes)
    return [stride for stride in strides if (stride > 1).any()]


def sample_rows(
    layout: Layout,
    data: EventSequences,
    piece: Piece,
    events: Events,
    rows: Rows,
    strides: list[Tensor],
) -> tuple[RowSample, ...]:
    """Sample a piece's rows at each of `strides`.

    A hash of each event and its sequence decides, so the sample is the same however data is cut.
    """
    if not strides:
        return ()
    row = (~rows.design.padding).flatten().nonzero()[:, 0]
    position = rows.event.flatten()[row]
    event = position - (piece.hi - len(events.times))
    submodel, clock = events.submodel[event], events.clock[event]
    span, local = slice(piece.first, piece.last), events.sequence[event] - piece.first
    offsets = data.offsets[piece.first : piece.last + 1]
    # The time of a sequence's last event tells apart sequences that all have an event at time 0.
    last = data.times[offsets[1:] - 1] - layout.zero(data)[span]
    offsets, clocks = offsets.to(row.device), torch.stack([clock, last.to(clock)[local]])
    fine = (layout.baseline.to_unit(clocks) * 997 + 0.3183).long()
    drawn = _scramble((position - offsets[local]) * 7919 + offsets.diff()[local])
    drawn = _scramble(_scramble(drawn + fine[1]) + fine[0])
    stratum = stratum_of(layout, submodel, clock)

    def sample(stride: Tensor) -> RowSample:
        chosen = (drawn % (stride := stride[stratum]) == 0).nonzero()[:, 0]
        blocks, packed, padding = pack(submodel[chosen], 0 * chosen, 0)
        weight = stride[chosen][packed].masked_fill(padding, 0).to(rows.design.left.dtype)
        return RowSample(blocks, row[chosen][packed], weight)

    return tuple(map(sample, strides))


def _scramble(numbers: Tensor) -> Tensor:
    """A cheap integer hash."""
    mixed = (numbers & 0x7FFFFFFF) * 0x45D9F3B & 0x7FFFFFFF
    return mixed ^ (mixed >> 15)
