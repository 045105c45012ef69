"""The inputs of a network, one row per gap, and their cutting into chunks of bounded length."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torch_sgphp.baselines.gaps import Gaps
from torch_sgphp.baselines.neural.features import Features
from torch_sgphp.data.ranges import expand

CHUNK = 48  # gaps a network reads at once
CONTEXT = 12  # of which, after a sequence's first chunk, this many are history only


@dataclasses.dataclass(kw_only=True)
class Batch:
    """B chunks of L gaps, in which n gaps are scored.

    The scored time of those gaps is cut into P pieces, over which the C covariates are constant.

    Attributes:
        features: (B, L, F) what is known at the start of each gap.
        widths: (B, L) the gaps, in expected events.
        scored: (B, L) False for history, context and padding.
        rows: (n,) the index of each scored gap in `Gaps`.
        arrivals: (n, K) how many scored events of each type end it.
        closing: (n, C) the covariates at its end.
        owner: (P,) which of the n gaps holds each piece.
        low, high: (P,) how far into that gap it starts and ends, in expected events.
        held: (P, C) the covariates over it.
    """

    features: Tensor
    widths: Tensor
    scored: Tensor
    rows: Tensor
    arrivals: Tensor
    closing: Tensor
    owner: Tensor
    low: Tensor
    high: Tensor
    held: Tensor


class Chunks:
    """Sequences cut into overlapping chunks, so that each gap is scored in exactly one.

    Gaps that end before scoring begins are scored in none, and chunks of only those are left out.

    Attributes:
        num_gaps: how many gaps are scored.
    """

    def __init__(self, gaps: Gaps, features: Features, device: torch.device) -> None:
        def tensors(*arrays: np.ndarray) -> list[Tensor]:
            return [torch.as_tensor(a, dtype=torch.float32, device=device) for a in arrays]

        profile, pieces = features.profile, features.pieces(gaps)
        widths = profile.over(gaps, slice(None), gaps.left, gaps.right)
        arrivals = np.zeros((len(gaps), profile.num_types))
        np.add.at(arrivals, (gaps.source, gaps.types), gaps.counted)
        self.features, self.widths, self.arrivals, self.closing = tensors(
            features.describe(gaps, widths, pieces.opening)[0], widths, arrivals, pieces.closing
        )
        left = gaps.left[pieces.gap]
        low, high = (profile.over(gaps, pieces.gap, left, t) for t in (pieces.low, pieces.high))
        self.low, self.high, self.held = tensors(low, high, pieces.held)
        offsets = np.searchsorted(pieces.gap, np.arange(len(gaps) + 1))
        live = gaps.right >= gaps.begin[gaps.sequence]
        self._pieces, self._live = (torch.as_tensor(a, device=device) for a in (offsets, live))
        self.num_gaps = int(live.sum())

        position = np.arange(len(gaps)) - gaps.head[gaps.sequence]
        remaining = gaps.tail[gaps.sequence] - np.arange(len(gaps)) + 1
        starts = (position % (CHUNK - CONTEXT) == 0) & ((position == 0) | (remaining > CONTEXT))
        starts &= live[np.arange(len(gaps)) + remaining.clip(0, CHUNK) - 1]
        self._first, self._context, self._length = (
            torch.as_tensor(array[starts], device=device)
            for array in (np.arange(len(gaps)), CONTEXT * (position > 0), remaining.clip(0, CHUNK))
        )

    def __len__(self) -> int:
        return len(self._first)

    def batches(self, size: int) -> Iterator[Batch]:
        """All chunks in order, so many at a time."""
        return (self.batch(slice(first, first + size)) for first in range(0, len(self), size))

    def batch(self, chunks: list[int] | slice) -> Batch:
        length = self._length[chunks, None]
        steps = torch.arange(int(length.max()), device=length.device)
        rows = self._first[chunks, None] + torch.minimum(steps, length - 1)
        scored = (steps >= self._context[chunks, None]) & (steps < length) & self._live[rows]
        kept = rows[scored]
        owner, piece = expand(self._pieces[kept], self._pieces[kept + 1])
        return Batch(
            features=self.features[rows],
            widths=self.widths[rows],
            scored=scored,
            rows=kept,
            arrivals=self.arrivals[kept],
            closing=self.closing[kept],
            owner=owner,
            low=self.low[piece],
            high=self.high[piece],
            held=self.held[piece],
        )
