"""Sequences seen as the gaps between their events, which is how every baseline scores them."""

from __future__ import annotations

import numpy as np

from torch_sgphp.baselines.protocol import Convention
from torch_sgphp.data.sequences import EventSequences


class Gaps:
    """The M = N + S gaps of S sequences: one before each event, and one after the last.

    Attributes:
        times, types: (N,) the events. Times count from the start of their window.
        left, right, width: (M,) the ends of each gap, and their distance.
        sequence: (M,) the sequence of each gap.
        head, tail: (S,) the first and last gap of each sequence.
        before: (N,) the gap that ends at each event. The next one starts at it.
        source: (N,) the gap whose end gives each event's intensity: `before`, except that tied
            events share the gap before the first of them.
        elapsed, phase: (S,) add these to a time to read a window's clock or a periodic one.
        counted: (N,) whether the convention scores each event.
        exposed: (M,) whether it scores each gap.
        begin, end: (S,) the stretch of each window that it scores.
    """

    def __init__(self, data: EventSequences, convention: Convention = "window") -> None:
        data = data.to("cpu")
        start, offsets = data.start.numpy(), data.offsets.numpy()
        owner, sequences = data.sequence_index.numpy(), np.arange(len(data))
        self.times = data.times.numpy() - start[owner]
        self.types = np.zeros_like(owner) if data.types is None else data.types.numpy()
        self.elapsed, self.phase = start - data.origin.numpy(), start + data.phase.numpy()

        self.sequence = np.repeat(sequences, np.diff(offsets) + 1)
        self.head, self.tail = offsets[:-1] + sequences, offsets[1:] + sequences
        self.before = np.arange(len(owner)) + owner
        self.left, self.right = np.zeros((2, len(self.sequence)))
        self.left[self.before + 1] = self.right[self.before] = self.times
        self.right[self.tail] = data.end.numpy() - start
        self.width = self.right - self.left

        first = self.before == self.head[owner]
        tied = (self.width[self.before] == 0) & ~first
        self.source = np.maximum.accumulate(np.where(tied, 0, self.before))

        self.counted = np.ones(len(owner), dtype=bool)
        self.exposed = np.ones(len(self), dtype=bool)
        self.begin, self.end = self.left[self.head], self.right[self.tail]
        if convention == "easytpp":
            self.counted = ~first
            self.exposed[self.head] = self.exposed[self.tail] = False
            self.end = self.left[self.tail]
            self.begin = np.minimum(self.right[self.head], self.end)

    def __len__(self) -> int:
        return len(self.sequence)

    @property
    def owner(self) -> np.ndarray:
        """(N,) the sequence of each event."""
        return self.sequence[self.before]

    @property
    def count(self) -> int:
        """The number of events scored."""
        return int(self.counted.sum())

    @property
    def duration(self) -> float:
        """The total time scored."""
        return float((self.end - self.begin).sum())

    def type_counts(self, num_types: int) -> np.ndarray:
        """(K,) events scored, by type. An unseen type gets half an event, to stay possible."""
        return np.maximum(np.bincount(self.types[self.counted], minlength=num_types), 0.5)

    def openers(self, num_types: int) -> np.ndarray:
        """(M, K) the type of the event that opens each gap, one-hot; zeros at a window's start."""
        onehot = np.zeros((len(self), num_types))
        onehot[self.before + 1, self.types] = 1.0
        return onehot

    def accumulate(self, decay: np.ndarray, jump: np.ndarray) -> np.ndarray:
        """(M, D) solve x_m = decay_m * x_{m-1} + jump_m within each sequence, from x = 0.

        A doubling scan: log2(longest sequence) array operations, and no cancellation.
        """
        decay, total = decay.copy(), jump.copy()
        decay[self.head] = 0.0
        reach, longest = 1, (self.tail - self.head).max(initial=0)
        while reach <= longest and decay[reach:].any():
            total[reach:] += decay[reach:] * total[:-reach]
            decay[reach:] *= decay[:-reach]
            reach *= 2
        return total
