"""W, the matrix that takes node rates to the intensity at each event.

Row i has two hat weights for the baseline at t_i and, for each source type, the summed hat weights
of its lags to earlier events. Rows are packed into tiles. All rows of a tile belong to one group
(one target type of one independent model), so that a pass is two batched products.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.nn.axes import SLACK, LinearAxis

_TILE_ROWS = 1024
_BLOCK_ROWS = 32
_CHUNK_PAIRS = 1 << 17  # pairs held at once: they stay in a CPU's cache
_CHUNK_PAIRS_GPU = 1 << 22


class Events(NamedTuple):
    """A run of n consecutive events, with what W needs to know of each."""

    times: Tensor  # (n,)
    clock: Tensor  # (n,) where the baseline is read
    types: Tensor  # (n,)
    sequence: Tensor  # (n,)
    group: Tensor  # (n,)
    depth: Tensor  # (n,) how many events before it may lie within the support


class Design(NamedTuple):
    """T tiles of R rows. A padding row is all zeros."""

    group: Tensor  # (T,)
    cell: Tensor  # (T, R) the baseline node to the left of the event
    left: Tensor  # (T, R) its weight
    right: Tensor  # (T, R) the weight of the next node
    lags: Tensor  # (T, R, K * G) the trigger's weights
    padding: Tensor  # (T, R) bool

    def tiles(self, which: slice | Tensor) -> "Design":
        return Design(*(field[which] for field in self))


class Pairs(NamedTuple):
    """n rows of W, each with d possible parents. An idle pair has weights of zero."""

    rows: slice
    parent: Tensor  # (n, d)
    column: Tensor  # (n, d) the trigger's node to the left of the lag
    lower: Tensor  # (n, d) its weight
    upper: Tensor  # (n, d) the weight of the next node


def depths(elapsed: Tensor, sequence: Tensor, support: float) -> Tensor:
    """(n,) how many earlier events of its own sequence lie within the support of each event.

    Rounding may add one that lies just outside; `pairs` gives it no weight.
    """
    if len(elapsed) == 0:
        return torch.zeros_like(sequence)
    line = elapsed + (sequence - sequence[0]) * (elapsed.max() + 2 * support)
    reach = support * (1 + 2 * SLACK) + 1e-15 * line[-1]
    return torch.arange(len(line), device=line.device) - torch.searchsorted(line, line - reach)


def tile(
    events: Events, rows: Tensor, baseline: LinearAxis, dtype: torch.dtype
) -> tuple[Design, Tensor]:
    """W for the events at `rows`, as yet with no lags, and the (T, R) event of each row."""
    group, event, padding = _pack(events, rows)
    cell, fraction = baseline.locate(events.clock[event])
    right = fraction.masked_fill(padding, 0).to(dtype)
    left = (1 - fraction).masked_fill(padding, 0).to(dtype)
    return Design(group, cell, left, right, left.new_zeros(*event.shape, 0), padding), event


def pairs(
    events: Events,
    event: Tensor,
    padding: Tensor,
    trigger: LinearAxis,
    sources: int,
    dtype: torch.dtype,
) -> Iterator[Pairs]:
    """Each of the (T, R) `event` with the earlier ones within its support."""
    flat, depth = event.view(-1), events.depth[event].masked_fill(padding, 0).view(-1)
    for chunk, deepest in _chunks(depth):
        back = torch.arange(deepest, device=flat.device)
        parents = (flat[chunk, None] - 1 - back).clamp_(min=0)
        lag = events.times[flat[chunk], None] - events.times.take(parents)
        linked = (back < depth[chunk, None]) & (lag > 0) & (lag <= trigger.length * (1 + SLACK))
        column, share = trigger.locate(lag)
        if sources > 1:
            column += events.types.take(parents) * trigger.nodes
        weight = linked.to(dtype)
        stretch = trigger.stretch(lag)
        if isinstance(stretch, Tensor):
            weight = torch.where(linked, stretch, 0).to(dtype)
        upper = weight * share.to(dtype)
        yield Pairs(chunk, parents, column, weight - upper, upper)


def with_lags(design: Design, chunks: Iterable[Pairs], width: int) -> Design:
    """`design` with its `width` columns for the triggers."""
    lags = design.left.new_zeros(design.left.numel(), width)
    for chunk in chunks:
        lags[chunk.rows].scatter_add_(1, chunk.column, chunk.lower)
        lags[chunk.rows, 1:].scatter_add_(1, chunk.column, chunk.upper)
    return design._replace(lags=lags.view(*design.left.shape, width))


def _pack(events: Events, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Pack rows by group and, within a group, by depth, so that a chunk holds few idle pairs."""
    key = events.group[rows] * (len(events.depth) + 1) + events.depth[rows]
    rows = rows[key.argsort(stable=True)]
    groups, sizes = events.group[rows].unique_consecutive(return_counts=True)
    # A small group of typical size fits into one tile, with a fifth to spare.
    typical = 1 + 6 * len(rows) // (5 * max(len(groups), 1))
    height = min(_TILE_ROWS, _BLOCK_ROWS * (1 + typical // _BLOCK_ROWS))
    tiles = (sizes + height - 1) // height
    shift = (tiles.cumsum(0) - tiles) * height - (sizes.cumsum(0) - sizes)
    slot = torch.arange(len(rows), device=rows.device) + shift.repeat_interleave(sizes)
    group = groups.repeat_interleave(tiles)
    event = rows.new_full((len(group) * height,), -1).index_copy_(0, slot, rows).view(-1, height)
    return group, event.clamp(min=0), event < 0


def _chunks(depth: Tensor) -> Iterator[tuple[slice, int]]:
    """Runs of rows that hold a bounded number of pairs, each with its greatest depth."""
    limit = _CHUNK_PAIRS if depth.device.type == "cpu" else _CHUNK_PAIRS_GPU
    blocks = pad(depth.view(-1, _BLOCK_ROWS).amax(1), (0, 1), value=limit + 1).tolist()
    first, deepest = 0, 0
    for index, block in enumerate(blocks):
        if (index + 1 - first) * _BLOCK_ROWS * max(deepest, block) > limit:
            if deepest:
                yield slice(first * _BLOCK_ROWS, index * _BLOCK_ROWS), deepest
            first, deepest = index, 0
        deepest = max(deepest, block)
