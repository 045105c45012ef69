"""W, the design matrix: W @ (the rates at the nodes) is the intensity at each event.

Row i has two hat weights for the baseline at t_i and, for each source type, the summed hat weights
of its lags to earlier events. Rows are packed into blocks. All rows of a block belong to one
submodel (one target type of one independent model), so that a pass is two batched products.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torch_sgphp.nn.gp.axes import SLACK, LinearAxis
from torch_sgphp.nn.likelihood.running_sums import NEAR, RunningSums, worth_merging
from torch_sgphp.nn.likelihood.sparse_links import SparseLinks

_BLOCK_ROWS = 1024
_ROW_MULTIPLE = 32
_CHUNK_PAIRS = 1 << 17  # pairs held at once: they stay in a CPU's cache
_CHUNK_PAIRS_GPU, _PAIRS_A_ROW = 1 << 22, 4


class Events(NamedTuple):
    """n consecutive events, with all that is needed to build their rows of W."""

    times: Tensor  # (n,)
    clock: Tensor  # (n,) where the baseline is read
    types: Tensor  # (n,)
    sequence: Tensor  # (n,)
    submodel: Tensor  # (n,)
    num_parents: Tensor  # (n,) how many events before it may lie within the support


class Design(NamedTuple):
    """T blocks of R rows. A padding row is all zeros."""

    submodel: Tensor  # (T,)
    cell: Tensor  # (T, R) the baseline node to the left of the event
    left: Tensor  # (T, R) its weight
    right: Tensor  # (T, R) the weight of the next node
    lags: Tensor  # (T, R, K * G) the trigger's weights
    padding: Tensor  # (T, R) bool

    def blocks(self, which: slice | Tensor) -> "Design":
        return Design(*(field[which] for field in self))


class LagWeights(NamedTuple):
    """The contributions to n rows of W of d possible parents each. Padding has a weight of zero.

    A merged pair stands for all the distant parents between two nodes. With marks, its weights have
    a last dimension for the vertices of `parents.py`.
    """

    rows: slice
    parent: Tensor  # (n, d); empty for merged pairs, whose columns are alike in all rows
    column: Tensor  # (n, d) the trigger's node to the left of the lag
    lower: Tensor  # (n, d) its weight
    upper: Tensor  # (n, d) the weight of the next node
    ring: Tensor | None = None  # (n, d) with space, the distance's position on the spread's axis


def count_parents(elapsed: Tensor, sequence: Tensor, support: float) -> Tensor:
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
    submodel, packed, padding = pack(
        events.submodel[rows], events.num_parents[rows], len(events.num_parents)
    )
    event = rows[packed]
    cell, fraction = baseline.locate(events.clock[event])
    right = fraction.masked_fill(padding, 0).to(dtype)
    left = (1 - fraction).masked_fill(padding, 0).to(dtype)
    return Design(submodel, cell, left, right, left.new_zeros(*event.shape, 0), padding), event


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
    shares: Tensor | None = None,
) -> Iterator[LagWeights]:
    """Pair each of the (T, R) `event` with the earlier ones within its support, in chunks.

    Args:
        merge: take far parents a cell at a time, where that is cheaper: see `running_sums.py`.
        shares: (N, C) to merge parents that have marks, each one's share in each vertex.
    """
    flat, num_parents = event.view(-1), events.num_parents[event].masked_fill(padding, 0).view(-1)
    sources = None if sparse_links is None else sparse_links.sources.to(flat.device)
    if sources is not None:
        sources = sources[events.submodel[flat] % len(sources)]
    vertices = 1 if shares is None else shares.shape[1]
    if merge and (many := num_parents > worth_merging(trigger, types, vertices)).any():
        near, counts = num_parents.masked_fill(many, NEAR), one_hot(events.types, types)
        counts = counts if shares is None else counts[..., None] * shares[:, None]
        sums = RunningSums(events.times, events.sequence, counts, trigger)
        yield from _merged(
            sums, events, flat, flat - num_parents, flat - near, trigger, sources, dtype
        )
        num_parents = near
    found = (
        _all_parents(events, flat, num_parents, types)
        if sources is None
        else _parents_by_slot(events, flat, num_parents, sources)
    )
    for rows, parents, times, slot, within in found:
        lag = events.times[flat[rows], None] - times
        linked = within & (lag > 0) & (lag <= trigger.length * (1 + SLACK))
        yield lag_weights(trigger, types, dtype, rows, parents, lag, slot, linked)


def _merged(
    sums: RunningSums,
    events: Events,
    flat: Tensor,
    first: Tensor,
    last: Tensor,
    trigger: LinearAxis,
    sources: Tensor | None,
    dtype: torch.dtype,
) -> Iterator[LagWeights]:
    """Sum the parents first:last of each event of `flat` by cell. `sources` limits their types."""
    # Nodes before a row's nearest such parent are skipped, but for one that rounding may reach.
    nearest = trigger.locate(events.times[flat] - events.times[last - 1])[0]
    reached = (trigger.nodes - nearest).clamp_(max=trigger.nodes - 1) * (first < last)
    size = sums.steps * sums.shape.numel()
    for rows, most_parents in chunks(reached * size, sums.shape[1:].numel()):
        skip = trigger.nodes - 1 - most_parents // size
        found = sums.weights(flat[rows], first[rows], last[rows], skip, dtype)
        found = found.movedim(0, 3)  # (2, n, source, node), and any vertices
        if sources is not None:
            own = sources[rows].view(1, -1, sources.shape[1], *[1] * (found.dim() - 3))
            index = own.clamp(min=0).expand(2, -1, -1, *found.shape[3:])
            found = found.gather(2, index) * (own >= 0)
        lower, upper = found.to(dtype, memory_format=torch.contiguous_format).flatten(2, 3)
        column = torch.arange(found.shape[2] * trigger.nodes, device=flat.device)
        column = column.view(-1, trigger.nodes)[:, skip:-1].flatten().expand(len(lower), -1)
        yield LagWeights(rows, flat[:0], column, lower, upper)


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
    """Split each pair's `count` between the two nodes around its lag, in its source's `slot`."""
    column, share = trigger.locate(lag := lag.to(dtype))
    if types > 1:
        column.add_(slot, alpha=trigger.nodes)
    weight, stretch = count.to(dtype), trigger.stretch(lag)
    if isinstance(stretch, Tensor):
        weight = torch.where(count > 0, weight * stretch, 0)
    upper = weight * share
    return LagWeights(
        rows, parent, column.flatten(1), (weight - upper).flatten(1), upper.flatten(1)
    )


_Parents = Iterator[tuple[slice, Tensor, Tensor, Tensor, Tensor]]


def _all_parents(events: Events, flat: Tensor, num_parents: Tensor, types: int) -> _Parents:
    """For slices of rows, (n, d) each: parents, their times, their slots, and a validity mask."""
    most = int(num_parents.max()) if len(num_parents) else 0
    times, kinds = (pad(each, (most, 0)) for each in (events.times, events.types))
    for rows, most_parents in chunks(num_parents):
        back = torch.arange(most_parents, 0, -1, device=flat.device)
        start, parents = flat[rows] + (most - most_parents), (flat[rows, None] - back).clamp_(min=0)
        slot = windows_at(kinds, start, most_parents) if types > 1 else back
        yield (
            rows,
            parents,
            windows_at(times, start, most_parents),
            slot,
            back <= num_parents[rows, None],
        )


def windows_at(values: Tensor, start: Tensor, length: int) -> Tensor:
    """(n, length) consecutive values from each start."""
    return values.unfold(0, length, 1).index_select(0, start)


def _parents_by_slot(
    events: Events, flat: Tensor, num_parents: Tensor, sources: Tensor
) -> _Parents:
    """As `_all_parents`, but only for parents whose type is among the row's (rows, C) `sources`."""
    count, slots = len(events.times), torch.arange(sources.shape[1], device=flat.device)
    key, order = (events.types * count + torch.arange(count, device=flat.device)).sort()
    ends = torch.stack([flat - num_parents, flat])[..., None] + sources * count
    first, last = torch.searchsorted(key, ends)
    each = (last - first) * (sources >= 0)
    for rows, most_parents in chunks(each.amax(1) * len(slots)):
        back = torch.arange(most_parents // len(slots), device=flat.device)
        parents = order.take((last[rows, :, None] - 1 - back).clamp_(min=0)).flatten(1)
        slot, within = slots.repeat_interleave(len(back)), back < each[rows, :, None]
        yield rows, parents, events.times.take(parents), slot, within.flatten(1)


def with_lags(design: Design, found: Iterable[LagWeights], width: int) -> Design:
    """Sum the pairs' weights into the `width` columns that `design` has for the triggers."""
    lags = design.left.new_zeros(design.left.numel(), width)
    for chunk in found:
        lags[chunk.rows].scatter_add_(1, chunk.column, chunk.lower)
        lags[chunk.rows, 1:].scatter_add_(1, chunk.column, chunk.upper)
    return design._replace(lags=lags.view(*design.left.shape, width))


def pack(submodel: Tensor, num_parents: Tensor, most_parents: int) -> tuple[Tensor, Tensor, Tensor]:
    """Pack n rows into blocks, by submodel and then by number of parents, to need little padding.

    Returns:
        The (T,) submodel of each block, its (T, R) rows, and which of those are padding.
    """
    rows = (submodel * (most_parents + 1) + num_parents).argsort(stable=True)
    submodels, sizes = submodel[rows].unique_consecutive(return_counts=True)
    # A small submodel of typical size fits into one block, with a fifth to spare.
    typical = 1 + 6 * len(rows) // (5 * max(len(submodels), 1))
    height = min(_BLOCK_ROWS, _ROW_MULTIPLE * (1 + typical // _ROW_MULTIPLE))
    blocks = (sizes + height - 1) // height
    shift = (blocks.cumsum(0) - blocks) * height - (sizes.cumsum(0) - sizes)
    slot = torch.arange(len(rows), device=rows.device) + shift.repeat_interleave(sizes)
    submodel = submodels.repeat_interleave(blocks)
    event = rows.new_full((len(submodel) * height,), -1).index_copy_(0, slot, rows).view(-1, height)
    return submodel, event.clamp(min=0), event < 0


def chunks(num_parents: Tensor, vertices: int = 1) -> Iterator[tuple[slice, int]]:
    """Split rows into slices of boundedly many pairs. Yields each with its most parents in a row.

    A GPU takes more at once. Its limit grows with the number of rows, which the memory budget sets,
    and with the `vertices` of each column.
    """
    limit = _CHUNK_PAIRS
    if num_parents.device.type != "cpu":
        limit = min(max(limit, _PAIRS_A_ROW * vertices * len(num_parents)), _CHUNK_PAIRS_GPU)
    runs = pad(num_parents, (0, -len(num_parents) % _ROW_MULTIPLE)).view(-1, _ROW_MULTIPLE)
    block_maxima = pad(runs.amax(1), (0, 1), value=limit + 1).tolist()
    first, most_parents = 0, 0
    for index, own in enumerate(block_maxima):
        if (index + 1 - first) * _ROW_MULTIPLE * max(most_parents, own) > limit:
            if most_parents:
                yield slice(first * _ROW_MULTIPLE, index * _ROW_MULTIPLE), most_parents
            first, most_parents = index, 0
        most_parents = max(most_parents, own)
