"""Which events lie within the support before given times, a bounded number of pairs at once."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from torch_sgphp.data.ranges import expand, search
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.nn.gp.axes import SLACK

_CHUNK_PAIRS = 1 << 18
_SLOW = 2e9


class Pairs(NamedTuple):
    """(P,) each. All the pairs of one query come in the same chunk."""

    query: Tensor
    parent: Tensor
    lag: Tensor


def recent(
    data: EventSequences,
    sequence: Tensor,
    times: Tensor,
    support: float,
    known: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Events first:last of each query's sequence lie strictly before it and within the support.

    Args:
        known: for each query, the index of the first event that it is not to see.
    """
    low, high = data.offsets[sequence], data.offsets[sequence + 1] if known is None else known
    first = search(data.times, low, high, times - support * (1 + SLACK))
    return first, search(data.times, first, high, times)


def split_by_cost(cost: Tensor, budget: float) -> Iterator[slice]:
    """Split items into slices, each of which costs about `budget` at most, or is one item."""
    sizes = ((cost.cumsum(0) - cost) // budget).unique_consecutive(return_counts=True)[1]
    done = 0
    for size in sizes.tolist():
        yield slice(done, done + size)
        done += size


def pairs(data: EventSequences, times: Tensor, first: Tensor, last: Tensor) -> Iterator[Pairs]:
    """Pair each of `times` with its events first:last."""
    if (count := float((last - first).sum())) > _SLOW:
        warnings.warn(
            f"{count:.1e} pairs of events lie within a support, which will take minutes or more",
            stacklevel=2,
        )
    for part in split_by_cost(last - first, _CHUNK_PAIRS):
        query, parent = expand(first[part], last[part])
        query += part.start
        if len(query):
            yield Pairs(query, parent, times[query] - data.times[parent])
