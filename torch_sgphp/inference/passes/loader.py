"""Read a `DataLoader` so that each sequence counts once, on one rank, in every epoch."""

import collections
import math
from collections.abc import Iterator, Sized
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    SubsetRandomSampler,
    default_collate,
)

from torch_sgphp.data.collation import collate, with_type_names
from torch_sgphp.data.sequences import EventSequences
from torch_sgphp.inference.passes.ranks import Ranks

BLOCK = 1 << 16  # events: enough to outweigh the fixed cost of building a W
_MOST_HELD = 16  # batches. Each tensor that comes from a worker holds a file open.
_DISTINCTIVE = 10  # events: two sequences that share so many are copies
_KEPT = [  # of a DataLoader's settings
    "collate_fn",
    "generator",
    "multiprocessing_context",
    "num_workers",
    "persistent_workers",
    "prefetch_factor",
    "timeout",
    "worker_init_fn",
]


class Loader:
    """One rank's share of a `DataLoader`. Every rank must construct one.

    A sum does not depend on the order of its terms, so only the set of items counts that the
    sampler names. `drop_last`, and the padding of a `DistributedSampler`, are left out.

    Attributes:
        notes: what the user should be warned of.
    """

    def __init__(self, loader: DataLoader[Any], ranks: Ranks) -> None:
        if loader.collate_fn is default_collate:
            raise TypeError("a DataLoader of EventSequences needs collate_fn=torch_sgphp.collate")
        if type(loader).__iter__ is not DataLoader.__iter__:
            raise TypeError(
                f"{type(loader).__name__} has an __iter__ of its own, which may skip or repeat "
                "items: give a plain DataLoader, with that code in its dataset or collate_fn"
            )
        self.ranks, self.notes = ranks, list[str]()
        self._filters = False  # whether every rank reads all the data, and keeps its share
        self._checksum: tuple[int, int, int] | None = None
        kept = {name: getattr(loader, name) for name in _KEPT}
        if isinstance(loader.dataset, IterableDataset):
            self.batches = DataLoader(loader.dataset, loader.batch_size, **kept)
            self._share_iterable()
        else:
            self.batches = DataLoader(loader.dataset, **self._share_items(loader), **kept)

    def blocks(self, type_names: tuple[str, ...] | None = None) -> Iterator[EventSequences]:
        """Yield one epoch in blocks of about `BLOCK` events, with the types in this order."""
        sequences = events = content = 0
        for block in self._in_blocks():
            sequences, events = sequences + len(block), events + block.num_events
            content = (content + int(fingerprints(block).sum())) % 2**64
            yield with_type_names(block, type_names)
        self._checksum = first = self._checksum or (sequences, events, content)
        if first != (sequences, events, content):
            raise ValueError(
                f"the DataLoader gave {first[0]:,} sequences with {first[1]:,} events, and then "
                f"{sequences:,} with {events:,}{' at other times' * (first[1] == events)}: each "
                "pass is an epoch, so its dataset must give the same data every time"
            )

    def _in_blocks(self) -> Iterator[EventSequences]:
        """A block begins only where there are events, so none but the first can be without."""
        held, events = list[EventSequences](), 0
        for batch in self._batches():
            if events >= BLOCK and batch.num_events:
                yield collate(held)
                held, events = [], 0
            held, events = [*held, batch], events + batch.num_events
            held = [collate(held)] if len(held) > _MOST_HELD else held
        if held:
            yield collate(held)

    def _batches(self) -> Iterator[EventSequences]:
        for batch in self.batches:
            if not isinstance(batch, EventSequences):
                raise TypeError(
                    f"the DataLoader must give EventSequences, got {type(batch).__name__}: make "
                    "each item one, and give collate_fn=torch_sgphp.collate"
                )
            if self._filters:
                batch = batch[fingerprints(batch) % self.ranks.count == self.ranks.rank]
            if len(batch):
                yield batch

    def _share_items(self, loader: DataLoader[Any]) -> dict[str, Any]:
        """The `DataLoader` arguments for this rank's share of the items that any sampler names."""
        sampler, size = loader.sampler, loader.batch_size
        takes_lists = loader.batch_sampler is None and isinstance(sampler, BatchSampler)
        batches: Any = sampler if takes_lists else loader.batch_sampler
        if type(batches) is BatchSampler:
            sampler, size = batches.sampler, batches.batch_size
        elif batches is not None:
            listed = [list(batch) for batch in batches]
            sampler = [key for batch in listed for key in batch]
            size = max(map(len, listed), default=1)
        if type(sampler) is DistributedSampler:  # It pads or drops, to make the shares even.
            sampler = range(len(sampler.dataset))  # type: ignore[arg-type]
        own = [key.item() if isinstance(key, Tensor) else key for key in sampler]
        if len(set(own)) < len(own):
            key, count = collections.Counter(own).most_common(1)[0]
            raise ValueError(
                f"the DataLoader's sampler names item {key} {count} times, and a fit counts each "
                "sequence once: sample without replacement, or give shuffle=True"
            )
        keys = sorted(set().union(*self.ranks.gather(own)))
        dataset, share = loader.dataset, keys[self.ranks.rank :: self.ranks.count]
        meant = isinstance(sampler, SubsetRandomSampler)
        if isinstance(dataset, Sized) and len(keys) < len(dataset) and not meant:
            self.notes.append(
                f"the DataLoader's sampler names {len(keys):,} of its {len(dataset):,} items, "
                "and the others are left unread: a Subset of the dataset does so quietly"
            )
        if takes_lists and size:
            return {"sampler": BatchSampler(share, size, drop_last=False), "batch_size": None}
        return {"sampler": share, "batch_size": size}

    def _share_iterable(self) -> None:
        """Read one epoch, to see whether the dataset already splits itself by worker and rank."""
        workers = self.batches.num_workers
        if workers < 2 and self.ranks.count == 1:
            return
        own = collections.Counter[tuple[int, int]]()
        for batch in self._batches():
            own.update(zip(fingerprints(batch).tolist(), batch.lengths.tolist(), strict=True))
        each = self.ranks.gather(own)
        if workers > 1 and any(one and math.gcd(*one.values()) % workers == 0 for one in each):
            raise ValueError(
                f"each of the DataLoader's {workers} workers gives all of its IterableDataset: "
                "share that out by torch.utils.data.get_worker_info(), or set num_workers=1"
            )
        self._filters = self.ranks.count > 1 and all(one == own for one in each)
        holders = collections.Counter(key for one in each for key in one if key[1] >= _DISTINCTIVE)
        if not self._filters and (shared := sum(count > 1 for count in holders.values())):
            raise ValueError(
                f"the IterableDataset gives {shared:,} of its sequences to several ranks, which "
                "would count them twice: give each rank its own, or all ranks the same"
            )


def fingerprints(data: EventSequences) -> Tensor:
    """(S,) a hash of each sequence's times, window and date."""
    each = pad(_mixed(data.times.view(torch.int64)).cumsum(0), (1, 0))[data.offsets].diff()
    for values in (data.start, data.end, data.epoch):
        each = each if values is None else _mixed(each + values.view(torch.int64))
    return each


def _mixed(bits: Tensor) -> Tensor:
    """Mix each bit over all 64. The products wrap around."""
    for _ in range(2):
        bits = (bits ^ (bits >> 31)) * 0x2545F4914F6CDD1D
    return bits ^ (bits >> 31)
