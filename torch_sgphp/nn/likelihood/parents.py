"""W when each parent's offspring is scaled by effects of its marks.

An effect is linear between its nodes, so a parent counts as a mixture of the 2^M *vertices* around
its M marks, and its weight is that mixture of theirs. That makes W linear in the vertices' weights:

    W[i, g] = sum over entries (i, g, vertex) of share * prod_m k_m(vertex)

The spread is one more such factor, whose two nodes depend on the pair and not on the parent alone.
The entries are found once. Those of one row, node and vertex merge, so a long support adds few.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sgphp.data.ranges import distinct_rows
from torch_sgphp.nn.gp.axes import SLACK
from torch_sgphp.nn.likelihood.design import LagWeights


class Vertices(NamedTuple):
    """The C vertices of n events."""

    positions: Tensor  # (M, C) on each effect's axis
    vertex: Tensor  # (2^M, n)
    share: Tensor  # (2^M, n)


class Parents(NamedTuple):
    """E entries."""

    positions: Tensor  # (M, C) as in `Vertices`
    slot: Tensor  # (E,) int32, a place in the flattened W
    vertex: Tensor  # (E,) int32, group * C + vertex
    share: Tensor  # (E,)


def vertices(positions: Tensor, nodes: list[int], dtype: torch.dtype) -> Vertices:
    """From (M, n) positions on axes of so many nodes. One that lies off its axis stays whole."""
    places = positions.new_zeros(1, positions.shape[1], 0)
    share = positions.new_ones(1, positions.shape[1])
    for position, count in zip(positions, nodes, strict=True):
        on_axis = position.clamp(0, count - 1)
        left = on_axis.floor().where((position - on_axis).abs() < SLACK, position)
        fraction = (position - left).clamp(0, 1)
        sides = (left, left + (fraction > 0))
        places = torch.cat([torch.cat([places, x.expand_as(share)[..., None]], -1) for x in sides])
        share = torch.cat([share * (1 - fraction), share * fraction])
    vertex, first = distinct_rows(places := places.flatten(0, 1))
    return Vertices(places[first].T.contiguous(), vertex.view_as(share), share.to(dtype))


def entries(
    found: Vertices, chunks: Iterable[LagWeights], group: Tensor, width: int, rings: int = 0
) -> Parents:
    """The entries of a W with `width` columns, whose rows belong to (T * R,) `group`.

    Args:
        rings: the nodes of the spread, if there is one. Each vertex is then split into so many.
    """
    positions = found.positions
    if rings:
        nodes = torch.arange(rings).to(positions).repeat(1, positions.shape[1])
        positions = torch.cat([positions.repeat_interleave(rings, 1), nodes])
    count, empty = positions.shape[1], group.new_zeros(0, dtype=torch.int32)
    parts = [(empty, empty, found.share.new_zeros(0))]
    for pairs in chunks:
        keys, shares = [], []
        for vertex, share in _of_pairs(found, pairs, rings):
            key = pairs.column * count + vertex
            keys += [key, key + count]
            shares += [pairs.lower * share, pairs.upper * share]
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
        slot, vertex = row * width + key // count, group[row] * count + key % count
        parts.append((slot.int(), vertex.int(), share))
    return Parents(positions, *map(torch.cat, zip(*parts, strict=True)))


def _of_pairs(found: Vertices, pairs: LagWeights, rings: int) -> Iterator[tuple[Tensor, Tensor]]:
    """(n, d) each vertex of the pairs, and its share."""
    for vertex, share in zip(found.vertex, found.share, strict=True):
        vertex, share = vertex.take(pairs.parent), share.take(pairs.parent)
        if pairs.ring is None:
            yield vertex, share
            continue
        inner = pairs.ring.long().clamp_(max=rings - 2)
        vertex, outer = vertex * rings + inner, share * (pairs.ring - inner).to(share)
        yield from ((vertex, share - outer), (vertex + 1, outer))
