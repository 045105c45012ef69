"""W when each parent's offspring is scaled by effects of its marks.

An effect is linear between its nodes, so a parent counts as a mixture of the 2^M *vertices* around
its M marks, and its weight is that mixture of theirs. That makes W linear in the vertices' weights:

    W[i, g] = sum over vertices of share[i, g, vertex] * prod_m k_m(vertex)

The spread is one more such factor, whose two nodes depend on the pair and not on the parent alone.
The shares are found once. Where events have few parents, `SparseParents` lists those that are not
zero. Where they have many, `DenseParents` holds all, and a pass is two batched products.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_sgphp.data.ranges import distinct_rows
from torch_sgphp.nn.gp.axes import SLACK
from torch_sgphp.nn.likelihood.design import Design, LagWeights

_SLIGHTLY_MORE = 1.2


class Vertices(NamedTuple):
    """The C vertices of n events."""

    positions: Tensor  # (M, C) on each effect's axis
    vertex: Tensor  # (2^M, n)
    share: Tensor  # (2^M, n)

    def table(self) -> Tensor:
        """(n, C) the share of each event in each vertex, in float64."""
        table = self.positions.new_zeros(self.share.shape[1], self.positions.shape[1])
        return table.scatter_add_(1, self.vertex.T, self.share.T.double())


class SparseParents(NamedTuple):
    """The E nonzero shares of a W with T blocks of R rows, in coordinate format."""

    positions: Tensor  # (M, C) as in `Vertices`
    slot: Tensor  # (E,) int32, an index into the flattened W
    vertex: Tensor  # (E,) int32, submodel * C + vertex
    share: Tensor  # (E,)

    def weighted(self, weight: Tensor, design: Design, width: int) -> tuple[Self, Tensor]:
        """The shares times the (B, C) weights of their vertices, and the (T, R, width) W."""
        share = weight.flatten().index_select(0, self.vertex).mul_(self.share)
        lags = share.new_zeros(design.left.numel() * width).index_add_(0, self.slot, share)
        return self._replace(share=share), lags.view(*design.left.shape, width)

    def by_node(self, trigger: Tensor, design: Design, nodes: list[int]) -> Iterator[Tensor]:
        """For each effect, (T, R, nodes) the triggered rate, by the node of the parent's vertex.

        Args:
            trigger: (B, width) its rates.
        """
        rates = trigger.index_select(0, design.submodel)[:, None].expand_as(design.lags)
        each = rates.flatten().index_select(0, self.slot).mul_(self.share)
        rows = torch.arange(design.left.numel(), dtype=torch.int32, device=each.device)
        child = rows[:, None].expand(-1, trigger.shape[1]).flatten().index_select(0, self.slot)
        for position, count in zip(self.positions, nodes, strict=True):
            node = position.round().int().repeat(len(trigger)).index_select(0, self.vertex)
            column = each.new_zeros(len(rows) * count)
            yield column.index_add_(0, node.add_(child, alpha=count), each).view(
                *design.left.shape, count
            )

    def repeated(self, count: int, slots: int, submodels: int) -> Self:
        """Tile the shares for `count` copies of a W with so many `slots` and `submodels`."""
        copy = torch.arange(count, dtype=torch.int32, device=self.slot.device)[:, None]
        return self._replace(
            slot=(self.slot + copy * slots).flatten(),
            vertex=(self.vertex + copy * (submodels * self.positions.shape[1])).flatten(),
            share=self.share.repeat(count),
        )


class DenseParents(NamedTuple):
    """All the shares, as a dense tensor. See `SparseParents` for the methods."""

    positions: Tensor
    share: Tensor  # (T, R, width, C)
    weight: Tensor | float = 1.0  # (T, 1, C) which multiplies them

    def weighted(self, weight: Tensor, design: Design, width: int) -> tuple[Self, Tensor]:
        own = weight.index_select(0, design.submodel)[:, None]
        lags = torch.bmm(own, self.share.flatten(1, 2).mT)
        return self._replace(weight=own), lags.view(*design.left.shape, width)

    def by_node(self, trigger: Tensor, design: Design, nodes: list[int]) -> Iterator[Tensor]:
        rates = trigger.index_select(0, design.submodel)[:, None, None]
        each = (rates @ self.share)[:, :, 0] * self.weight
        for position, count in zip(self.positions, nodes, strict=True):
            node = position.round().long().expand_as(each)
            yield each.new_zeros(*design.left.shape, count).scatter_add_(2, node, each)

    def repeated(self, count: int, slots: int, submodels: int) -> Self:
        return self._replace(share=self.share.repeat(count, 1, 1, 1))


def vertices(positions: Tensor, nodes: list[int], dtype: torch.dtype) -> Vertices:
    """Find the vertices around (M, n) positions. One that lies off its axis is its own vertex."""
    corners = positions.new_zeros(1, positions.shape[1], 0)
    share = positions.new_ones(1, positions.shape[1])
    for position, count in zip(positions, nodes, strict=True):
        on_axis = position.clamp(0, count - 1)
        left = on_axis.floor().where((position - on_axis).abs() < SLACK, position)
        fraction = (position - left).clamp(0, 1)
        sides = (left, left + (fraction > 0))
        corners = torch.cat(
            [torch.cat([corners, x.expand_as(share)[..., None]], -1) for x in sides]
        )
        share = torch.cat([share * (1 - fraction), share * fraction])
    vertex, first = distinct_rows(corners := corners.flatten(0, 1))
    return Vertices(corners[first].T.contiguous(), vertex.view_as(share), share.to(dtype))


def is_dense(found: Vertices, num_parents: Tensor, width: int) -> bool:
    """Whether dense shares take no more memory than a list, for rows with (n,) `num_parents`."""
    shares, size = width * found.positions.shape[1], found.share.dtype.itemsize
    listed = (2.0 * len(found.vertex) * num_parents).clamp(max=shares / 2).mean()
    return bool(_SLIGHTLY_MORE * listed * (8 + size) > shares * size)


def dense(
    found: Vertices, chunks: Iterable[LagWeights], design: Design, width: int
) -> DenseParents:
    """Sum the pairs' shares into a dense tensor, for a W with `width` columns."""
    count = found.positions.shape[1]
    shares = found.share.new_zeros(design.left.numel(), width, count)
    for pairs in chunks:
        own = shares[pairs.rows]
        if pairs.parent.numel():
            for key, share in _of_pairs(found, pairs, count):
                own.flatten(1).scatter_add_(1, key, share)
        else:
            own.index_add_(1, pairs.column[0], pairs.lower)
            own.index_add_(1, pairs.column[0] + 1, pairs.upper)
    return DenseParents(found.positions, shares.unflatten(0, design.left.shape))


def sparse(
    found: Vertices, chunks: Iterable[LagWeights], design: Design, width: int, rings: int = 0
) -> SparseParents:
    """List the shares that are not zero.

    Args:
        rings: the nodes of the spread, if there is one. Each vertex is then split into so many.
    """
    positions, submodel = found.positions, design.submodel.repeat_interleave(design.left.shape[1])
    if rings:
        nodes = torch.arange(rings).to(positions).repeat(1, positions.shape[1])
        positions = torch.cat([positions.repeat_interleave(rings, 1), nodes])
    count, empty = positions.shape[1], submodel.new_zeros(0, dtype=torch.int32)
    parts = [(empty, empty, found.share.new_zeros(0))]
    for pairs in chunks:
        keys, shares = zip(*_of_pairs(found, pairs, count, rings), strict=True)
        if 4 * len(keys) * pairs.parent.shape[1] > width * count:
            merged = found.share.new_zeros(len(pairs.parent), width * count)
            for key, share in zip(keys, shares, strict=True):
                merged.scatter_add_(1, key, share)
            row, key = merged.nonzero(as_tuple=True)
            share = merged[row, key]
        else:
            kept = (share := torch.cat(shares, 1)).nonzero(as_tuple=True)
            row, key, share = kept[0], torch.cat(keys, 1)[kept], share[kept]
        row = row + pairs.rows.start
        slot, vertex = row * width + key // count, submodel[row] * count + key % count
        parts.append((slot.int(), vertex.int(), share))
    return SparseParents(positions, *map(torch.cat, zip(*parts, strict=True)))


def _of_pairs(
    found: Vertices, pairs: LagWeights, count: int, rings: int = 0
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield (n, d) indices within a row, column * `count` + vertex, and the pairs' shares there."""
    for vertex, share in _vertices_of(found, pairs, rings):
        key = vertex.add(pairs.column, alpha=count)
        yield from ((key, pairs.lower * share), (key + count, pairs.upper * share))


def _vertices_of(found: Vertices, pairs: LagWeights, rings: int) -> Iterator[tuple[Tensor, Tensor]]:
    """(n, d) each vertex of the pairs, and its share."""
    for vertex, share in zip(found.vertex, found.share, strict=True):
        vertex, share = vertex.take(pairs.parent), share.take(pairs.parent)
        if pairs.ring is None:
            yield vertex, share
            continue
        inner = pairs.ring.long().clamp_(max=rings - 2)
        vertex, outer = vertex * rings + inner, share * (pairs.ring - inner).to(share)
        yield from ((vertex, share - outer), (vertex + 1, outer))
