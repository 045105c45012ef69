"""Work on many ranges of one flat tensor at once."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

GOLDEN = (math.sqrt(5) - 1) / 2  # Its multiples, modulo 1, fill [0, 1) evenly and never repeat.


def search(line: Tensor, low: Tensor, high: Tensor, x: Tensor) -> Tensor:
    """For each x, the first index in low:high at which the sorted `line` is not below it."""
    widest = int((high - low).max()) if low.numel() else 0
    found = low
    for bit in reversed(range(widest.bit_length())):
        trial = found + (1 << bit)
        found = trial.where((trial <= high) & (line[trial.minimum(high) - 1] < x), found)
    return found


def expand(first: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
    """List every index of every range first:last. Returns the range of each, and the indices."""
    sizes = last - first
    owner = torch.repeat_interleave(sizes)
    return owner, torch.arange(len(owner), device=owner.device) + (last - sizes.cumsum(0))[owner]


def occurrence_index(labels: Tensor) -> Tensor:
    """(n,) how many times each label has occurred before."""
    ordered, order = labels.sort(stable=True)
    rank = torch.arange(len(labels), device=labels.device) - torch.searchsorted(ordered, ordered)
    return rank.index_copy(0, order, rank)


def prefix_sums(values: Tensor) -> Tensor:
    """(n + 1, ...) the sums of the first 0, 1, ..., n of (n, ...) `values`.

    It scans the last dimension, as CUDA gives a scan of the first only one thread for each column.
    """
    return pad(values.movedim(0, -1).cumsum(-1), (1, 0)).movedim(-1, 0).contiguous()


def distinct_rows(table: Tensor) -> tuple[Tensor, Tensor]:
    """Of an (n, M) table with R distinct rows: (n,) which each is, and (R,) the first of each."""
    number = torch.zeros(len(table), dtype=torch.int64, device=table.device)
    found = number[:1]
    for column in table.T:
        values, code = column.unique(return_inverse=True)
        found, number = (number * len(values) + code).unique(return_inverse=True)
    row = torch.arange(len(table), device=table.device)
    return number, torch.full_like(found, len(table)).scatter_reduce_(0, number, row, "amin")
