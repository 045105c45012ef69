"""Index the links that W has columns for, in a network that leaves some out."""

from typing import NamedTuple

import torch
from torch import Tensor


class SparseLinks(NamedTuple):
    """T target types, each with C slots for the sources that may excite it. All are on the CPU."""

    targets: Tensor  # (T,)
    sources: Tensor  # (T, C) the type in each slot, or -1 if it is empty
    row: Tensor  # (K,) each type's index among the targets, or -1
    slot: Tensor  # (T, K) each source's, or -1

    @classmethod
    def of(
        cls, links: Tensor, targets: Tensor | None = None, *, packed: bool = True
    ) -> "SparseLinks":
        """From a (K, K) mask of [target, source]. Unless `packed`, source k has slot k."""
        every = torch.arange(len(links), device="cpu")
        targets = every if targets is None else targets.cpu()
        own = links.cpu()[targets]
        slot = (own.cumsum(1) - 1 if packed else every.expand_as(own)).where(own, -1)
        sources = every.new_full(
            (len(own), max(1, int(slot.max()) + 1) if packed else len(every)), -1
        )
        target, source = own.nonzero(as_tuple=True)
        sources[target, slot[target, source]] = source
        row = torch.full_like(every, -1).index_copy_(0, targets, every[: len(targets)])
        return cls(targets, sources, row, slot)


def pick(values: Tensor, rows: Tensor) -> Tensor:
    """(*rows.shape, ...) rows of `values`. An index of -1 gives zeros."""
    rows = rows.to(values.device)
    return values[rows] * (rows >= 0).view(*rows.shape, *[1] * (values.dim() - 1))
