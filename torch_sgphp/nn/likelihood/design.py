"""W, the matrix that takes node rates to the intensity at each event.

Row i has two hat weights for the baseline at t_i and, for each source type, the summed hat weights
of its lags to earlier events. Rows are packed into blocks. All rows of a block belong to one group
(one target type of one independent model), so that a pass is two batched products.
"""

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sgphp.nn.gp.axes import SLACK, LinearAxis
from torch_sgphp.nn.likelihood.running_sums import NEAR, RunningSums, worth_merging
from torch_sgphp.nn.likelihood.sparse_links import SparseLinks

_BLOCK_ROWS = 1024
_ROW_MULTIPLE = 32
_CHUNK_PAIRS = 1 << 17  # pairs held at once: they stay in a CPU's cache
_CHUNK_PAIRS_GPU, _PAIRS_A_ROW = 1 << 22, 4


class Events(NamedTuple):
    """A run of n consecutive events, with what W needs to know of each."""

    times: Tensor  # (n,)
    clock: Tensor  # (n,) where the baseline is read
    types: Tensor  # (n,)
    sequence: Tensor  # (n,)
    group: Tensor  # (n,)
    depth: Tensor  # (n,) how many events before it may lie within the support


class Design(NamedTuple):
    """T blocks of R rows. A padding row is all zeros."""

    group: Tensor  # (T,)
    cell: Tensor  # (T, R) the baseline node to the left of the event
    left: Tensor  # (T, R) its weight
    right: Tensor  # (T, R) the weight of the next node
    lags: Tensor  # (T, R, K * G) the trigger's weights
    padding: Tensor  # (T, R) bool

    def blocks(self, which: slice | Tensor) -> "Design":
        return Design(*(field[which] for field in self))


class LagWeights(NamedTuple):
    """n rows of W, each with d possible parents. An idle pair has weights of zero."""

    rows: slice
    parent: Tensor  # (n, d); empty where a pair stands for several parents
    column: Tensor  # (n, d) the trigger's node to the left of the lag
    lower: Tensor  # (n, d) its weight
    upper: Tensor  # (n, d) the weight of the next node
    ring: Tensor | None = None  # (n, d) with space, the distance's position on the spread's axis


def depths(elapsed: Tensor, sequence: Tensor, support: float) -> Tensor:
    """(n,) how many earlier events of its own sequence lie within the support of each event.

    Rounding may add one that lies just outside; `pairs` gives it no weight.
    """
    if len(elapsed) == 0:
        return torch.zeros_like(sequence)
    line = elapsed + (sequence - sequence[0]) * (elapsed.max() + 2 * support)
    reach = support * (1 + 2 * SLACK) + 1e-15 * line[-1]
    return torch.arange(len(line), device=line.device) - torch.searchsorted(line, line - reach)


def baseline_design(
    events: Events, rows: Tensor, baseline: LinearAxis, dtype: torch.dtype
) -> tuple[Design, Tensor]:
    """W for the events at `rows`, as yet with no lags, and the (T, R) event of each row."""
    group, packed, padding = pack(events.group[rows], events.depth[rows], len(events.depth))
    event = rows[packed]
    cell, fraction = baseline.locate(events.clock[event])
    right = fraction.masked_fill(padding, 0).to(dtype)
    left = (1 - fraction).masked_fill(padding, 0).to(dtype)
    return Design(group, cell, left, right, left.new_zeros(*event.shape, 0), padding), event


def pairs(
    events: Events,
    event: Tensor,
    padding: Tensor,
    trigger: LinearAxis,
    types: int,
    dtype: torch.dtype,
    *,
    sparse_links: SparseLinks | None = None,
    merge: bool = False,
) -> Iterator[LagWeights]:
    """Each of the (T, R) `event` with the earlier ones within its support.

    Args:
        merge: take far parents a cell at a time, where that is cheaper: see `running_sums.py`.
    """
    flat, depth = event.view(-1), events.depth[event].masked_fill(padding, 0).view(-1)
    weighed = functools.partial(lag_weights, trigger, types, dtype)
    slots = torch.arange(
        types if sparse_links is None else sparse_links.sources.shape[1], device=flat.device
    )
    if sparse_links is not None:
        sources = sparse_links.sources.to(flat.device)[
            events.group[flat] % len(sparse_links.sources)
        ]
    if merge and (deep := depth > worth_merging(trigger, types)).any():
        sums = RunningSums(events.times, events.sequence, events.types, types, trigger)
        first, depth = flat - depth, depth.masked_fill(deep, NEAR)
        for rows, _ in chunks(deep * (len(sums.edges) * types)):
            count, lag = sums.cells(flat[rows], first[rows], flat[rows] - depth[rows])
            if sparse_links is not None:
                own = sources[rows, None].expand(-1, lag.shape[1], -1)
                count, lag = (x.gather(2, own.clamp(min=0)) for x in (count, lag))
                count = count * (own >= 0)
            yield weighed(rows, flat[:0], lag, slots, count)
    found = (
        _all_parents(events, flat, depth, types)
        if sparse_links is None
        else _parents_by_slot(events, flat, depth, sources, slots)
    )
    for rows, parents, times, slot, within in found:
        lag = events.times[flat[rows], None] - times
        linked = within & (lag > 0) & (lag <= trigger.length * (1 + SLACK))
        yield weighed(rows, parents, lag, slot, linked)


def lag_weights(
    trigger: LinearAxis,
    types: int,
    dtype: torch.dtype,
    rows: slice,
    parent: Tensor,
    lag: Tensor,
    slot: Tensor,
    count: Tensor,
) -> LagWeights:
    """Share each pair, which stands for `count` parents in a source's `slot`, between two nodes."""
    column, share = trigger.locate(lag)
    if types > 1:
        column.add_(slot, alpha=trigger.nodes)
    weight, stretch = count.to(dtype), trigger.stretch(lag)
    if isinstance(stretch, Tensor):
        weight = torch.where(count > 0, weight * stretch, 0).to(dtype)
    upper = weight * share.to(dtype)
    return LagWeights(
        rows, parent, column.flatten(1), (weight - upper).flatten(1), upper.flatten(1)
    )


_Parents = Iterator[tuple[slice, Tensor, Tensor, Tensor, Tensor]]


def _all_parents(events: Events, flat: Tensor, depth: Tensor, types: int) -> _Parents:
    """For runs of rows, (n, d) each: earlier events, their times and slots, and which count."""
    most = int(depth.max()) if len(depth) else 0
    times, kinds = (pad(each, (most, 0)) for each in (events.times, events.types))
    for rows, deepest in chunks(depth):
        back, start = (
            torch.arange(deepest, 0, -1, device=flat.device),
            flat[rows] + (most - deepest),
        )
        slot = kinds.unfold(0, deepest, 1).index_select(0, start) if types > 1 else back
        earlier = times.unfold(0, deepest, 1).index_select(0, start)
        yield (
            rows,
            (flat[rows, None] - back).clamp_(min=0),
            earlier,
            slot,
            back <= depth[rows, None],
        )


def _parents_by_slot(
    events: Events, flat: Tensor, depth: Tensor, sources: Tensor, slots: Tensor
) -> _Parents:
    """As `_all_parents`, but only those of each row's (rows, C) `sources` are looked at."""
    count = len(events.times)
    key, order = (events.types * count + torch.arange(count, device=flat.device)).sort()
    ends = torch.stack([flat - depth, flat])[..., None] + sources * count
    first, last = torch.searchsorted(key, ends)
    each = (last - first) * (sources >= 0)
    for rows, deepest in chunks(each.amax(1) * len(slots)):
        back = torch.arange(deepest // len(slots), device=flat.device)
        parents = order.take((last[rows, :, None] - 1 - back).clamp_(min=0)).flatten(1)
        slot, within = slots.repeat_interleave(len(back)), back < each[rows, :, None]
        yield rows, parents, events.times.take(parents), slot, within.flatten(1)


def with_lags(design: Design, found: Iterable[LagWeights], width: int) -> Design:
    """`design` with its `width` columns for the triggers."""
    lags = design.left.new_zeros(design.left.numel(), width)
    for chunk in found:
        lags[chunk.rows].scatter_add_(1, chunk.column, chunk.lower)
        lags[chunk.rows, 1:].scatter_add_(1, chunk.column, chunk.upper)
    return design._replace(lags=lags.view(*design.left.shape, width))


def pack(group: Tensor, depth: Tensor, deepest: int) -> tuple[Tensor, Tensor, Tensor]:
    """Pack n rows by group and, within a group, by depth, so that a chunk holds few idle pairs.

    Returns:
        The (T,) group of each block, its (T, R) rows, and which of those are padding.
    """
    rows = (group * (deepest + 1) + depth).argsort(stable=True)
    groups, sizes = group[rows].unique_consecutive(return_counts=True)
    # A small group of typical size fits into one block, with a fifth to spare.
    typical = 1 + 6 * len(rows) // (5 * max(len(groups), 1))
    height = min(_BLOCK_ROWS, _ROW_MULTIPLE * (1 + typical // _ROW_MULTIPLE))
    blocks = (sizes + height - 1) // height
    shift = (blocks.cumsum(0) - blocks) * height - (sizes.cumsum(0) - sizes)
    slot = torch.arange(len(rows), device=rows.device) + shift.repeat_interleave(sizes)
    group = groups.repeat_interleave(blocks)
    event = rows.new_full((len(group) * height,), -1).index_copy_(0, slot, rows).view(-1, height)
    return group, event.clamp(min=0), event < 0


def chunks(depth: Tensor) -> Iterator[tuple[slice, int]]:
    """Runs of rows that hold a bounded number of pairs, each with its greatest depth.

    A GPU takes more at once, in proportion to the rows, whose number the memory budget sets.
    """
    limit = _CHUNK_PAIRS
    if depth.device.type != "cpu":
        limit = min(max(limit, _PAIRS_A_ROW * len(depth)), _CHUNK_PAIRS_GPU)
    runs = pad(depth, (0, -len(depth) % _ROW_MULTIPLE)).view(-1, _ROW_MULTIPLE)
    depths = pad(runs.amax(1), (0, 1), value=limit + 1).tolist()
    first, deepest = 0, 0
    for index, own in enumerate(depths):
        if (index + 1 - first) * _ROW_MULTIPLE * max(deepest, own) > limit:
            if deepest:
                yield slice(first * _ROW_MULTIPLE, index * _ROW_MULTIPLE), deepest
            first, deepest = index, 0
        deepest = max(deepest, own)
