"""Sequences seen as the gaps between their events, which is how every baseline scores them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import dtbsv

from torch_sgphp.data.sequences import EventSequences

# (n, K) the intensity in n gaps, at (n,) times since each began. A time past the end of its gap
# is read as if the event that ends it had not happened.
InGaps = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Gaps:
    """The M = N + S gaps of S sequences: one before each event, and one after the last.

    Attributes:
        data: the sequences, on the CPU.
        times, types: (N,) the events. Times count from the start of their window.
        left, right, width: (M,) the ends of each gap, and their distance.
        sequence: (M,) the sequence of each gap.
        head, tail: (S,) the first and last gap of each sequence.
        before: (N,) the gap that ends at each event. The next one starts at it.
        source: (N,) the gap whose end gives each event's intensity: `before`, except that tied
            events share the gap before the first of them.
        elapsed, phase: (S,) add these to a time to read a window's clock or a periodic one.
        counted: (N,) whether each event is scored. The others are history.
        begin, end: (S,) the stretch of each window that is scored.
        skipped, exposed: (M,) how much of each gap lies before that stretch, and in it.
    """

    def __init__(self, data: EventSequences) -> None:
        self.data = data = data.to("cpu")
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

        self.counted = data.scored.numpy()
        self.begin, self.end = data.scored_start.numpy() - start, self.right[self.tail]
        self.skipped = (self.begin[self.sequence] - self.left).clip(0.0, self.width)
        self.exposed = self.width - self.skipped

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

    def lags(self) -> tuple[np.ndarray, np.ndarray]:
        """(N,) each: the least and the greatest lag after each event that is scored."""
        owner = self.owner
        return np.maximum(self.begin[owner] - self.times, 0.0), self.end[owner] - self.times

    def opened_by(self, values: np.ndarray) -> np.ndarray:
        """(M, D) the (N, D) values of the event that opens each gap; zeros at a window's start."""
        opening = np.zeros((len(self), values.shape[1]))
        opening[self.before + 1] = values
        return opening

    def opening_types(self, num_types: int) -> np.ndarray:
        """(M, K) the type of the event that opens each gap, one-hot."""
        return self.opened_by(np.eye(num_types)[self.types])

    def accumulate(self, decay: np.ndarray, jump: np.ndarray, *, back: bool = False) -> np.ndarray:
        """(M, D) solve x_m = decay_m * x_{m-1} + jump_m within each sequence, from x = 0.

        Each column is a bidiagonal system. With `back` it is transposed, to run from the end:
        x_m = decay_{m+1} * x_{m+1} + jump_m.
        """
        total = np.array(np.broadcast_to(jump, decay.shape), order="F")
        bands = np.zeros((2, len(self)), order="F")
        for factor, column in zip(decay.T, total.T, strict=True):
            bands[1, :-1] = -factor[1:]
            bands[1, self.tail] = 0.0
            column[:] = dtbsv(1, bands, column, lower=1, trans=int(back), diag=1)
        return total

    def decayed_at_start(self, decays: np.ndarray, jumps: np.ndarray) -> np.ndarray:
        """(M, D) the `decayed_sums` at the start of each gap, with the event that opens it."""
        return self.accumulate(np.exp(-np.outer(np.roll(self.width, 1), decays)), jumps)

    def decayed_sums(self, decays: np.ndarray, jumps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sum of jump * exp(-decay * lag) over past events, at each of (D,) decays.

        Args:
            jumps: (M, D) or (M, 1), of the event that opens each gap.

        Returns:
            (M, D) its value at each gap's end, and how far it fell over the gap's scored part.
        """
        factor = np.exp(-np.outer(self.width, decays))
        at_end = self.accumulate(factor, factor * jumps)
        decrease = np.roll(at_end, 1, axis=0) + jumps
        decrease[self.head] = 0.0
        decrease *= np.exp(-np.outer(self.skipped, decays))
        return at_end, decrease * -np.expm1(-np.outer(self.exposed, decays))
